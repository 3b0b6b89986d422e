"""The reference tables that each stand for a kind of misreading."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fringecal import InputError, open_observation
from fringecal.cli import main
from fringecal.files.instrument.layouts import read_layout


@pytest.mark.parametrize("name", ["thousands_point.csv", "unit_suffix.csv", "from_pandas.nc"])
def test_the_powers_give_a_fringe_of_40(name, reference, tmp_path):
    (config := tmp_path / "c.yaml").write_text("base: {n_h: 4, n_q: 2, n_p: 8}")
    words = [reference / f"faults/files/powers_{name}", "--config", config, "--out", tmp_path / "o.nc"]
    assert main(["switches", *map(str, words)]) == 0
    observation = open_observation(tmp_path / "o.nc")
    assert np.nansum(observation.fringe[:]) == 40
    assert "unit" not in name or np.nanmax(observation.sigma[:]) == 2


@pytest.mark.parametrize("name", ["removed_float.csv", "cm.ecsv"])
def test_the_layouts_are_a_square_of_14_mm(name, reference):
    position = read_layout(reference / f"faults/files/horns_{name}", "horn")
    assert_allclose(position, [[0, 0], [0.014, 0], [0, 0.014], [0.014, 0.014]])


@pytest.mark.parametrize(
    ("name", "message"), [("open_quote", "line 5"), ("hash_id", "line 4: begins with #")]
)
def test_a_row_that_would_be_lost_is_named(name, message, reference):
    with pytest.raises(InputError, match=message):
        read_layout(reference / f"faults/files/horns_{name}.csv", "horn")
