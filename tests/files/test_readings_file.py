"""The observation file of readings."""

import tracemalloc
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from cases import ROOT, case
from numpy.testing import assert_allclose, assert_array_equal

from fringecal import InputError, open_observation, save_observation
from fringecal.files.campaign import observations, variables
from fringecal.files.netcdf import datasets
from fringecal.instrument.readings import READING_DIMENSIONS, Readings

SAMPLES = ROOT / "tests" / "samples"


@pytest.fixture(scope="module")
def readings():
    return case(n_h=5, n_q=3, n_p=7, observing={"data": "halves", "readings": 120})[0]


@pytest.fixture
def data(readings, tmp_path):
    save_observation(readings, tmp_path / "plain.nc")
    return xr.load_dataset(tmp_path / "plain.nc").drop_encoding()


@pytest.fixture
def streamed(monkeypatch):
    for module in (datasets, variables, observations):
        monkeypatch.setattr(module, "SLAB", 100)


def opened(data, folder, **how):
    data.to_netcdf(folder / "o.nc", **how)
    return open_observation(folder / "o.nc")


def test_the_sample_still_opens():
    sample = open_observation(SAMPLES / "readings-2.nc")
    assert (sample.power.shape, sample.sigma.shape) == ((180, 2, 3), (180, 2, 1))
    assert (~sample.horn_open[:6]).sum(axis=1).tolist() == [0, 1, 2, 0, 1, 0]
    assert (sample.reading_pointing[-1], sample.reading_channel.max()) == (5, 6)
    assert sample.setup.source_distance == 11.4
    assert np.isnan(sample.power[:, 1]).all()
    assert sample.power[:, 0].sum() == pytest.approx(338.952, rel=1e-5)


@pytest.mark.parametrize("name", ["cycle", "halves"])
def test_the_reference_files_open(name, reference):
    path = reference / "laboratory" / f"{name}.nc"
    ours, theirs = open_observation(path), xr.load_dataset(path)
    assert_array_equal(ours.power[:, :1], theirs.power)
    assert_array_equal(ours.horn_open, theirs.horn_open)
    assert_array_equal(ours.sigma.ravel(), [theirs.sigma, np.nan])


@pytest.mark.parametrize("shape", [None, (1, 1, 1), (120, 1, 1), (1, 2, 3), (120, 1, 3), (120, 2, 3)])
def test_saved_readings_open_as_they_were(shape, readings, streamed, tmp_path):
    sigma = None if shape is None else np.random.default_rng(0).uniform(1, 2, shape)
    given = replace(readings, sigma=sigma, horn_open=1.0 * readings.horn_open, names={"horn": list("abcdé")})
    save_observation(given, tmp_path / "first.nc")
    save_observation(open_observation(tmp_path / "first.nc"), tmp_path / "o.nc")
    ours = open_observation(tmp_path / "o.nc")
    for name in ("power", "horn_open", "reading_pointing", "reading_channel"):
        assert_array_equal(getattr(ours, name)[:], getattr(readings, name))
    assert ours.names == given.names
    assert ours.sigma is sigma is None or np.array_equal(ours.sigma[:], sigma)
    with netCDF4.Dataset(tmp_path / "o.nc") as file:
        assert (file.format_version, file["horn_open"].dtype.itemsize) == (2, 1)


@pytest.mark.parametrize(
    ("change", "how"),
    [
        (lambda d: d.transpose("detector", "horn", ..., "reading"), {}),
        (lambda d: d.assign(horn_open=d.horn_open.astype(bool)), {"unlimited_dims": ["reading"]}),
        (lambda d: d.assign(horn_open=d.horn_open * 1.0, reading_channel=d.reading_channel * 1.0), {}),
        (lambda d: d, {"encoding": {name: {"zlib": True} for name in ("power", "horn_open")}}),
        (lambda d: d, {"format": "NETCDF3_64BIT"}),
        (lambda d: d.isel(plane=[1, 0]).rename(power="Power"), {}),
    ],
)
def test_a_streamed_file_reads_the_same_however_it_is_stored(change, how, data, streamed, tmp_path):
    data.power[2, 1, 1] = np.nan
    data["sigma"] = data.sigma * (2 + data.power)
    ours = opened(change(data), tmp_path, **how)
    assert not isinstance(ours.power, np.ndarray)
    assert ours.horn_open.dtype == bool
    assert_array_equal(ours.horn_open, data.horn_open)
    assert_array_equal(ours.reading_channel, data.reading_channel)
    for rows in (slice(2, 70), np.array([8, 0, 2])):
        assert_array_equal(ours.power[rows], data.power[rows])
        assert_array_equal(ours.sigma[rows], data.sigma.transpose(*READING_DIMENSIONS)[rows])


@pytest.mark.parametrize("plane", [["y"], "y"])
def test_a_missing_plane_is_nan(plane, data, streamed, tmp_path):
    ours = opened(data.sel(plane=plane), tmp_path)
    assert np.isnan(ours.power[5:9][:, 0]).all()
    assert_allclose(ours.power[5:9][:, 1], data.power[5:9, 1])


def test_opening_holds_a_byte_for_each_switch_and_none_of_the_powers(monkeypatch, tmp_path):
    readings = case(n_h=100, n_q=30, n_p=7, observing={"data": "pairs", "readings": 1})[0]
    count, zeros = 20_000, np.zeros(20_000, int)
    large = Readings(readings.setup, np.ones((count, 100)), zeros, zeros, np.ones((count, 2, 30)), None)
    save_observation(large, tmp_path / "o.nc")
    for module in (datasets, variables):
        monkeypatch.setattr(module, "SLAB", 20_000)
    tracemalloc.start()
    open_observation(tmp_path / "o.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * count * 100


def at(name, index, value):
    def spoil(data):
        values = data[name].astype(float)
        values[index] = value
        return data.assign({name: values})

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(fringe=d.power), "has both fringe and power"),
        (lambda d: d.assign_attrs(format_version=1), "holds readings, which need format_version 2"),
        (lambda d: d.drop_vars("power"), "the variable power (reading, plane, detector) is missing"),
        (lambda d: d.drop_vars("horn_open"), "the variable horn_open (reading, horn) is missing"),
        (lambda d: d.drop_vars("reading_channel"), "the variable reading_channel (reading) is missing"),
        (at("horn_open", (77, 3), np.nan), "horn_open is nan at reading 77, horn 3, but it should be 1 or 0"),
        (at("horn_open", (0, 4), 0.5), "horn_open is 0.5 at reading 0, horn 4"),
        (lambda d: d.assign(horn_open=d.horn_open.astype(str)), "horn_open should hold real numbers"),
        (at("reading_pointing", 9, 7), "reading_pointing is 7 in reading 9, but the pointings are numbered"),
        (at("reading_channel", 9, -1), "reading_channel is -1 in reading 9"),
        (at("reading_channel", 9, 1.5), "holds 1.5, which is not the index of a channel"),
        (at("reading_pointing", 9, np.nan), "only power and sigma may have gaps"),
        (lambda d: d.assign(sigma=d.hwp_weight), "sigma has the dimensions (channel, step)"),
        (lambda d: d.isel(reading=[]), "the dimension reading is empty"),
        (
            lambda d: d.assign(power=d.power.assign_attrs(units="pW"), sigma=d.sigma.assign_attrs(units="W")),
            "sigma is in W and power in pW",
        ),
    ],
)
def test_bad_readings_are_refused_with_their_cause(spoil, message, data, streamed, tmp_path):
    with pytest.raises(InputError) as refusal:
        opened(spoil(data), tmp_path)
    assert message in str(refusal.value)
    assert "o.nc" in str(refusal.value)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"reading": 5_000_001}, "reading has size 5,000,001, above the limit of 5,000,000"),
        ({"reading": 1_000_001, "horn": 400}, "reading × horn has size 400,000,400"),
        ({"reading": 2_000_001, "detector": 1000}, "reading × detector has size 2,000,001,000"),
    ],
)
def test_a_size_past_a_limit_is_refused_before_anything_is_read(sizes, message, tmp_path):
    with netCDF4.Dataset(tmp_path / "o.nc", "w") as file:
        file.format_version = 2
        for name, size in sizes.items():
            file.createDimension(name, size)
        file.createVariable("power", "f4", list(sizes), chunksizes=[100] * len(sizes))
    with pytest.raises(InputError, match=message):
        open_observation(tmp_path / "o.nc")


@pytest.mark.parametrize(("version", "dim"), [(1, "reading"), (2, "pointing")])
def test_a_file_of_fringes_may_keep_a_power_of_its_own(version, dim, tmp_path):
    data = xr.load_dataset(SAMPLES / f"observation-{version}.nc")
    ours = opened(data.assign(power=(dim, np.ones(data.sizes.get(dim, 0)))), tmp_path)
    assert_array_equal(ours.horn_i, data.horn_i)
