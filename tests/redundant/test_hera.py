"""A real HERA observation, against hera_cal's results on it."""

import numpy as np
import pandas as pd
import pytest

from fringecal.cli import main
from fringecal.files.radio.offline import offline_pyuvdata
from fringecal.files.radio.visibilities import read_visibilities
from fringecal.redundant import group_baselines, solve_jones

pytest.importorskip("pyuvdata")

NAME, BAND = "hera/zen.2458098.43124.downsample", slice(13, 116)


@pytest.fixture(scope="module")
def output(reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hera")
    words = [reference / f"{NAME}.uvh5", "--out", folder / "gains.calh5", "--summary", folder / "chi2.csv"]
    assert main(["redundant", *map(str, words)]) == 0
    with offline_pyuvdata() as pyuvdata:
        return pyuvdata.UVCal.from_file(folder / "gains.calh5"), pd.read_csv(folder / "chi2.csv")


def test_chi2_is_hera_cals(output, reference):
    gains, table = output
    medians = np.median(gains.total_quality_array[BAND], axis=(0, 1))
    assert medians == pytest.approx([2.798, 2.675], rel=1e-3)
    both = table.merge(pd.read_csv(reference / f"{NAME}.reference.csv"), on=["pol", "channel"]).query(
        "in_band == 1"
    )
    assert len(both) == 206 and (both.dof_x == 20).all() and (both.degeneracies == 4).all()
    assert np.allclose(both.chi2_per_dof_x, both.chi2_per_dof_y, rtol=1e-4)


def test_uvcalibrate_gives_the_same_chi2(output, reference):
    """With pyuvdata's own grouping, and the noise of the calibrated autocorrelations."""
    gains = output[0]
    with offline_pyuvdata() as pyuvdata:
        uv = pyuvdata.utils.uvcalibrate(
            pyuvdata.UVData.from_file(reference / f"{NAME}.uvh5"), gains, inplace=False
        )
        groups, _, lengths, backwards = uv.get_redundancies(tol=1, include_conjugates=True)
    groups = [members for members, length in zip(groups, lengths, strict=True) if length > 0]
    assert len(groups) == 17 and not uv.flag_array[:, BAND].any()
    chi2 = 0
    for members in groups:
        pairs = [uv.baseline_to_antnums(b)[:: -1 if b in backwards else 1] for b in members]
        data = np.array([uv.get_data(i, j)[:, BAND, :2] for i, j in pairs])
        power = np.array([abs(uv.get_data(i, i) * uv.get_data(j, j))[:, BAND, :2] for i, j in pairs])
        weight = uv.integration_time[0] * uv.channel_width[0] / power
        chi2 += (weight * abs(data - np.average(data, axis=0, weights=weight)) ** 2).sum(axis=0)
    assert np.allclose(chi2.swapaxes(0, 1) / 20, gains.total_quality_array[BAND], rtol=1e-4)


def test_calfits_calibrates_as_calh5_does(output, reference, tmp_path, pyuvdata):
    assert main(["redundant", str(reference / f"{NAME}.uvh5"), "--out", str(tmp_path / "g.calfits")]) == 0
    uv = pyuvdata.UVData.from_file(reference / f"{NAME}.uvh5")
    first, second = (
        pyuvdata.utils.uvcalibrate(uv, gains, inplace=False)
        for gains in (output[0], pyuvdata.UVCal.from_file(tmp_path / "g.calfits"))
    )
    assert np.array_equal(first.data_array, second.data_array)
    assert np.array_equal(first.flag_array, second.flag_array) and "WARNING" not in output[0].history


def test_the_ends_of_the_band_are_flagged_and_no_antenna_is(output):
    """Channels 0 to 2 hold zeros, channel 3 is not redundant, and the last ones see no sky."""
    flags = output[0].flag_array
    assert flags[:, [0, 1, 2, 3, 126, 127]].all() and not flags[:, BAND].any()


def test_the_gains_do_not_jump(output):
    band = output[0].gain_array[:, BAND]
    steps = band[:, 1:] * band[:, :-1].conj()
    kinks = np.angle(steps * steps.sum(axis=(1, 2), keepdims=True).conj())
    assert np.quantile(abs(kinks), 0.99) < 0.4 and abs(kinks).max() < np.pi / 2


def test_the_jones_fit_converges_below_the_diagonal_one(reference):
    observation = read_visibilities(reference / f"{NAME}.uvh5")[0]
    groups, pols = group_baselines(observation.positions, observation.pairs), ("ee", "en", "ne", "nn")
    data, variance = (
        np.stack([get(pol)[:, BAND][:, ::6] for pol in pols], axis=-1).reshape(3, -1, 45, 2, 2)
        for get in (observation.cross.get, observation.variance)
    )
    full, diagonal = (solve_jones(groups, data, variance, leakage=leakage) for leakage in (True, False))
    assert full.converged.all() and diagonal.converged.all() and (full.degeneracies == 10).all()
    assert (full.chi2 < diagonal.chi2).all()
