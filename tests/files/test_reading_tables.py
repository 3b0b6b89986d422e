"""Tables of raw powers that are kept as readings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import case
from numpy.testing import assert_allclose, assert_array_equal

from fringecal import InputError, open_observation, read_switches, save_observation
from fringecal.cli import main
from fringecal.files.switches import readings as switch_readings
from fringecal.instrument.observation import Observation

STATES = ["open", "i", "both", "open", "j", "open"]


def tabulated(n_h, **observing):
    """Readings, and their table with one row for each reading, plane and detector."""
    readings = case(n_h=n_h, n_q=2, n_p=6, observing={"plate_steps_deg": [0, 30]} | observing)[0]
    reading, plane, detector = np.indices(readings.power.shape).reshape(3, -1)
    closed = np.array([" ".join(map(str, np.flatnonzero(~row))) for row in readings.horn_open])
    table = {
        "reading": reading,
        "closed": closed[reading],
        "plane": np.array(["x", "y"])[plane],
        "detector": detector,
        "pointing": readings.reading_pointing[reading],
        "channel": readings.reading_channel[reading],
        "power": readings.power.ravel(),
        "sigma": readings.sigma[reading, 0, 0],
    }
    return readings, pd.DataFrame(table)


@pytest.fixture(scope="module")
def halves():
    """Lists of more than 100 characters, and three repeats of each all-open reading."""
    return tabulated(81, data="halves", readings=24, scan_readings=36)


@pytest.fixture(scope="module")
def cycles():
    """Each baseline twice at each pointing and channel."""
    readings, table = tabulated(4, data="cycle", readings=6 * 12 * 12)
    steps, (cycle, step) = ~readings.horn_open.reshape(-1, 6, 4), np.divmod(table.reading, 6)
    i, j = steps[:, 1].argmax(axis=1)[cycle], steps[:, 4].argmax(axis=1)[cycle]
    return readings, table.assign(horn_i=i, horn_j=j, step=step, state=np.array(STATES)[step])


def converted(table, setup, folder, readings=False, **style):
    table.to_csv(folder / "t.csv", index=False, **style)
    return read_switches(folder / "t.csv", setup, readings)


def assert_same(ours, expected):
    for name in ("horn_open", "reading_pointing", "reading_channel"):
        assert_array_equal(getattr(ours, name), getattr(expected, name))
    assert_allclose(ours.power, expected.power, rtol=1e-14)
    assert_allclose(ours.sigma, np.where(np.isnan(expected.power), np.nan, expected.sigma), rtol=1e-12)


def listed(table, between, around="{}"):
    return table.assign(closed=[around.format(between.join(cell.split())) for cell in table.closed])


@pytest.mark.parametrize(
    ("change", "style"),
    [
        (lambda t: t, {}),
        (lambda t: t.drop(columns="reading"), {}),
        (lambda t: t.drop(columns="reading").sort_values(["detector", "plane"], kind="stable"), {}),
        (lambda t: t.assign(reading=[f"run-{-k}" for k in t.reading]), {"sep": ";", "decimal": ","}),
        (lambda t: t.replace({"": "None"}).rename(columns=str.title), {"sep": "\t", "encoding": "utf-16"}),
        (lambda t: listed(t, ", ", "[{}]"), {}),
        (lambda t: listed(t, ";"), {}),
        (lambda t: listed(t, "+").replace({"": "-"}), {"sep": " "}),
        (
            lambda t: t.drop(columns="reading").assign(
                closed=[" ".join(c.split()[:: 2 * q - 1]) for c, q in zip(t.closed, t.detector, strict=True)]
            ),
            {},
        ),
    ],
)
def test_a_list_of_closed_horns_gives_readings_however_it_is_written(change, style, halves, tmp_path):
    readings, table = halves
    assert_same(converted(change(table), readings.setup, tmp_path, **style), readings)


@pytest.mark.parametrize(
    "dropped",
    [["closed"], ["closed", "reading"], ["closed", "reading", "state"], ["closed", "reading", "step"], []],
)
def test_a_table_of_baselines_gives_every_reading_if_asked(dropped, cycles, tmp_path):
    readings, table = cycles
    table = table.drop(columns=dropped)
    assert_same(converted(table, readings.setup, tmp_path, readings=True), readings)
    assert isinstance(converted(table, readings.setup, tmp_path), Observation)


def test_labels_keep_shuffled_rows_together(halves, tmp_path):
    readings, table = halves
    table = table.sample(frac=1, random_state=0)
    ours = converted(table, readings.setup, tmp_path)
    assert_allclose(ours.power, readings.power[table.reading.unique()], rtol=1e-14)
    assert_array_equal(ours.horn_open, readings.horn_open[table.reading.unique()])


def test_a_gap_in_the_first_repeat_stays_there(halves, tmp_path):
    readings, table = halves
    row = table.index[table.closed == ""][1]
    power = readings.power.copy()
    power.flat[row] = np.nan
    expected, unlabelled = replace(readings, power=power), table.drop(columns="reading")
    assert_same(converted(table.drop(index=row), readings.setup, tmp_path), expected)
    assert_same(converted(unlabelled.assign(power=power.ravel()), readings.setup, tmp_path), expected)
    with pytest.raises(InputError, match="detector is 1, but it has 2 of the 3 repeats"):
        converted(unlabelled.drop(index=row), readings.setup, tmp_path)


@pytest.mark.parametrize("form", ["rows", "rows called reading", "horn_open", "horn_open by row"])
def test_netcdf_gives_the_same_readings(form, halves, tmp_path):
    readings, table = halves
    grid = xr.Dataset(
        {
            "power": (("time", "plane", "detector"), readings.power),
            "sigma": ("time", readings.sigma.ravel()),
            "horn_open": (("time", "horn"), readings.horn_open),
            "pointing": ("time", readings.reading_pointing),
            "channel": ("time", readings.reading_channel),
        },
        {"plane": ["x", "y"]},
    )
    by_row = ("index", "horn"), 1.0 * readings.horn_open[table.reading]
    forms = {
        "rows": table.to_xarray(),
        "rows called reading": table.drop(columns="reading").rename_axis("reading").to_xarray(),
        "horn_open": grid.transpose("detector", "horn", ...),
        "horn_open by row": table.drop(columns="closed").to_xarray().assign(horn_open=by_row),
    }
    forms[form].to_netcdf(tmp_path / "t.nc")
    assert_same(read_switches(tmp_path / "t.nc", readings.setup), readings)


def test_a_grid_of_baselines_leaves_out_only_what_was_never_read(cycles, tmp_path):
    readings, table = cycles
    keys = ["horn_i", "horn_j", "step", "pointing", "channel", "plane", "detector"]
    table = table.drop_duplicates(keys).set_index(keys)[["power"]]
    table.to_xarray().to_netcdf(tmp_path / "t.nc")
    ours = read_switches(tmp_path / "t.nc", readings.setup, readings=True)
    assert_array_equal(ours.power.ravel(), table.sort_index().power)


@pytest.mark.parametrize(
    ("horn_open", "message"),
    [
        ((("index", "horn"), np.ones((240, 80))), "horn_open needs a dimension horn of size 81"),
        ((("index", "horn"), np.full((240, 81), 2)), "horn_open is 2 at index 0, horn 0"),
        ((("other", "horn"), np.ones((3, 81))), "horn_open has a dimension that power lacks"),
    ],
)
def test_a_bad_horn_open_is_refused(horn_open, message, halves, tmp_path):
    readings, table = halves
    table.drop(columns="closed").to_xarray().assign(horn_open=horn_open).to_netcdf(tmp_path / "t.nc")
    with pytest.raises(InputError, match=message):
        read_switches(tmp_path / "t.nc", readings.setup)


@pytest.mark.parametrize("cell", ["81", "3-5", "-1", "3 3", "3.5", "0010", "all", "#N/A", "3 x", ";"])
def test_a_list_that_is_not_clear_is_refused(cell, halves, tmp_path):
    readings, table = halves
    with pytest.raises(InputError, match=f"line 7: closed is {cell}, but it should list different horns"):
        converted(table.assign(closed=table.closed.mask(table.index == 5, cell)), readings.setup, tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="power"), "has no column power; it needs a header line that names closed"),
        (lambda t: t.rename(columns={"closed": "shut"}), "has no column horn_i, horn_j, nor closed"),
        (lambda t: t.assign(closed="3,0"), "its comma could be a decimal mark"),
        (lambda t: t.assign(reading=t.reading // 2), "line 6: reading is 0, but an earlier row .* has other"),
        (lambda t: pd.concat([t, t[:1]]), "line 242: reading is 0, but .* the same plane and detector"),
        (lambda t: t.assign(reading=t.index), "reading is different in every row"),
        (lambda t: t.assign(reading=t.reading.mask(t.index == 2)), "line 4: reading is empty"),
        (lambda t: t.assign(detector=t.detector + 1), "line 3: detector is 2"),
        (lambda t: t.assign(sigma=-t.sigma), "it should be positive"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(change, message, halves, tmp_path):
    readings, table = halves
    with pytest.raises(InputError, match=message):
        converted(change(table), readings.setup, tmp_path)


def test_too_many_powers_are_refused(halves, tmp_path, monkeypatch):
    monkeypatch.setattr(switch_readings, "MOST_POWERS", 239)
    with pytest.raises(InputError, match="60 readings would hold 240 powers, above the limit of 239"):
        converted(halves[1], halves[0].setup, tmp_path)


@pytest.mark.parametrize("source", ["config", "setup"])
def test_the_command_writes_readings_and_says_what_is_missing(source, cycles, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    readings, table = cycles
    power = readings.power.copy()
    power[3, 1] = np.nan
    table = table.drop(columns=["closed", "reading"]).assign(power=power.ravel())
    if source == "config":
        x, y = readings.setup.pointing_direction[table.pointing].T
        table = table.assign(pointing_x=x, pointing_y=y, hwp_angle_deg=30 * table.channel)
        table = table.drop(columns=["pointing", "channel"])
        (tmp_path / "given").write_text("base: {n_h: 4, n_q: 2}\nobserving: {source_elevation_deg: 50}")
    else:
        save_observation(readings, "given")
    table.to_csv("t.csv", index=False)
    assert main(["switches", "t.csv", f"--{source}", "given", "--out", "o.nc", "--readings"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "Wrote o.nc: 3,454 powers in 864 readings.",
        "Note: the power is empty in 2 of the table's 3,456 rows.",
        "Note: in 1 of the readings a detector that others have is missing, and is NaN.",
    ]
    ours = open_observation("o.nc")
    assert_same(ours, replace(readings, power=power))
    assert_allclose(ours.setup.pointing_direction, readings.setup.pointing_direction)
    assert (ours.setup.source_angle is None) == (source == "setup")
