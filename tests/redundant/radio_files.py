"""A small simulated observation as pyuvdata holds it."""

from functools import cache

import numpy as np

from fringecal.polarimetry.jones import diagonal
from fringecal.study.radio.simulation import complex_noise, correlations, draw_jones, draw_sky, square_array

NUMBERS = np.array([40, 3, 17, 5, 120, 8, 61, 9, 10, 77, 2, 33])
CHANNELS = 1e8 + 1e6 * np.array([0, 1, 2, 5, 9, 10])
SECONDS, WIDTH = 10.0, 1e4  # both far below the spacing of the samples
ROWS, COLUMNS = [0, 1, 0, 1], [0, 1, 1, 0]  # of xx, yy, xy and yx


def simulated(pyuvdata, leakage=0.0, polarisations=(-5, -6, -7, -8), feeds=True):
    from astropy.coordinates import EarthLocation

    rng, groups, site = np.random.default_rng(1), square_array(12), EarthLocation.from_geodetic(21, -30, 1000)
    offsets = pyuvdata.utils.ECEF_from_ENU(groups.positions, center_loc=site) - [
        x.value for x in site.geocentric
    ]
    telescope = pyuvdata.Telescope.new(
        name="test array",
        instrument="test array",
        location=site,
        antenna_positions=dict(zip(NUMBERS.tolist(), offsets, strict=True)),
        mount_type="fixed",
        update_from_known=False,
        **(
            {"x_orientation": "east", "feeds": ["x", "y"] if polarisations[0] < -4 else ["r", "l"]}
            if feeds
            else {}
        ),
    )
    pairs = [
        *zip(NUMBERS[groups.antenna_i], NUMBERS[groups.antenna_j], strict=True),
        *zip(NUMBERS, NUMBERS, strict=True),
    ]
    uv = pyuvdata.UVData.new(
        freq_array=CHANNELS,
        polarization_array=np.array(polarisations),
        times=2458098.4 + np.array([0, 0.01]),
        telescope=telescope,
        antpairs=pairs,
        do_blt_outer=True,
        time_axis_faster_than_bls=False,
        integration_time=SECONDS,
        channel_width=WIDTH,
        update_telescope_from_known=False,
        empty=True,
    )
    jones = draw_jones((12,), leakage, rng)
    sky = draw_sky((2, len(CHANNELS), len(groups.vectors), 4), rng) * [1, 0.3, 0.3, 0.3]
    cross, power = correlations(groups, jones, sky), 2 * abs(diagonal(jones)) ** 2
    variance = power[groups.antenna_i, :, None] * power[groups.antenna_j, None, :] / (SECONDS * WIDTH)
    cross += np.sqrt(variance) * complex_noise(cross.shape, rng)
    autos = np.broadcast_to(power[..., None] * np.eye(2), (2, len(CHANNELS), 12, 2, 2))
    data = np.concatenate([cross, autos], axis=2)[..., ROWS, COLUMNS].swapaxes(1, 2)
    uv.data_array = data.reshape(-1, len(CHANNELS), 4)[..., : len(polarisations)].copy()
    return uv


made_once = cache(simulated)


def of(uv, number):
    return (uv.ant_1_array == number) | (uv.ant_2_array == number)


def spread(calibrated):
    """The most by which the baselines of one group scatter in the parallel hands. The noise is 0.006."""
    groups = square_array(12)
    pairs = NUMBERS[np.column_stack([groups.antenna_i, groups.antenna_j])]
    pairs[groups.reverse] = pairs[groups.reverse, ::-1]
    data = np.array([calibrated.get_data(*pair)[np.argsort(calibrated.get_times(*pair))] for pair in pairs])
    assert not calibrated.flag_array.any()
    return max(data[groups.group == group][..., :2].std(axis=0).max() for group in np.unique(groups.group))
