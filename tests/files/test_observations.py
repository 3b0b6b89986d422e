"""Observation and solution files, and the commands that read and write them."""

import os
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import twin
import xarray as xr
from cases import ROOT, case
from numpy.testing import assert_allclose, assert_array_equal
from observed import DIMS, as_dataset, parameters

from fringecal import (
    InputError,
    load_config,
    open_observation,
    open_result,
    save_observation,
    simulate,
    solve,
)
from fringecal.cli import main
from fringecal.data import stored
from fringecal.files.campaign import variables
from fringecal.files.netcdf import datasets
from fringecal.instrument.measurement import factorise

SAMPLES = ROOT / "tests" / "samples"


@pytest.fixture
def data():
    return as_dataset(*case(n_h=5, n_q=3, n_p=7)).drop_vars("clean")


@pytest.fixture
def streamed(monkeypatch):
    for module in (datasets, variables):
        monkeypatch.setattr(module, "SLAB", 300)


def test_the_samples_of_version_1_still_open_and_agree():
    solution = solve(open_observation(SAMPLES / "observation-1.nc"))
    saved = open_result(SAMPLES / "solution-1.nc")
    assert (solution.chi2, solution.dof) == (pytest.approx(saved.chi2), saved.dof)
    assert_allclose(twin.numbers(solution.parameters), twin.numbers(parameters(saved)), atol=1e-7)
    assert_allclose(twin.numbers(solution.sigma), twin.numbers(parameters(saved, "_sigma")), rtol=1e-3)
    assert [saved.pointing_chi2.sum().item(), saved.horn_chi2.sum().item() / 2] == pytest.approx(
        [saved.chi2] * 2
    )


def test_simulate_writes_what_the_library_draws_and_a_truth_in_the_solutions_gauge(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "instrument: {integrate_bandwidth: true}\nbase: {baseline_fraction: 0.7}"
    )
    files = [str(tmp_path / name) for name in ("c.yaml", "o.nc", "t.nc", "s.nc")]
    assert (
        main(["simulate", "--config", files[0], "--out", files[1], "--truth", files[2], "--seed", "7"]) == 0
    )
    config = load_config(files[0])
    drawn, read = simulate(config, config.base, np.random.default_rng(7))[0], open_observation(files[1])
    assert_array_equal(read.fringe, drawn.fringe)
    assert_array_equal(read.setup.instrument.nominal_alpha, drawn.setup.instrument.nominal_alpha)
    assert main(["solve", files[1], "--out", files[3]]) == 0
    truth, solution = open_result(files[2]), open_result(files[3])
    error = twin.numbers(parameters(solution)) - twin.numbers(parameters(truth))
    assert 2 < abs(error / twin.numbers(parameters(solution, "_sigma"))).max() < 5
    assert np.nanstd((read.fringe - truth.fringe.values) / read.sigma) == pytest.approx(1, abs=0.02)


def test_simulate_can_keep_one_plane_in_single_precision(tmp_path):
    assert main(["simulate", "--out", str(tmp_path / "o.nc"), "--plane", "Y", "--float32"]) == 0
    written = xr.load_dataset(tmp_path / "o.nc")
    assert (list(written.plane), written.fringe.dtype) == (["y"], np.float32)


@pytest.mark.parametrize(
    "save",
    [
        lambda d, path: d.to_netcdf(path),
        lambda d, path: d.transpose(..., "plane", "baseline").to_netcdf(path),
        lambda d, path: d.transpose("pointing", "baseline", ...).to_netcdf(path, unlimited_dims=["pointing"]),
        lambda d, path: d.to_netcdf(path, encoding={"fringe": {"zlib": True, "chunksizes": (4, 1, 3, 2, 2)}}),
        lambda d, path: d.to_netcdf(path, encoding={"fringe": {"_FillValue": -999.0}}),
        lambda d, path: d.fillna(netCDF4.default_fillvals["f8"]).to_netcdf(
            path, encoding={"fringe": {"_FillValue": None}}
        ),
        lambda d, path: d.to_netcdf(path, format="NETCDF3_64BIT"),
        lambda d, path: d.assign(plane=["X", "Y"]).rename(fringe="Fringe", horn="HORN").to_netcdf(path),
        lambda d, path: (
            d.drop_vars(["plane", "axis", "stokes"]).assign_attrs(format_version="1").to_netcdf(path)
        ),
    ],
)
def test_a_streamed_file_reads_the_same_however_it_is_stored(save, data, streamed, tmp_path):
    data.fringe[2, 1, 3] = np.nan
    data["sigma"] = data.sigma * xr.ones_like(data.fringe) * (1 + data.baseline)
    save(data, tmp_path / "é 1.nc")
    observation = open_observation(tmp_path / "é 1.nc")
    assert not isinstance(observation.fringe, np.ndarray)
    for rows in (slice(2, 7), np.array([8, 0, 2])):
        assert_array_equal(observation.fringe[rows], data.fringe[rows])
        assert_array_equal(observation.sigma[rows], data.sigma.transpose(*DIMS)[rows])


@pytest.mark.parametrize("shape", [None, (5,), (1, 1, 1, 1, 1), (1, 2, 1, 1, 3), (10, 1, 7, 1, 1)])
def test_a_saved_observation_opens_as_it_was(shape, streamed, tmp_path):
    sigma = None if shape is None else np.random.default_rng(0).uniform(1, 2, shape)
    observation = replace(case(n_h=5, n_q=3, n_p=7)[0], sigma=sigma, names={"horn": list("abcdé")})
    save_observation(observation, tmp_path / "o.nc")
    opened = open_observation(tmp_path / "o.nc")
    assert_array_equal(opened.fringe[:], observation.fringe)
    assert opened.names == observation.names
    assert opened.sigma is sigma is None or np.array_equal(opened.sigma[:].squeeze(), sigma.squeeze())


def test_a_pass_over_the_data_holds_far_less_than_the_file(streamed, monkeypatch, tmp_path):
    monkeypatch.setattr(stored, "_READ_AHEAD", 1)
    observation, _ = case(n_h=25, n_q=16, n_p=25)
    save_observation(observation, tmp_path / "o.nc")
    data = stored.StoredData(open_observation(tmp_path / "o.nc"))
    model = factorise(observation.setup, observation.setup.nominal())
    tracemalloc.start()
    chi2, _ = data.compare(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert chi2 == pytest.approx(stored.StoredData(observation).compare(model)[0])
    assert peak < observation.fringe.nbytes / 10


def with_unit(name, unit, factor=1):
    return lambda d: d.assign(
        {name: (d[name] * factor).drop_attrs().assign_attrs({"units": unit} if unit else {})}
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop_vars("hwp_weight"), "the variable hwp_weight (channel, step) is missing"),
        (lambda d: d.drop_attrs(deep=False), "the attribute format_version is missing"),
        (lambda d: d.assign_attrs(format_version=3), "format_version is 3, but this fringecal reads up to 2"),
        (lambda d: d.assign_attrs(frequency_hz=150), "frequency_hz is 150, outside"),
        (lambda d: d.assign_attrs(focal_length_m="far\naway"), "focal_length_m is far away"),
        (lambda d: d.assign(fringe=d.fringe.isel(channel=0)), "fringe has the dimensions"),
        (lambda d: d.assign(sigma=d.hwp_angle), "sigma has the dimensions (step)"),
        (lambda d: d.isel(stokes=[0, 1, 2]), "stokes has size 3, not 4"),
        (lambda d: d.isel(pointing=[]), "pointing is empty"),
        (lambda d: d.assign(plane=["x", "\x1b[2Jz"]), "plane is x, \\x1b[2jz, but it should be x, y or both"),
        (lambda d: d.isel(plane=[0]).drop_vars("plane"), "plane is missing"),
        (lambda d: d.assign(horn_j=d.horn_j + 1), "joins horns 0 and 5"),
        (lambda d: d.assign(horn_i=d.horn_i - 1), "numbered from 0 to 4"),
        (lambda d: d.assign(horn_i=d.horn_i + 0.5), "horn_i holds 0.5"),
        (lambda d: d.isel(baseline=[0, 1, 2, 1]), "horns 0 and 2 twice"),
        (with_unit("horn_position", "inch"), "horn_position has the unit 'inch'; use one of m, cm, mm, um"),
        (with_unit("horn_position", None, 1000), "has no attribute `units`"),
        (with_unit("detector_position", "m", np.nan), "detector_position holds NaN"),
        (with_unit("primary_fwhm", "deg"), "a pointing lies far outside primary_fwhm"),
        (with_unit("primary_fwhm", "rad", 57), "between 0 and 180°"),
        (with_unit("pointing_direction", None, 57), "direction cosines"),
        (with_unit("sigma", None, -1), "sigma holds the negative value"),
        (with_unit("sigma", None, 0), "sigma is zero"),
        (with_unit("fringe", None, np.inf), "infinite"),
        (with_unit("fringe", None, np.nan), "no measured value"),
        (with_unit("fringe", None, 0), "zero wherever"),
        (lambda d: with_unit("sigma", "mV")(with_unit("fringe", "V")(d)), "sigma is in mV and fringe in V"),
        (lambda d: d.assign(fringe=d.fringe.astype(str)), "fringe should hold real numbers"),
        (lambda d: d.assign(source_stokes=d.source_stokes.where(d.stokes != "I", 0.5)), "Q² + U² + V² ≤ I²"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_old_output(spoil, message, data, tmp_path, capsys):
    spoil(data).to_netcdf(tmp_path / "o.nc")
    (tmp_path / "s.nc").write_text("old")
    assert main(["solve", str(tmp_path / "o.nc"), "--out", str(tmp_path / "s.nc")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert "o.nc" in line
    assert (tmp_path / "s.nc").read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == ["o.nc", "s.nc"]


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("end", [-8, 5000, 100, 0])
def test_a_file_that_is_cut_off_is_refused(kind, end, data, tmp_path, capsys):
    path = tmp_path / "o.nc"
    data.to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:end])
    assert main(["solve", str(path), "--out", str(tmp_path / "s.nc")]) == 2
    assert ("cut off" if end else "not a netCDF file") in capsys.readouterr().err


def test_a_size_past_the_limit_is_refused_before_anything_is_read(tmp_path, capsys):
    with netCDF4.Dataset(tmp_path / "o.nc", "w") as file:
        file.format_version = 1
        file.createDimension("detector", 10**10)
        file.createVariable("detector", "f8", "detector", chunksizes=[1000])
    assert main(["solve", str(tmp_path / "o.nc"), "--out", str(tmp_path / "s.nc")]) == 2
    assert "detector has size 10,000,000,000, above the limit of 10,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "o.nc"], "also an input"),
        (["--out", "."], "is a folder"),
        (["--out", "o.nc/s.nc"], "cannot be written"),
        (["--out", "s.html", "--report"], "another output"),
        (["--out", "s.nc", "--loss", "huber"], "'squares' or 'robust'"),
    ],
)
def test_bad_flags_are_refused_before_the_solve(flags, message, data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_netcdf("o.nc")
    assert main(["solve", "o.nc", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    (tmp_path / "o.nc").write_text("old")
    limited = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    limited += "resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5)); import fringecal.__main__"
    command = [sys.executable, "-B", "-c", limited, "simulate", "--out", "o.nc"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1), run.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("o.nc", "old")]


def test_the_report_is_one_offline_page_in_which_names_stay_text(data, tmp_path):
    data = data.assign(horn=[f"<script>$\\h{k}$" for k in range(5)], sigma=data.sigma / 3).sel(plane=["x"])
    data.fringe[..., 0] = np.nan
    data.to_netcdf(tmp_path / "<b>&.nc")
    assert main(["solve", str(tmp_path / "<b>&.nc"), "--out", str(tmp_path / "s.nc"), "--report"]) == 1
    page = (tmp_path / "s.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 6
    assert all(
        text in page for text in ("POOR FIT", "times too small", "&lt;script&gt;$\\h", "&lt;b&gt;&amp;.nc")
    )
    assert "<script" not in page
    assert open_result(tmp_path / "s.nc").horn[0] == "<script>$\\h0$"


def test_a_file_of_version_1_may_use_the_names_of_version_2_for_anything(data, tmp_path):
    data = data.assign(azimuth=data.pointing * 1.0, source_angle=data.pointing * 0.1).assign_attrs(
        elevation=4869
    )
    data.to_netcdf(tmp_path / "o.nc")
    assert open_observation(tmp_path / "o.nc").setup.source_angle is None
    data.assign(source_distance_m=11.4).assign_attrs(format_version=2).drop_vars("azimuth").to_netcdf(
        tmp_path / "two.nc"
    )
    with pytest.raises(InputError, match="should be an attribute"):
        open_observation(tmp_path / "two.nc")
