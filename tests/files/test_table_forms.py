"""Forms of a table that could be misread: each gives the right value, or is refused at its line."""

import gzip

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from cases import ROOT
from numpy.testing import assert_allclose

from fringecal import InputError, load_config, read_switches
from fringecal.files.campaign.schedules import read_schedule
from fringecal.files.instrument.layouts import read_layout
from fringecal.files.instrument.primary_beams import read_profile
from fringecal.files.tables import rows as csv_rows
from fringecal.simulation.systematics import design_setup

CONFIG = load_config(overrides={"base": {"n_h": 4, "n_q": 2, "n_p": 8}})
SETUP = design_setup(CONFIG, CONFIG.base)
SQUARE = [[0, 0], [0.014, 0], [0, 0.014], [0.014, 0.014]]
POWERS = pd.DataFrame(
    {"horn_i": 0, "horn_j": 1, "state": ["open", "i", "j", "both"], "plane": "x", "detector": 0}
    | {"pointing_x_deg": 1, "pointing_y_deg": 2, "hwp_angle_deg": 30, "power": [1250, 990, 980, 760]}
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def layout(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_layout(path, "horn")


def fringe(path):
    """The one fringe, and its noise."""
    observation = read_switches(path, SETUP)
    return observation.fringe.flat[0], observation.sigma is not None and observation.sigma.flat[0]


def marked(first, **more):
    return POWERS.assign(power=[first, 990, 980, 760], **more)


@pytest.mark.parametrize(
    ("table", "separator", "expected"),
    [
        (marked("1.250", hwp_angle_deg="22,5"), ";", 40),
        (marked("1.250", hwp_angle_deg="22.5"), ";", -1208.75),
        (marked("1,250", hwp_angle_deg="22.5"), ";", 40),
        (marked("1,250", hwp_angle_deg="22,5"), "\t", -1208.75),
        (marked("1.250", bath_k="4,2"), "\t", 40),
        (marked("1.250", cable="4,2"), ",", -1208.75),
        (marked("1.250"), " ", -1208.75),
        (POWERS.assign(power=["1.250", "990", "980", "760,5"]), ";", 40.5),
        (POWERS.assign(power=["1.250", "1.001.000", "1.000.000", "0"]), ";", -1_999_750),
    ],
)
def test_the_whole_file_shows_the_decimal_mark(table, separator, expected, path, monkeypatch):
    monkeypatch.setattr(csv_rows, "_CHUNK", 2)
    table.to_csv(path, sep=separator, index=False)
    assert fringe(path)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "separator", "message"),
    [
        (marked("1.250"), ";", "line 2: power is '1.250', and its point could be a decimal mark or not"),
        (marked("1.250"), "\t", "line 2: .* could be"),
        (marked("1,250"), ";", "line 2: .* its comma could be"),
        (marked("1.250", closed="0,1"), ";", "line 2: .* could be"),
        (marked("1.250", pointing_x_deg="1.5", hwp_angle_deg="22,5"), ";", "line 2: .* could be"),
        (POWERS.assign(power=["1.5", "2", "2,5", "1"]), ";", "line 4: .* earlier rows have a decimal point"),
        (POWERS.rename(columns={"power": "power_dBm"}), ",", "power is in decibels"),
        (POWERS.rename(columns={"power": "power_pW"}).assign(sigma_fW=1), ",", "should have one unit"),
        (POWERS.rename(columns={"power": "power_V"}).assign(power_H=1), ",", "line 1: two columns"),
        (POWERS.rename(columns={"power": "power_error"}), ",", "has no column power"),
    ],
)
def test_a_power_that_is_not_clear_is_refused(table, separator, message, path):
    table.to_csv(path, sep=separator, index=False)
    with pytest.raises(InputError, match=message):
        fringe(path)


@pytest.mark.parametrize("form", ["csv", "netcdf"])
@pytest.mark.parametrize(("power", "sigma"), [("_pW", "_pW"), ("_µK", " (uK)"), ("_ADU", ""), ("", "")])
def test_any_column_takes_its_unit_from_a_suffix(power, sigma, form, path):
    table = POWERS.rename(columns={"power": f"power{power}"}).assign(**{f"sigma{sigma}": 1})
    table = table.assign(detector_K=0.3, power_error=5) if power else table.assign(power_dBm=-60)
    table.to_csv(path, index=False) if form == "csv" else table.to_xarray().to_netcdf(path)
    assert fringe(path) == pytest.approx((40, 2))
    setup = read_switches(path, SETUP).setup
    assert_allclose(setup.pointing_direction, np.radians([[1, 2]]), rtol=1e-3)
    assert_allclose(setup.modulation.angle, [np.pi / 6])


def test_a_netcdf_angle_needs_values_and_one_unit(path):
    dataset = POWERS.to_xarray()
    dataset.drop_vars("hwp_angle_deg").expand_dims("hwp_angle_deg").to_netcdf(path)
    with pytest.raises(InputError, match="has no column hwp_angle_deg"):
        fringe(path)
    dataset.hwp_angle_deg.attrs["units"] = "radians"
    dataset.to_netcdf(path)
    with pytest.raises(InputError, match="hwp_angle_deg has two units, deg and rad"):
        fringe(path)


def test_a_step_without_a_power_still_shows_that_steps_count_from_zero(path):
    table = POWERS.drop(columns="state").iloc[[0, 1, 3, 0, 2, 0]].assign(step=range(6))
    table.assign(power=[None, *table.power[1:]]).to_csv(path, index=False)
    assert fringe(path)[0] == pytest.approx(40)


@pytest.mark.parametrize(
    "text",
    [
        "x (mm) y (mm)\n0 0\n14 0\n0 14\n14 14\n",
        "# id  x [cm]  y [cm]\n1\t0\t0\n2\t1.4\t0\n# ring 2\n3\t0\t1.4\n4\t1.4\t1.4 \n",
        'note x_mm y_mm\n"a\nb" 0 0\nc 14 0\nd 0 14\ne 14 14\n',
        "x,y\nmm,cm\n0,0\n14,0\n0,1.4\n14,1.4\n",
        "# x y\n# cm cm\n0 0\n1.4 0\n0 1.4\n1.4 1.4\n",
        "# x, y\nx_mm,y_mm,x_err\n0,0,1\n14,0,1\n0,14,1\n14,14,1",
        "x_mm,y_mm,removed\n0,0,0.0\n14,0,0.0\n28,0,1.0\n0,14,\n14,14,0.00\n",
        "x_mm;y_mm;removed\n0;0;0,0\n14;0;0,0\n28;0;1,0\n0;14;0\n14;14;0\n",
        'x_mm,y_mm,note\n0,0,"two\nlines, 1 note"\n14,0\n0,14,5" wide\n14,14,a,\n',
        "x_mm,y_mm,horn\n0,0,#0\n14,0,#1\n0,14,#2\n14,14,#3\n",
        "x (µm);y (µm)\n0;0\n14\u00a0000;0\n0;14\u00a0000\n14000;14000\n".encode("cp1252"),
    ],
)
def test_a_layout_is_read_in_its_units(text, path):
    assert_allclose(layout(path, text), SQUARE)


@pytest.mark.parametrize(("separator", "mark"), [";.", ";,", "\t.", "\t,"])
def test_millimetres_with_three_decimals_are_no_thousands(separator, mark, path):
    text = "x_mm y_mm\n-7.000 7.000\n7.125 7.000\n".replace(" ", separator).replace(".", mark)
    assert_allclose(layout(path, text), [[-0.007, 0.007], [0.007125, 0.007]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,note\n0,0,a\n0,1,"spare\n1,0,a\n1,1,a\n', "line 3: a quotation mark opens"),
        ('x,y,note\n0,0,a\n0,1,"\n1,0,"\n1,1,b\n', "line 3: a quotation mark opens"),
        ('x,y\n0,0\n1,"\n2,"\n3,0\n', "line 3: a quotation mark opens"),
        ('x;y\n1;0\n";1\n";2\n', "line 3: a quotation mark opens"),
        ('x,y\n0,0\n# see,"below\n1,0\n# up to,here"\n1,1\n', "line 3: a quotation mark opens"),
        ('"x","y"\n"0","0"\n"1","1.', "line 3: a quotation mark opens"),
        pytest.param('x,y\n0,"0\n' + "1,1\n" * 40_000, "line 2: a cell is too long, or a quot", id="long"),
        ("horn,x,y\n0,0,0\n#1,0,1\n", "line 3: begins with #"),
        ('x,note,y\n0,a,0\n#"1","b\nc",1\n', "line 3: a quotation mark opens"),
        ("x,y,z,note\n0,0,0,a\n1,0,\n", "line 3: has 3 of 4 cells"),
        ("x y\n0 0\n# 0 1\n", "line 3: begins with #"),
        ("# x y\n0 0\n# y x\n0 1\n", "line 3: is a header with another order"),
        ("# x_mm y_mm\n0 0\n# x_cm y_cm\n0 1\n", "line 3: is a header with another order or other units"),
        ("1,0,0\nhorn,x,y\nB,0,1\n", "line 1: looks like a row of data, but is above the header"),
        ("horn x y z\n0 0 0 0\n1 1 0\n2 1 1 0\n", "line 3: has 3 of 4 cells"),
        ("x,y,note\n0,0,a\n1,5,0,\n", "line 3: has 4 cells, and other rows have 3"),
        ("x,y,note\n0,0,a\n1,1.", "line 3: has 2 of 3 cells; is it cut off"),
        ("x mm y mm\n0 0\n", "line 2: has 2 cells under the 4 headings of line 1"),
        ("x_mm,y_mm\ncm,cm\n0,0\n", "line 1: x_mm has two units, mm and cm"),
        ("x,y,removed\n0,0,0.5\n", "line 2: removed is 0.5"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\nx y\n0 0\n", "line 4: the ECSV header above it is damaged"),
        (gzip.compress(b"x,y\n0,0\n", mtime=0), "is compressed"),
    ],
)
def test_no_row_of_a_layout_is_lost_or_shifted_in_silence(text, message, path):
    with pytest.raises(InputError, match=message):
        layout(path, text)


@pytest.mark.parametrize("delimiter", " ,")
def test_ecsv_gives_its_units(delimiter, path):
    x, y = np.transpose([*SQUARE, [1, 1]]) * units.m
    columns = {"note": ["a b"] * 5, "x": x.to("cm"), "y": y.to("um"), "removed": np.arange(5) == 4}
    table = QTable(columns, meta={f"key {number}": "x y" for number in range(150)})
    table.write(path, format="ascii.ecsv", delimiter=delimiter)
    assert_allclose(read_layout(path, "horn"), SQUARE)


@pytest.mark.parametrize("method", ["null_value", "data_mask"])
def test_a_value_that_ecsv_masks_is_not_used(method, path):
    table = Table({"x": MaskedColumn([0, 1.0], mask=[False, True]), "y": [0, 1.0]})
    table.write(path, format="ascii.ecsv", serialize_method=method)
    with pytest.raises(InputError, match=r"x is empty|x has a mask"):
        read_layout(path, "horn")


@pytest.mark.parametrize("power", ["power_dB", "power_dBi", "power (dBm)"])
def test_a_beam_may_be_in_any_decibels(power, path):
    angle = np.arange(0, 300, 5)
    rows = "".join(f"{mrad} {40 - (mrad / 100) ** 2}\n" for mrad in angle)
    path.write_text(f"angle [mrad] {power}\n{rows}")
    profile = read_profile(path, 150e9)
    assert_allclose(profile.power, 10 ** (-((profile.angle * 10) ** 2) / 10), rtol=1e-6)


def test_a_schedule_follows_its_units(path):
    text = (ROOT / "tests/samples/plan-1.csv").read_text()
    path.write_text(text.replace("t_b_s", "t_b (ms)"))
    assert read_schedule(path, CONFIG).t_b == 0.002
    path.write_text(text.replace("n_x", "n_x_deg"))
    with pytest.raises(InputError, match="n_x holds direction cosines"):
        read_schedule(path, CONFIG)


@pytest.mark.parametrize(("sep", "decimal"), [("\t", "."), (";", ",")])
def test_angles_with_three_decimals_show_the_mark_of_the_powers(sep, decimal, path):
    table = POWERS.assign(pointing_x_deg=1.5, power=POWERS.power / 100)
    table.to_csv(path, sep=sep, decimal=decimal, float_format="%.3f", index=False)
    assert np.nansum(read_switches(path, SETUP).fringe[:]) == pytest.approx(0.4)


def test_a_ditto_mark_among_quoted_cells_is_refused(path):
    rows = ['"x_mm","y_mm","pair","note"', '"0","14","0,1","a"', '"14",","0,2","b"', '"0","0","0,3","c"']
    with pytest.raises(InputError, match="line 3: a quotation mark stands alone"):
        layout(path, "\n".join([*rows, '"14","0","1,2","d"', ""]))
