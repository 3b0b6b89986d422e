"""What the residuals say of the data: the noise where it is not given, and which data are glitches.

Both take one level for each detector and plane, times one for each channel.
"""

import numpy as np

from fringecal.arrays import Real, ratio
from fringecal.data.residual_sums import CHI2, COUNT, Tally
from fringecal.data.stored import StoredData
from fringecal.instrument.measurement import Factors, predicted

GLITCH_SIGMAS = 5.0
GEOMETRIC_MEAN = 0.5298  # of |z| for a standard normal z: exp(−(γ + ln 2)/2)
_ROUNDS = 10


def noise_factor(tally: Tally, dof: int) -> Real:
    """The most likely σ over the one in use, given what the fit absorbs: (plane, channel, detector)."""
    count = tally.by_output[COUNT]
    return np.sqrt(variance_factor(count, tally.by_output[CHI2] * count.sum() / dof))


def variance_factor(count: Real, chi2: Real) -> Real:
    """χ² per datum as a level for each detector times one for each channel, and 1 where there are no data."""
    channel = np.ones((count.shape[1], 1))
    for _ in range(_ROUNDS):
        detector = ratio(ratio(chi2, channel).sum(axis=1, keepdims=True), count.sum(axis=1, keepdims=True))
        channel = ratio(ratio(chi2, detector).sum(axis=(0, 2)), count.sum(axis=(0, 2)))[:, None]
    return np.where(count > 0, detector * channel, 1)


def robust_scatter(data: StoredData, model: Factors | None) -> Real:
    """The scatter of residual/σ, or with no model of fringe/σ: (plane, channel, detector).

    It comes from the geometric mean, which glitches hardly move.
    """
    logarithm, count = np.zeros((2, 2, *data.observation.fringe.shape[3:]))
    for i, j, fringe, weight, _ in data.blocks():
        apart = (
            fringe if model is None else fringe - predicted(*model.of_planes(data.planes).on_baselines(i, j))
        )
        square = np.square(apart, dtype=float) * weight
        used = square > 0
        count[data.planes] += used.sum(axis=(1, 2))
        logarithm[data.planes] += np.log(square, out=square, where=used).sum(axis=(1, 2)) / 2
    if model is None:  # the signal's channels need not have the same proportions in both planes
        return np.exp(ratio(logarithm, count)) * (count > 0) / GEOMETRIC_MEAN
    channel = np.zeros((count.shape[1], 1))
    for _ in range(_ROUNDS):
        detector = ratio((logarithm - count * channel).sum(axis=1), count.sum(axis=1))[:, None]
        channel = ratio((logarithm - count * detector).sum(axis=(0, 2)), count.sum(axis=(0, 2)))[:, None]
    return np.exp(detector + channel) / GEOMETRIC_MEAN
