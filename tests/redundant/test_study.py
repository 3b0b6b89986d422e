import numpy as np
import pytest
import xarray as xr
from cases import ROOT

from fringecal import open_result
from fringecal.config import RedundantConfig
from fringecal.files.results.studies import write_result
from fringecal.report.figures.redundant import redundant_scaling
from fringecal.report.figures.style import render
from fringecal.study.radio.square_arrays import size_study, size_table


@pytest.fixture(scope="module")
def study():
    return size_study(RedundantConfig(sides=(2, 3, 4), realisations=20, noise=1e-3), seed=1)


def test_residuals_reach_the_bound_and_fall_with_size(study):
    solved = study.sel(antennas=[9, 16])
    assert solved.chi2_per_dof.notnull().all() and study.chi2_per_dof.sel(antennas=4).isnull().all()
    assert np.allclose(solved.chi2_per_dof.mean(["antennas", "realisation"]), 1, atol=0.12)
    ratio = solved.residual_rms / solved.bound_rms
    assert ratio.count() == 10 and ratio.min() > 0.75 and ratio.max() < 1.25
    assert (study.residual_exponent.sel(quantity="gain") > 0.5).all()


def test_the_counts_are_those_made_by_hand(study):
    # 3 × 3 antennas have 36 baselines in 12 groups.
    assert study.dof.sel(size=9).values.tolist() == [24 - 9 + 2, 3 * 24 - 36 + 3.5, 4 * 24 - 36 + 5]
    assert study.degeneracies.sel(problem="scalar", size=4) == 5
    assert study.determined_from.values.tolist() == [6, 6, 6]


def test_the_study_is_saved_tabled_and_drawn(study, tmp_path):
    write_result(study, tmp_path / "redundant.nc", "{}")
    stored = open_result(tmp_path / "redundant.nc")
    xr.testing.assert_equal(stored, study)
    table = size_table(stored).set_index(["problem", "antennas"])
    assert table.converged.tolist() == 3 * [0, 20, 20]
    assert table.loc[("IQU", 16), "leakage_bound"] == study.bound_rms.sel(problem="IQU", antennas=16)[1]
    points = redundant_scaling(stored).axes[0].lines[1].get_ydata()
    assert np.allclose(points, table.loc["scalar"].gain_residual / 1e-3, equal_nan=True)


def test_the_sample_of_version_1_still_opens_whole(study):
    stored = open_result(ROOT / "tests" / "samples" / "redundant-1.nc")
    assert stored.format_version == 1 and set(stored.variables) == set(study.variables)
    assert size_table(stored).converged.tolist() == 3 * [3, 3] and len(redundant_scaling(stored).axes) == 3


def test_a_study_with_nothing_determined_still_has_its_table_and_figure(tmp_path):
    study = size_study(RedundantConfig(sides=(2,), realisations=2), seed=1)
    render(lambda: redundant_scaling(study), [tmp_path / "redundant.png"])
    assert size_table(study).converged.tolist() == [0, 0, 0] and (tmp_path / "redundant.png").exists()
