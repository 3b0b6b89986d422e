"""`fringecal redundant` on small UVH5 files that are made here."""

import os
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from redundant.radio_files import CHANNELS, NUMBERS, SECONDS, WIDTH, of, simulated, spread

from fringecal.cli import main
from fringecal.files.radio import visibilities
from fringecal.redundant.fit import descent
from fringecal.study.radio.simulation import complex_noise

pytest.importorskip("pyuvdata")
h5py = pytest.importorskip("h5py")


def test_the_gains_make_the_baselines_redundant_and_the_tables_say_so(uv, run, pyuvdata, tmp_path):
    files = [tmp_path / name for name in ("chi2.csv", "antennas.csv", "gains.PNG")]
    gains = run(uv, "--summary", files[0], "--antennas", files[1], "--plot", files[2])
    assert spread(pyuvdata.utils.uvcalibrate(uv, gains, inplace=False)) < 0.02
    channels, antennas = pd.read_csv(files[0]), pd.read_csv(files[1])
    assert list(channels)[:4] == ["pol", "channel", "freq_hz", "chi2_per_dof"]
    assert channels.pol.tolist() == 6 * ["ee"] + 6 * ["nn"] and channels.freq_hz.tolist() == 2 * list(
        CHANNELS
    )
    assert channels.chi2_per_dof.mean() == pytest.approx(1, abs=0.15)
    assert np.allclose(channels.chi2_per_dof, np.median(gains.total_quality_array, axis=1).T.ravel())
    assert antennas.antenna.tolist() == 2 * sorted(NUMBERS) and (antennas.status == "ok").all()
    assert np.allclose(antennas.chi2, np.median(gains.quality_array, axis=(1, 2)).T.ravel())
    assert files[2].read_bytes().startswith(b"\x89PNG") and gains.extra_keywords["format_version"] == 1


def test_the_jones_terms_are_stored_under_their_own_names(pyuvdata, run, tmp_path):
    uv = simulated(pyuvdata, leakage=0.1)
    gains = run(uv, "--jones", "--plot", tmp_path / "jones.pdf")
    assert gains.jones_array.tolist() == [-5, -6, -7, -8] and not gains.flag_array.any()
    assert gains.total_quality_array.mean() == pytest.approx(1, abs=0.1)

    def corrected(i, j):
        first, second = (
            gains.get_gains(n).swapaxes(0, 1)[..., [0, 2, 3, 1]].reshape(2, -1, 2, 2) for n in (i, j)
        )
        data = uv.get_data(i, j)[..., [0, 2, 3, 1]].reshape(2, -1, 2, 2)
        return np.linalg.inv(first) @ data @ np.linalg.inv(second).conj().mT

    assert abs(corrected(*NUMBERS[2:4]) - corrected(*NUMBERS[4:6])).max() < 0.04


@pytest.mark.parametrize("options", [(), ("--jones",)])
def test_order_direction_and_precision_change_nothing(options, uv, run, rng):
    uv.select(freq_chans=[0, 1])
    expected = run(uv, *options)
    uv.conjugate_bls(convention=np.flatnonzero(rng.random(uv.Nblts) < 0.5))
    uv.reorder_blts(order=rng.permutation(uv.Nblts))
    uv.reorder_pols(order=np.array([2, 1, 3, 0]))
    uv.data_array = uv.data_array.astype(np.complex64)
    assert not expected.flag_array.any()
    assert np.allclose(run(uv, *options).gain_array, expected.gain_array, atol=1e-4)


def test_faults_are_flagged_where_they_are_and_nowhere_else(uv, run, rng, tmp_path, capsys):
    auto, early = uv.ant_1_array == uv.ant_2_array, uv.time_array == uv.time_array.min()
    dead = of(uv, 120) & ~auto
    uv.data_array[dead, :, 0] = 0.006 * complex_noise((dead.sum(), 6), rng)
    uv.data_array[:, 0] = 0
    uv.data_array[early & auto & of(uv, 8), 1, 1] = np.nan
    uv.data_array[of(uv, 61), 2], uv.flag_array[of(uv, 61), 2] = 1e6, True
    uv.data_array[4, 3], uv.nsample_array[4, 3] = 1e6, 0
    uv.telescope.antenna_positions[uv.telescope.antenna_numbers == 33] += [171.3, 55.5, 92.1]
    uv.select(blt_inds=np.delete(np.arange(uv.Nblts), 9), run_check=False)
    gains = run(uv, "--exclude", "40", "--antennas", tmp_path / "a.csv", "--plot", tmp_path / "g.png")
    expected, row = np.zeros((12, 6, 2, 2), bool), gains.ant_array.tolist().index
    expected[[row(40), row(33)]] = expected[row(120), ..., 0] = expected[:, 0] = True
    expected[row(8), 1, 0, 1] = expected[row(61), 2] = True
    assert np.array_equal(gains.flag_array, expected) and (gains.gain_array[expected] == 1).all()
    assert np.nanmax(gains.total_quality_array) < 2.5
    status = pd.read_csv(tmp_path / "a.csv").query("status != 'ok'")[["pol", "antenna", "status"]]
    alone = "in no redundant group"
    assert status.values.tolist() == [["ee", 33, alone], ["ee", 120, "dead"], ["nn", 33, alone]]
    assert "no gains (dead): 120" in capsys.readouterr().out


def test_the_noise_comes_from_the_header_and_poor_fits_can_be_flagged(uv, run):
    before = run(uv).total_quality_array
    uv.integration_time, uv.channel_width, uv.nsample_array = (
        2 * uv.integration_time,
        3 * uv.channel_width,
        uv.nsample_array / 4,
    )
    gains = run(uv, "--max-chi2", 1.5)
    assert np.allclose(gains.total_quality_array, 1.5 * before)
    assert (gains.flag_array == (before > 1)).all()


@pytest.mark.parametrize(
    ("options", "terms"),
    [({"polarisations": (-5,)}, [-5]), ({"polarisations": (-1, -2)}, [-1, -2]), ({"feeds": False}, [-5, -6])],
)
def test_other_feeds(options, terms, pyuvdata, run, tmp_path):
    uv = simulated(pyuvdata, **options)
    gains = run(uv)
    assert gains.jones_array.tolist() == terms and gains.total_quality_array.mean() < 1.3
    assert not pyuvdata.utils.uvcalibrate(uv, gains, inplace=False).flag_array.any()


def test_fits_that_do_not_converge_are_flagged_and_give_status_1(uv, run, monkeypatch):
    monkeypatch.setattr(descent, "_TOLERANCE", 0)
    monkeypatch.setattr(descent, "_ROUNDING", 0)
    monkeypatch.setattr(descent.minimise, "__defaults__", (1e-8, 2))
    assert run(uv, status=1).flag_array.all()


def test_a_file_of_noise_gives_status_1(uv, run, rng):
    uv.select(freq_chans=[0], polarizations=[-5])
    auto = uv.ant_1_array == uv.ant_2_array
    uv.data_array[:] = np.where(auto, 1, complex_noise(auto.shape, rng) / np.sqrt(SECONDS * WIDTH))[
        :, None, None
    ]
    assert run(uv, status=1).flag_array.all()


def test_the_gains_of_version_1_are_still_what_is_written(uv, run, pyuvdata):
    uv.select(freq_chans=[0, 1])
    stored, gains = pyuvdata.UVCal.from_file(ROOT / "tests" / "samples" / "gains-1.calh5"), run(uv)
    assert stored.extra_keywords["format_version"] == 1 and stored.gain_convention == gains.gain_convention
    for name in (
        "ant_array",
        "jones_array",
        "flag_array",
        "gain_array",
        "quality_array",
        "total_quality_array",
    ):
        assert np.allclose(getattr(stored, name), getattr(gains, name), rtol=1e-4)


def flag_all_autocorrelations_but_one(uv):
    uv.flag_array[(uv.ant_1_array == uv.ant_2_array) & ~of(uv, 3)] = True


def repeat_a_row(uv):
    uv.ant_1_array[1], uv.ant_2_array[1] = uv.ant_2_array[0], uv.ant_1_array[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda uv: uv.select(ant_str="auto"), (), "no cross-correlations"),
        (lambda uv: uv.select(polarizations=[-7, -8]), (), "gains belong to feeds"),
        (lambda uv: uv.select(polarizations=[-5, -6]), ("--jones",), "four polarisations"),
        (lambda uv: uv.flag_array.fill(True), (), "every ee cross-correlation is flagged"),
        (lambda uv: uv.data_array[..., 2:].fill(0), ("--jones",), "every en cross-correlation"),
        (lambda uv: uv.nsample_array.fill(0), (), "nsample is zero"),
        (
            flag_all_autocorrelations_but_one,
            (),
            "the autocorrelations, which give the noise of ee, are flagged",
        ),
        (lambda uv: setattr(uv, "integration_time", np.ones(3)), (), "integration_time has shape (3,)"),
        (lambda uv: setattr(uv, "flag_array", uv.flag_array[:9]), (), "flag_array has shape (9, 6, 4)"),
        (None, ("--out", "gains.uvh5"), "end the name in .calh5"),
        (None, ("--x-orientation", "north"), "says that its x feeds point east"),
        (lambda uv: uv.integration_time.fill(0), (), "integration_time is nowhere positive"),
        (lambda uv: uv.telescope.antenna_positions.fill(0), (), "antennas 2 and 3 have the same position"),
        (lambda uv: uv.select(antenna_nums=NUMBERS[:3]), (), "no two baselines agree"),
        (repeat_a_row, (), "stands twice"),
        (None, ("--tolerance", 9), "below 7.3 m"),
        (None, ("--exclude", "3,4"), "no data of antenna 4"),
        (None, ("--stokes", 3), "add --jones"),
        (None, ("--plot", "gains.doc"), "must end in"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_old_output(
    change, options, message, uv, run, tmp_path, capsys
):
    (tmp_path / "g.calh5").write_text("old")
    if change:
        change(uv)
    run(uv, *options, status=2)
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and (tmp_path / "g.calh5").read_text() == "old"


def test_files_that_are_missing_damaged_too_large_or_in_the_way(uv, tmp_path, capsys, monkeypatch):
    whole, cut, out = tmp_path / "vis.uvh5", tmp_path / "cut.uvh5", tmp_path / "g.calh5"
    uv.write_uvh5(whole)
    cut.write_bytes(whole.read_bytes()[:5000])
    monkeypatch.setattr(visibilities, "memory_at_hand", lambda: 1000)
    cases = [
        (tmp_path / "no", out, "does not exist"),
        (cut, out, "ends early, so it is damaged"),
        (whole, out, "GB of memory"),
    ]
    for source, target, message in [*cases, (whole, whole, "is also an input")]:
        assert main(["redundant", str(source), "--out", str(target)]) == 2
        assert message in capsys.readouterr().err


_WITHOUT_PYUVDATA = """
import sys
sys.modules["pyuvdata"] = None
import fringecal.study.radio.square_arrays, fringecal.report.figures.redundant
from fringecal.cli import main
from fringecal.redundant import group_baselines, solve_gains
assert solve_gains(group_baselines([[0], [1], [2], [3]]), [1, 2, 3, 1, 2, 1], 1e-4).converged
sys.exit(main(sys.argv[1:]))
"""

# Sockets are patched before anything is imported, and astropy starts with an empty cache and its defaults.
_WITHOUT_NETWORK = """
import socket, sys
calls = []
def refuse(*arguments, **_):
    calls.append(arguments)
    raise OSError("this test has no network")
socket.getaddrinfo = socket.gethostbyname = socket.create_connection = refuse
socket.socket.connect = socket.socket.connect_ex = refuse
from fringecal import progress
progress.PlainLines.show = lambda *_: None  # or a slow machine would print its progress
from fringecal.cli import main
status = main(sys.argv[1:])
assert not calls, calls
from astropy.utils import iers
assert iers.conf.auto_download, "the caller's settings were not restored"
sys.exit(status)
"""


def in_fresh_process(script, folder):
    words = ["redundant", folder / "vis.uvh5", "--out", folder / "g.calh5"]
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(folder))
    homes["MPLCONFIGDIR"] = matplotlib.get_cachedir()
    return subprocess.run(
        [sys.executable, "-c", script, *words], capture_output=True, text=True, env=os.environ | homes
    )


def test_without_pyuvdata_the_library_works_and_the_command_says_what_to_install(tmp_path):
    (tmp_path / "vis.uvh5").touch()
    done = in_fresh_process(_WITHOUT_PYUVDATA, tmp_path)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "'.[redundant]'" in done.stderr


def test_no_network_even_for_a_date_beyond_astropys_tables(uv, tmp_path):
    uv.time_array += 30 * 365
    uv.telescope.name = "ALMA"  # a name in astropy's registry of sites
    uv.write_uvh5(tmp_path / "vis.uvh5", run_check=False)
    with h5py.File(tmp_path / "vis.uvh5", "r+") as file:
        del file["Header/lst_array"]
    done = in_fresh_process(_WITHOUT_NETWORK, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
