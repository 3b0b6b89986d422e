"""The reference files that each stand for a kind of fault in radio data."""

import numpy as np
import pytest

from fringecal.cli import main
from fringecal.files.radio.visibilities import read_visibilities
from fringecal.redundant import group_baselines


@pytest.fixture
def folder(reference):
    return reference / "faults/radio"


@pytest.fixture
def gains_of(folder, pyuvdata, tmp_path):
    def command(name, *options, status=0):
        out = tmp_path / "g.calh5"
        assert main(["redundant", str(folder / f"{name}.uvh5"), "--out", str(out), *options]) == status
        return pyuvdata.UVCal.from_file(out) if status < 2 else None

    return command


@pytest.mark.parametrize(
    ("name", "antennas", "times"),
    [
        ("partly_redundant", 19, 1),
        ("time_jitter", 16, 1),
        ("unused_antenna_unplaced", 16, 2),
        ("two_centres_by_baseline", 19, 2),
        ("bitshuffle", 19, 2),
    ],
)
def test_the_fit_reaches_the_noise(name, antennas, times, gains_of):
    if name == "bitshuffle":
        pytest.importorskip("hdf5plugin")
    gains = gains_of(name)
    assert not gains.flag_array[:antennas].any() and gains.flag_array[antennas:].all()
    assert gains.Ntimes == times and "WARNING" not in gains.history
    assert np.median(gains.total_quality_array) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("wrong_positions", 1, "check the antenna positions"),
        ("averaged_by_baseline", 2, "averaged by baseline"),
        ("pol_convention_set", 0, "set it to None to apply these"),
        ("no_feed_orientation", 0, "x is taken as east"),
    ],
)
def test_the_command_names_the_cause(name, status, message, gains_of, capsys):
    gains = gains_of(name, status=status)
    assert message in "".join(capsys.readouterr()) and (status == 2 or message in gains.history)


def test_an_option_sets_the_orientation(gains_of):
    gains = gains_of("no_feed_orientation", "--x-orientation", "north")
    assert gains.telescope.get_x_orientation_from_feeds() == "north"


def test_descending_times_are_calibrated_to_the_noise(gains_of, folder, pyuvdata):
    path = folder / "times_descending.uvh5"
    uv = pyuvdata.utils.uvcalibrate(pyuvdata.UVData.from_file(path), gains_of(path.stem), inplace=False)
    observation = read_visibilities(path)[0]
    groups = group_baselines(observation.positions, observation.pairs)
    pairs = observation.antenna_numbers[observation.pairs]
    pairs[groups.reverse] = pairs[groups.reverse, ::-1]
    data = np.array([uv.get_data(*pair) for pair in pairs])
    variance = np.mean([abs(uv.get_data(i, i) * uv.get_data(j, j)) for i, j in pairs])
    variance /= uv.integration_time[0] * uv.channel_width[0]
    assert max(data[groups.group == k].var(axis=0).mean() for k in np.unique(groups.group)) < variance


def test_steady_antennas_stay_when_two_flip(gains_of):
    gains = gains_of("two_antennas_flip").gain_array
    jumps = np.sort(abs(np.angle(gains / gains[:, :, :1])).max(axis=(1, 2, 3)))
    assert jumps[:17].max() < 0.02 and jumps[17:].min() > 3.1
