"""Keeping the steady antennas steady when the phases of a few others jump."""

import numpy as np

from fringecal.arrays import Complex, Real

# A phase has its full say within this many radians of the reference, or this many times the distance of
# the feeds that are steady if that is more. At twice as far it has none.
_NEAR, _CONTRAST = 0.1, 6.0
_STEADY = 0.7  # the share of the feeds that are taken to be steady
_MEDIAN_STEPS, _FINAL_STEPS = 15, 5
_SMALL_ANGLE, _RIDGE = 0.01, 1e-9


def without_pull_of_jumps(ratio: Complex, basis: Real) -> Complex:
    """The degenerate phase factors that bring most of `ratio` (sample, feed) to zero phase.

    ratio: gains over their reference, already aligned by least squares, which spreads one feed's jump over
    all. A fit of least absolute values finds the feeds that jumped, and least squares finishes without them.
    basis: (feed, direction), the degenerate phases.
    """
    factors = np.ones_like(ratio)
    rows = np.flatnonzero(abs(np.angle(ratio)).max(axis=1) > _NEAR)
    angles, shift = np.angle(ratio[rows]), np.zeros(ratio[rows].shape)
    for step in range(_MEDIAN_STEPS + _FINAL_STEPS if len(rows) else 0):
        distance = abs(angles - shift)
        if step < _MEDIAN_STEPS:
            weight = 1 / np.maximum(distance, _SMALL_ANGLE)
        else:
            near = np.maximum(_NEAR, _CONTRAST * np.quantile(distance, _STEADY, axis=1, keepdims=True))
            weight = np.clip(2 - distance / near, _RIDGE, 1)
        weighted = basis.T * weight[:, None]
        shift = np.linalg.solve(weighted @ basis, weighted @ angles[..., None])[..., 0] @ basis.T
    factors[rows] = np.exp(-1j * shift)
    return factors
