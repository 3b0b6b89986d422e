import json

import pytest
import xarray as xr
from cases import ROOT

from fringecal import InputError, load_config, open_result
from fringecal.analysis.floors import summarise_floors
from fringecal.files.atomic import replacing
from fringecal.study.summaries.ladder import summarise_ladder
from fringecal.study.summaries.scaling import fit_scaling

SAMPLES = ROOT / "tests" / "samples"


def test_a_study_and_config_of_format_1_still_open_and_can_be_analysed():
    study, config = open_result(SAMPLES / "study-1.nc"), load_config(SAMPLES / "config-1.yaml")
    assert load_config(overrides=json.loads(study.attrs["config"])) == config
    assert study.attrs["format_version"] == 1
    assert study.residual.dims == ("point", "realisation", "parameter")
    assert study.unit.sel(parameter="pointing") == "deg"
    assert study.status.sel(point="nh4_nq2_np8_f1_tb1", realisation=0) == "converged"
    assert fit_scaling(config, study).time_exponent.sel(source="bound", quantity="e") == pytest.approx(
        0.5, abs=0.05
    )


def test_the_other_results_of_format_1_still_open():
    assert open_result(SAMPLES / "leakage-1.nc").delta_cl_bb.sel(t_b=1, r=0.01, l=80) > 0
    assert summarise_ladder(open_result(SAMPLES / "ladder-1.nc")).fits.values.tolist() == [2, 3]


@pytest.mark.parametrize("version", [1, 2])
def test_simulated_and_forecast_floors_open(version):
    stored = open_result(SAMPLES / f"floors-{version}.nc")
    floors = summarise_floors(stored, open_result(SAMPLES / "leakage-1.nc"))
    assert (stored.format_version, floors.is_forecast) == (version, version == 2)
    assert floors.floor.sel(case="angle", level=1e-3, quantity="rho") == pytest.approx(2e-3, rel=0.01)


def test_unusable_files_are_refused(tmp_path):
    xr.Dataset(attrs={"format_version": 99, "config": "{}"}).to_netcdf(tmp_path / "newer.nc")
    xr.Dataset().to_netcdf(tmp_path / "other.nc")
    (tmp_path / "cut.nc").write_bytes((SAMPLES / "study-1.nc").read_bytes()[:2000])
    for name, message in {"newer": "upgrade", "other": "not the result", "cut": "is cut off"}.items():
        with pytest.raises(InputError, match=message):
            open_result(tmp_path / f"{name}.nc")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError("disk full")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
