"""A few baselines' data at a time, and the sums that every pass over them uses."""

from typing import NamedTuple

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real, as_complex


class Block(NamedTuple):
    """The data of a few baselines (i, j), i < j.

    fringe: (plane, baseline, pointing, channel, detector), always finite, with the planes of
    `Weights.planes`.
    weight: 1/σ², or zero for a datum that is not used; it broadcasts to the same shape.
    glitches: what a robust loss left out, if any.
    """

    i: Index
    j: Index
    fringe: Real
    weight: Real
    glitches: Mask | None = None


def over_detectors(values: Real, factor: Complex | Real) -> Complex:
    """Σ_q values × factor[plane, baseline, q], for values shaped like a block's: (plane, baseline, p, c)."""
    flat = np.ascontiguousarray(values).reshape(*values.shape[:2], -1, values.shape[-1])
    return as_complex(flat @ np.stack([factor.real, factor.imag], axis=-1)).reshape(values.shape[:-1])


def sum_over(values: Real | Mask, shape: tuple[int, ...], axes: tuple[int, ...]) -> Real:
    """The sum of `values` broadcast to `shape`, without the work of the axes that it only repeats along."""
    repeats = np.prod([shape[axis] // values.shape[axis] for axis in axes])
    kept = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    return np.broadcast_to(values.sum(axis=axes, dtype=float) * repeats, kept)
