"""The weights of readings, with all else that their Fisher matrix needs beside a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Complex, Mask, Real, shares
from fringecal.instrument.combining import SmearingModes
from fringecal.instrument.readings import Patterns
from fringecal.kernels.disk_backed import DiskBackedArray

_LARGE = 30_000_000  # data × horns, from which the matrix products take most of a pass
_FOR_SLOPES, _FITTED = 0.005, 0.001  # shares of the power, the most that fewer modes may leave out
_HARMLESS = 0.05  # such a share times the patterns' `coherence`; with 0.2, steps overshoot by a half


def left_by_slopes(patterns: Patterns) -> float:
    """The share of the power that the modes of the Fisher matrix may leave out."""
    return min(_FOR_SLOPES, _HARMLESS / patterns.coherence)


def left_by_fit(patterns: Patterns) -> float:
    """The share that a start leaves out, and that many readings hold at an earlier model."""
    return min(_FITTED, left_by_slopes(patterns))


class _Coverage(NamedTuple):
    alpha: Mask
    pointings: Mask
    data: int
    total: Real


@dataclass(frozen=True, eq=False)
class ReadingWeights:
    """patterns: in the order of their pointings. weight: 1/σ², for the `planes` that have any data.

    jitter: the prior of the source's relative power in one reading. brightest: (plane, detector), P_max.
    smearing: the modes that are fitted. is_signed: whether a channel takes one power from another.
    signal: the sum of (datum/σ)².
    """

    patterns: Patterns
    weight: DiskBackedArray
    planes: slice
    jitter: float
    brightest: Real
    smearing: SmearingModes
    n_p: int
    is_signed: bool
    signal: float

    is_exact = True  # see `Weights`; these are never replaced by a product

    @cached_property
    def _coverage(self) -> _Coverage:
        _, _, n_q = self.weight.shape
        alpha, pointings = (
            np.zeros((2, self.patterns.horn_open.shape[1], n_q), bool),
            np.zeros(self.n_p, bool),
        )
        count, total = 0, np.zeros(self.weight.shape[1:])
        for run in self.weight.runs:
            used = (weight := self.weight[run]) > 0
            alpha[self.planes] |= self.patterns.horn_open[run].T.astype("f4") @ used.astype("f4") > 0
            pointings[self.patterns.pointing[run][used.any(axis=(0, 2))]] = True
            count, total = count + int(np.count_nonzero(used)), total + weight.sum(axis=1)
        return _Coverage(alpha, pointings, count, total)

    def seen_alpha(self, n_q: int) -> Mask:
        return self._coverage.alpha

    @property
    def seen_pointings(self) -> Mask:
        return self._coverage.pointings

    def data_count(self, n_q: int = 0) -> int:
        return self._coverage.data

    @property
    def totals(self) -> Real:
        """Each detector's summed weight: (plane, detector)."""
        return self._coverage.total

    @property
    def is_large(self) -> bool:
        count, planes, n_q = self.weight.shape
        return count * planes * n_q * self.patterns.horn_open.shape[1] > _LARGE

    @property
    def is_whole(self) -> bool:
        """Whether both modes of the polarisation are fitted."""
        return self.is_signed or not self.is_large

    @property
    def quick(self) -> type:
        """The precision of slopes. Single leaves 1e-14 of `signal`, which must not outweigh a prior."""
        return np.complex64 if self.is_large and self.signal < 1e16 else np.complex128


def mean_rows(rows: Complex, weights: ReadingWeights) -> Complex:
    """From each port's row of J_horn, or its change, to each plane's mean over the α that have data."""
    return (shares(weights.seen_alpha(0).sum(axis=2, keepdims=True), 1) * rows).sum(axis=1)
