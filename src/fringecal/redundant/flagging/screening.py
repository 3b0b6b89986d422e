"""Which data can be used, and which antennas would spoil the others."""

import numpy as np

from fringecal.arrays import Complex, Mask, Real, blocks
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.linear.equations import incidence, sum_rows

# The mean of |V|²/σ² over n baselines of noise is 1 ± 1/√n. An antenna is dead if it lies within this many
# standard deviations of 1, while the array's median antenna lies _CONTRAST times as far off.
_SILENT, _CONTRAST = 4.0, 10.0
_LEAST_SCATTER = 0.05  # σ is itself no better known, however many samples there are


def usable_baselines(data: Complex, variance: Real) -> Mask:
    """(sample, baseline): all products are finite and not exactly zero, and have a positive variance."""
    usable = np.empty(data.shape[:2], bool)
    for rows in blocks(len(data), data[0].size):
        values, noise = data[rows], variance[rows]
        usable[rows] = (np.isfinite(values) & (values != 0) & (noise > 0) & (noise < np.inf)).all(axis=2)
    return usable


def median(values: Real, axis: int) -> Real:
    """Of the finite values, and NaN without a warning where there are none."""
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis=axis), np.nan)


def _silent(excess: Real, scatter: Real) -> Mask:
    """excess: (..., antenna, hand), the mean of |V|²/σ² less 1."""
    typical = median(excess, axis=-2)[..., None, :]
    silent = (excess < _SILENT * scatter) & (typical > _CONTRAST * _SILENT * scatter)
    return np.asarray(silent.any(axis=-1))


def dead_antennas(array: Groups, data: Complex, variance: Real, usable: Mask, hands: list[int]) -> Mask:
    """(sample, antenna): those that see only noise, in one sample or in most, while the array sees the sky.

    hands: the products in which every live antenna sees the sky.
    """
    antennas = len(array.positions)
    ends = incidence(array.antenna_i, antennas) + incidence(array.antenna_j, antennas)
    excess, counts = np.empty((len(data), antennas, len(hands))), np.empty((len(data), antennas, 1))
    for rows in blocks(len(data), data[0].size):
        counts[rows, :, 0] = sum_rows(ends, usable[rows].astype(float))
        for k, hand in enumerate(hands):
            power = np.where(usable[rows], abs(data[rows, :, hand]) ** 2 / variance[rows, :, hand], 0)
            excess[rows, :, k] = sum_rows(ends, power) / counts[rows, :, 0] - 1
    throughout = _silent(median(excess, axis=0), np.maximum(counts.sum(axis=0) ** -0.5, _LEAST_SCATTER))
    return _silent(excess, np.maximum(counts**-0.5, _LEAST_SCATTER)) | (throughout & (counts[..., 0] > 0))
