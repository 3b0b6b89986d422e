"""Real layouts: QUBIC's files, the presets, and CSV as spreadsheets save it."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from fringecal import InputError, load_config, simulate
from fringecal.config import Config

SQUARE = np.array([[0, 0], [14.5, 0], [0, -1200.25], [14.5, 14.5]]) * 1e-3
CSV = "id,x_mm,y_mm\nA,0,0\nB,14.5,0\nC,0,-1200.25\nD,14.5,14.5\n"


def layouts(**instrument):
    return load_config(overrides={"instrument": instrument}).instrument.real_layouts()


def from_csv(tmp_path, content):
    (tmp_path / "my horns.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (tmp_path / "config.yaml").write_text("instrument: {horn_file: my horns.csv}")
    return load_config(tmp_path / "config.yaml")


@pytest.mark.parametrize(
    ("preset", "tag", "counts"), [("full", "FI", (400, 992)), ("demonstrator", "TD", (64, 248))]
)
def test_presets_are_qubics_files_element_by_element(reference, preset, tag, counts):
    real = layouts(
        horn_file=reference / f"qubic/CalQubic_HornArray_{tag}.fits",
        detector_file=reference / f"qubic/CalQubic_DetArray_v4_{tag}.fits",
    )
    assert (len(real["n_h"]), len(real["n_q"])) == counts
    for name, ours in layouts(preset=preset).items():
        assert abs(ours - real[name]).max() < 1e-6


def test_the_demonstrators_quadrant_is_turned_into_the_horns_frame():
    x, y = layouts(preset="Demonstrator")["n_q"].T  # both are negative in the focal plane's own frame
    assert x.max() < 0 < y.min()


def test_fits_horns_are_selected_by_row_and_column_from_one(tmp_path):
    table = np.rec.fromarrays(
        [[1, 1, 1, 2, 2, 2], [1, 2, 3, 1, 2, 3], np.arange(6) / 100, np.zeros(6)], names="row,column,x,y"
    )
    removed = fits.ImageHDU(np.array([[0, 1, 0], [0, 0, 1]], np.uint8), name="removed")
    path = tmp_path / "horns.fits"
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table), removed]).writeto(path)
    assert_allclose(layouts(horn_file=path)["n_h"][:, 0], [0, 0.02, 0.03, 0.04])
    with pytest.raises(InputError, match="not a QUBIC detector file"):
        layouts(detector_file=path)
    columns = [fits.Column(name, "J", array=table[name]) for name in ("row", "column")]
    columns += [fits.Column(axis, "J", "mm", null=-99, array=[0, 9, -99, 30, 40, 50]) for axis in "xy"]
    holed = [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns), removed]
    fits.HDUList(holed).writeto(tmp_path / "holed.fits")
    with pytest.raises(InputError, match="x is missing for a horn that is not removed"):
        layouts(horn_file=tmp_path / "holed.fits")
    path.write_bytes(path.read_bytes()[:-2880])
    with pytest.raises(InputError, match="cut off"):
        layouts(horn_file=path)


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.replace("\n", "\r"),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CSV.replace("-1200.25", '"\u22121,200.25"'),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace(",", "  "),
        CSV.encode("utf-8-sig"),
        ("Cornets d'été, x and y\n\n" + CSV.replace("\n", ",\r\n") + ",,,\r\n").encode("cp1252"),
        "sep=;\n" + CSV.replace(",", ";").replace("x_mm", " X (mm) ").replace("y_mm", "Y [MM]"),
        "y,x,removed\n0,0,0\n0,.0145,FALSE\n,,1\n-1.20025,0,\n0.0145,1.45E-2,0",
    ],
)
def test_a_csv_layout_means_the_same_however_it_is_saved(tmp_path, content):
    config = from_csv(tmp_path, content)
    assert_allclose(config.instrument.horn_positions_m, SQUARE)
    assert (config.base.n_h, config.target.n_h, config.base.n_q) == (4, 4, 9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("y_mm", "z"), "has no column y"),
        (CSV.replace("_mm", ""), "cannot be metres"),
        (CSV.replace("y_mm", "y"), "only one of x and y"),
        (CSV.replace("_mm", " (inch)"), "unit 'inch'"),
        (CSV.replace("14.5,0", "14,5,0"), "line 3: has 4 cells under 3"),
        (CSV.replace("14.5,0", "14.5,"), "line 3: y is empty"),
        (CSV.replace("14.5,0", "14.5,two"), "line 3: y is 'two'"),
        (CSV.replace("14.5", "14").replace("-1200.25", '"1,200"'), "decimal mark or not"),
        (CSV + "Total,29,-1185.75", "row of totals"),
        (CSV[:-6], "line 5: has 2 of 3 cells"),
        (CSV + "E,0,0", "line 6: x is 0, but an earlier row has the same x and y"),
        (CSV[: CSV.index("D")], "at least 4 horns"),
        ("x,y\n", "no rows"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_a_bad_csv_layout_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        from_csv(tmp_path, content)


@pytest.mark.parametrize(
    ("element", "count", "limit"), [("horn", 3000, "2,000"), ("detector", 10_001, "10,000")]
)
def test_a_layout_past_the_limit_is_refused_by_its_name(element, count, limit, tmp_path):
    (tmp_path / "big.csv").write_text(
        "x_mm,y_mm\n" + "".join(f"{k % 100},{k // 100}\n" for k in range(count))
    )
    with pytest.raises(InputError, match=f"big.csv: has {count:,} {element}s, above the limit of {limit}$"):
        layouts(**{f"{element}_file": tmp_path / "big.csv"})


def test_a_config_carries_its_layout_without_the_file(tmp_path):
    config = from_csv(tmp_path, CSV)
    (tmp_path / "my horns.csv").unlink()
    assert Config.model_validate_json(config.model_dump_json()) == config


def test_a_smaller_count_takes_the_centre_and_a_larger_one_is_refused():
    config = load_config(overrides={"instrument": {"preset": "demonstrator"}, "base": {"n_h": 4, "n_q": 2}})
    instrument = simulate(config, config.base, np.random.default_rng(0))[0].setup.instrument
    assert_allclose(np.linalg.norm(instrument.horn_position, axis=1), 0.014 / np.sqrt(2))
    with pytest.raises(InputError, match="has only 64"):
        simulate(config, config.base.model_copy(update={"n_h": 65}), np.random.default_rng(0))


@pytest.mark.parametrize("cell", ["#DIV/0!", "#REF!", "#NAME?", "#WERT!", "#NV", "#N/A", "####"])
def test_a_spreadsheets_error_is_not_taken_for_a_comment(cell, tmp_path):
    rows = f"x_mm,y_mm\n# measured, twice!\n#####\n0,0\n0,14\n14,0\n14,14\n{cell},28\n"
    (tmp_path / "horns.csv").write_text(rows)
    with pytest.raises(InputError, match="line 8: x is"):
        load_config(overrides={"instrument": {"horn_file": str(tmp_path / "horns.csv")}})


@pytest.mark.parametrize(("preset", "tag"), [("full", "FI"), ("demonstrator", "TD")])
def test_qubicsofts_order_is_the_one_that_it_lists(reference, preset, tag):
    listed = np.loadtxt(reference / f"qubicsoft/detector_order_{tag}.csv", delimiter=",", skiprows=1) / 1e3
    file = reference / f"qubic/CalQubic_DetArray_v4_{tag}.fits"
    for source in ({"preset": preset}, {"detector_file": file}):
        assert_allclose(layouts(**source, detector_order="qubicsoft")["n_q"], listed, atol=1e-9)


def test_only_the_laboratory_has_qubicsofts_order_by_default():
    rows = layouts(preset="demonstrator")["n_q"]
    assert_allclose(rows[[0, 1, -1]], [[-0.0024, 0.0504], [-0.0024, 0.0474], [-0.0504, 0.0024]])
    assert_allclose(layouts(preset="laboratory")["n_q"], rows[::-1])
    assert_allclose(layouts(preset="laboratory", detector_order="Rows")["n_q"], rows)


def test_a_fits_file_is_ordered_once_whichever_layer_asks_for_it(tmp_path):
    images = {
        "center": np.arange(8.0).reshape(2, 2, 2) / 100,
        "removed": np.array([[0, 0], [1, 0]], np.uint8),
        "ordering": np.array([[7, 2], [0, 5]]),
    }
    file = fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(x, name=name) for name, x in images.items())])
    file[0].header["FRAME"] = "GRF"
    file.writeto(tmp_path / "plane.fits")
    (tmp_path / "a.yaml").write_text("instrument: {detector_file: plane.fits}")

    def loaded(**instrument):
        return load_config(tmp_path / "a.yaml", overrides={"instrument": instrument})

    assert [x for x, _ in loaded().instrument.detector_positions_m] == [0, 0.02, 0.06]
    for config in (loaded(detector_order="qubicsoft"), loaded(preset="laboratory")):
        assert [x for x, _ in config.instrument.detector_positions_m] == [0.02, 0.06, 0]
        assert load_config(overrides=config.model_dump()).instrument == config.instrument
    assert loaded(preset="laboratory", detector_positions_m=[[0, 1]]).base.n_q == 1

    file[:3].writeto(tmp_path / "plane.fits", overwrite=True)
    with pytest.raises(InputError, match="no image `ordering`"):
        loaded(detector_order="qubicsoft")


def test_a_table_of_detectors_keeps_its_own_order(tmp_path):
    (tmp_path / "plane.csv").write_text(CSV)
    assert_allclose(layouts(preset="laboratory", detector_file=tmp_path / "plane.csv")["n_q"], SQUARE)
    with pytest.raises(InputError, match="detector_order is for a preset or a FITS file"):
        layouts(detector_file=tmp_path / "plane.csv", detector_order="qubicsoft")
