"""The formats, times, positions and conventions that files of visibilities come with."""

import errno
import os

import numpy as np
import pytest
from astropy.io import fits
from redundant.radio_files import NUMBERS, SECONDS, WIDTH, made_once, of, simulated, spread

from fringecal.cli import main

h5py = pytest.importorskip("h5py")

DAY = 86400
LATIN_1 = os.fsdecode("données".encode("latin-1"))


@pytest.fixture
def even(pyuvdata):
    """With channels that every format can hold."""
    uv = made_once(pyuvdata, polarisations=(-5, -6)).copy()
    uv.select(freq_chans=[0, 1, 2])
    uv.freq_array = 1e8 + WIDTH * np.arange(3)
    return uv


@pytest.fixture(autouse=True)
def writable_uvfits(monkeypatch):
    """pyuvdata 3.2 pads the names of the parameters when it writes UVFITS, and astropy 8 fails on that."""
    padded = fits.GroupData

    def unpadded(*arguments, parnames, **options):
        return padded(*arguments, parnames=[name.strip() for name in parnames], **options)

    monkeypatch.setattr(fits, "GroupData", unpadded)


def set_times(uv, times):
    uv.time_array, uv.Ntimes = times, len(np.unique(times))
    uv.blts_are_rectangular = uv.time_axis_faster_than_bls = False
    uv.set_lsts_from_time_array()


def command(source, out):
    return main(["redundant", str(source), "--out", str(out)])


def descend(uv, rng):
    uv.reorder_blts(order=np.argsort(-uv.time_array, kind="stable"))


def shuffle(uv, rng):
    uv.reorder_blts(order=rng.permutation(uv.Nblts))


def jitter(uv, rng):
    set_times(uv, uv.time_array + rng.integers(0, 3, uv.Nblts) * 2e-4 / DAY)


def jitter_one_time(uv, rng):
    uv.select(times=uv.time_array[:1])
    jitter(uv, rng)


@pytest.mark.parametrize(
    ("change", "out"),
    [
        *((change, "g.calh5") for change in (descend, shuffle, jitter, jitter_one_time)),
        *((change, "g.calfits") for change in (descend, jitter_one_time)),
    ],
)
def test_each_row_gets_the_gains_of_its_own_time(change, out, even, run, rng, pyuvdata):
    even.data_array[
        (even.time_array > even.time_array.min()) & of(even, 5) & (even.uvw_array.any(axis=1))
    ] *= -1
    change(even, rng)
    gains = run(even, out=out)
    assert gains.Ntimes == (1 if change is jitter_one_time else 2)
    assert spread(pyuvdata.utils.uvcalibrate(even, gains, inplace=False)) < 0.02


def test_gains_apply_where_a_row_is_missing(even, run, pyuvdata):
    even.select(blt_inds=np.arange(1, even.Nblts))
    assert not pyuvdata.utils.uvcalibrate(even, run(even), inplace=False).flag_array.any()


@pytest.mark.parametrize(
    ("seconds", "shift", "message"),
    [
        (20, 5, "averaged by baseline, over 10 s for some and 20 s"),
        (30, 0, "averaged by baseline"),
        (10, 0.05, "0.05 s apart"),
    ],
)
def test_baselines_on_another_cadence_are_refused(seconds, shift, message, even, run, capsys):
    late = even.time_array > even.time_array.min()
    set_times(even, even.time_array.min() + (SECONDS * late + shift * of(even, 5)) / DAY)
    even.integration_time[of(even, 5)] = seconds
    even.select(blt_inds=np.flatnonzero(~(late & of(even, 5))), run_check=False)
    run(even, status=2)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("options", [(), ("--jones",)])
def test_calfits_holds_what_calh5_does(options, uv, run):
    uv.select(freq_chans=[0, 1, 2])
    uv.history += "A tab,\twhich FITS forbids"
    first, second = (run(uv, "--exclude", 40, *options, out=out) for out in ("g.calh5", "g.calfits"))
    for name in ("gain_array", "flag_array", "total_quality_array", "jones_array", "freq_array", "ant_array"):
        assert np.allclose(getattr(first, name), getattr(second, name), rtol=1e-7, atol=0)
    assert abs(first.time_array - second.time_array).max() < 1e-3 / DAY
    assert second.extra_keywords["TOLER_M"] == first.extra_keywords["tolerance_m"]


def lengthen_a_name(uv, rng):
    uv.telescope.antenna_names = ["a long name", *uv.telescope.antenna_names[1:]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (shuffle, "ranges of time"),
        (lengthen_a_name, "the antenna name a long name"),
        (lambda uv, _: np.put(uv.freq_array, 2, 2e8), "channels of uneven spacing"),
    ],
)
def test_what_calfits_cannot_hold_is_refused(change, message, even, run, rng, capsys):
    change(even, rng)
    run(even, out="g.calfits", status=2)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["uvh5", "uvfits", "miriad", "ms"])
def test_each_format_is_known_by_its_contents_in_a_folder_named_in_latin_1(kind, even, pyuvdata, tmp_path):
    if kind == "ms":
        pytest.importorskip("casacore.tables")
    even.phase_to_time(even.time_array[0])
    getattr(even, f"write_{kind}")(str(tmp_path / "written"))
    (folder := tmp_path / LATIN_1).mkdir()
    (tmp_path / "written").rename(folder / LATIN_1)
    assert command(folder / LATIN_1, folder / "g.calfits") == 0
    gains = pyuvdata.UVCal.from_file((folder / "g.calfits").rename(tmp_path / "g.calfits"))
    assert gains.total_quality_array.mean() == pytest.approx(1, abs=0.2) and "WARNING" not in gains.history
    read = pyuvdata.UVData.from_file(str((folder / LATIN_1).rename(tmp_path / "written")), file_type=kind)
    assert spread(pyuvdata.utils.uvcalibrate(read, gains, inplace=False)) < 0.02


def test_bitshuffle_is_read_and_without_its_filter_the_message_says_what_to_install(even, tmp_path, capsys):
    plugin = pytest.importorskip("hdf5plugin")
    even.write_uvh5(tmp_path / "vis.uvh5", data_compression="bitshuffle")
    h5py.h5z.unregister_filter(plugin.BSHUF_ID)
    try:
        assert command(tmp_path / "vis.uvh5", tmp_path / "g.calh5") == 2
    finally:
        plugin.register("bshuf")
    assert "pip install hdf5plugin" in capsys.readouterr().err
    assert command(tmp_path / "vis.uvh5", tmp_path / "g.calh5") == 0


def test_a_file_that_is_not_read_gets_its_real_cause(even, run, pyuvdata, tmp_path, capsys, monkeypatch):
    def refusal(name):
        assert command(tmp_path / name, tmp_path / "new.calh5") == 2
        return capsys.readouterr().err.replace(str(tmp_path), "")

    run(even)
    (tmp_path / "notes.uvh5").write_text("no data")
    even.write_uvfits(str(tmp_path / "whole.uvfits"), force_phase=True)
    (tmp_path / "cut.uvfits").write_bytes((tmp_path / "whole.uvfits").read_bytes()[:20000])
    assert "without UVH5's Header and Data/visdata" in refusal("g.calh5")
    assert "in no format of visibilities" in refusal("notes.uvh5") and "in no format" in refusal(".")
    assert "ends early, so it is damaged" in refusal("cut.uvfits")
    even.write_miriad(str(tmp_path / "cut.uv"))
    visdata = (tmp_path / "cut.uv" / "visdata").read_bytes()
    (tmp_path / "cut.uv" / "visdata").write_bytes(
        visdata[: visdata.rindex(np.array(SECONDS, ">f8").tobytes()) + 3]
    )
    assert "stopped Miriad's library" in refusal("cut.uv")
    (tmp_path / "vis.ms" / "OBSERVATION").mkdir(parents=True)
    for name, error, message in [
        ("vis.ms", ImportError("no casacore"), "pip install python-casacore"),
        ("vis.uvh5", ImportError("no plugin"), "pip install hdf5plugin"),
        ("vis.uvh5", OSError(errno.ENOLCK, "unable to lock file"), "cannot be locked"),
        ("vis.uvh5", OSError(errno.EIO, "read failed"), os.strerror(errno.EIO)),
    ]:

        def fail(*_, error=error, **__):
            raise error

        monkeypatch.setattr(pyuvdata.UVData, "from_file", fail)
        assert message in (said := refusal(name)) and "damaged" not in said


@pytest.mark.parametrize("place", ["at the Earth's centre", "not a number"])
def test_an_antenna_without_a_place_matters_only_if_it_is_used(place, even, run, capsys):
    centre = [-x.value for x in even.telescope.location.geocentric]
    even.telescope.antenna_positions[even.telescope.antenna_numbers == 33] = (
        centre if "centre" in place else np.nan
    )
    run(even, status=2)
    assert "antenna 33 has no finite position" in capsys.readouterr().err
    excluded = run(even, "--exclude", 33)
    even.select(antenna_nums=NUMBERS[:-1], run_check=False)
    unused = run(even)
    assert np.allclose(unused.total_quality_array, excluded.total_quality_array)
    assert unused.total_quality_array.mean() == pytest.approx(1, abs=0.2)


def test_phase_centres_that_differ_by_baseline_are_undone(even, run, capsys):
    expected = run(even)
    for name, number, dec in (("a", 5, -0.3), ("b", 9, -0.8)):
        even.phase(ra=even.lst_array[0], dec=dec, cat_name=name, select_mask=of(even, number))
    assert np.allclose(run(even).gain_array, expected.gain_array)
    assert "different phase centres (unprojected, a, b)" in capsys.readouterr().out


def test_reversed_uvw_give_gains_for_the_data_as_pyuvdata_reads_them(even, run, pyuvdata, tmp_path):
    even.uvw_array *= -1
    gains = run(even)
    assert (
        spread(
            pyuvdata.utils.uvcalibrate(pyuvdata.UVData.from_file(tmp_path / "vis.uvh5"), gains, inplace=False)
        )
        < 0.02
    )


@pytest.mark.parametrize("given", [None, "north"])
def test_a_guess_of_the_feeds_orientation_is_printed_and_recorded(given, pyuvdata, run, capsys):
    uv = simulated(pyuvdata, polarisations=(-5,), feeds=False)
    uv.telescope.mount_type = None
    gains = run(uv, *(["--x-orientation", given] if given else []))
    assert gains.telescope.get_x_orientation_from_feeds() == (given or "east")
    told = [gains.extra_keywords["x_orientation_guessed"], "taken as east" in capsys.readouterr().out]
    assert told == 2 * [given is None]


def test_the_command_says_how_to_apply_gains_to_data_with_a_pol_convention(even, run, pyuvdata, capsys):
    even.vis_units, even.pol_convention = "Jy", "avg"
    gains = run(even)
    assert "pol_convention = avg, so uvcalibrate" in capsys.readouterr().out
    with pytest.raises(ValueError, match="already-calibrated"):
        pyuvdata.utils.uvcalibrate(even, gains)
    even.pol_convention = None
    assert spread(pyuvdata.utils.uvcalibrate(even, gains, inplace=False)) < 0.02


@pytest.mark.parametrize("options", [(), ("--jones",)])
def test_data_without_autocorrelations_are_calibrated_with_a_note(options, uv, run, pyuvdata, capsys):
    uv.select(ant_str="cross")
    gains = run(uv, *options)
    assert "nn has no usable autocorrelations" in capsys.readouterr().out and "estimated" in gains.history
    assert gains.total_quality_array.mean() == pytest.approx(1, abs=0.15)
    assert options or spread(pyuvdata.utils.uvcalibrate(uv, gains, inplace=False)) < 0.02


def test_a_wrong_antenna_table_gives_warnings_flags_and_status_1(even, run, rng, capsys):
    even.telescope.antenna_positions = rng.permutation(even.telescope.antenna_positions)
    gains, warnings = run(even, status=1), capsys.readouterr().err
    assert gains.flag_array.all() and "no calibration" in gains.history
    assert (
        "positions and the uvw disagree" in warnings
        and "no calibration; check the antenna positions" in warnings
    )
    even.set_uvws_from_antenna_positions()
    assert not run(even, "--keep-outliers", status=1).flag_array.all()
    assert "uvw" not in capsys.readouterr().err


def test_wrong_uvw_alone_give_a_warning_that_names_the_antenna(even, run, capsys):
    rows = of(even, 61) & even.uvw_array.any(axis=1)
    even.uvw_array[rows] *= 1 + 34 / np.linalg.norm(even.uvw_array[rows], axis=1, keepdims=True)
    assert not run(even).flag_array.any()
    assert "34 m in the lengths of 11 of 66 baselines, most often at antenna 61;" in capsys.readouterr().err
    even.uvw_array[:] = 0
    run(even)
    said = capsys.readouterr()
    assert "has no uvw" in said.out and not said.err
