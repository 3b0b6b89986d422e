"""The weights of the data, in the form that keeps the sums over them apart."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fringecal.arrays import Index, Mask, Real
from fringecal.errors import InputError
from fringecal.instrument.measurement import Factors
from fringecal.kernels.blocks import Block

Schedule = NDArray[Any]  # boolean where it only selects, and otherwise real

_FAIR = 0.12  # the rms share by which the weight of a horn at a pointing may differ from its mean


@dataclass(frozen=True)
class Weights:
    """The weight of a datum is measured[i, j, p] × channel[c] × √(detector[η, i, q] detector[η, j, q]).

    measured: (horn, horn, pointing), symmetric and zero where i = j.
    detector: (plane, horn, detector), zero for an α that no datum sees; None stands for ones.
    blocks: for stored data, a pass over their true weights. is_exact: whether the product gives those.
    count: the number of data, where the product does not give it. planes: those that have any data.
    """

    measured: Schedule
    channel: Real
    detector: Real | None = None
    blocks: Callable[[], Iterator[Block]] | None = None
    is_exact: bool = True
    count: int | None = None
    planes: slice = field(default_factory=lambda: slice(0, 2))

    @property
    def _distinct(self) -> Schedule:
        """`measured`, with one pointing standing for all if they share it."""
        return self.measured if self.measured.strides[-1] else self.measured[..., :1]

    @cached_property
    def visits(self) -> int:
        """How many pairs of a baseline and a pointing were measured."""
        return int(np.count_nonzero(self._distinct)) * (self.measured.size // self._distinct.size) // 2

    @property
    def fraction(self) -> float:
        n_h, _, n_p = self.measured.shape
        return self.visits / (n_p * n_h * (n_h - 1) // 2)

    @property
    def is_uniform(self) -> bool:
        """Whether all baselines and pointings weigh the same."""
        return self.measured.dtype == bool and self.fraction == 1

    @cached_property
    def seen_pointings(self) -> Mask:
        return np.resize(self._distinct.any(axis=(0, 1)), self.measured.shape[-1])

    @cached_property
    def averaged(self) -> "Weights | None":
        """With each baseline's mean weight at every pointing, which makes each sum one matrix product.

        None if they are that already, or if some pointings are no fair sample of the baselines.
        """
        if not self.measured.strides[-1] or self.is_uniform:
            return None
        by_horn = self.measured.sum(axis=1, dtype=np.float32)
        mean = by_horn.mean(axis=1, keepdims=True)
        if not (((by_horn - mean) ** 2).sum(axis=0) < _FAIR**2 * (mean**2).sum()).all():
            return None
        by_pair = self.measured.mean(axis=2, keepdims=True)
        return replace(self, measured=np.broadcast_to(by_pair, self.measured.shape))

    def seen_alpha(self, n_q: int) -> Mask:
        return np.ones((2, len(self.measured), n_q), bool) if self.detector is None else self.detector > 0

    def data_count(self, n_q: int) -> int:
        return self.visits * 2 * len(self.channel) * n_q if self.count is None else self.count

    def weighted(self, model: Factors) -> Factors:
        """Factors whose α carries the detectors' weights. A relative change of α is the same for both."""
        if self.detector is None:
            return model
        return Factors(model.alpha * self.detector**0.25, model.beta, model.m, model.roll)


def on_pairs(n_h: int, i: Index, j: Index, measured: Schedule) -> Schedule:
    """`Weights.measured` from a schedule (baseline, pointing), stored once if all pointings share it."""
    distinct = measured[:, :1] if (measured == measured[:, :1]).all() else measured
    pairs: Schedule = np.zeros((n_h, n_h, distinct.shape[1]), measured.dtype)
    pairs[i, j] = pairs[j, i] = distinct
    return np.broadcast_to(pairs, (n_h, n_h, measured.shape[1]))


def inverse_variance(sigma: Real, data: Real, name: str) -> Real:
    """1/σ². A datum whose σ is NaN or infinite counts as not measured, and so does a zero whose σ is zero."""
    if not (usable := sigma > 0).all():
        if (sigma < 0).any():
            raise InputError(f"sigma holds the negative value {np.nanmin(sigma):g}, but it must be positive")
        if (sigma == 0).any() and ((sigma == 0) & (abs(data) > 0)).any():
            raise InputError(f"sigma is zero for a measured {name}, but it must be positive")
        sigma = np.where(usable, sigma, np.inf)
    if float(sigma.min()) < 1e-100:
        raise InputError(f"sigma is as small as {sigma.min():g}, below the limit of 1e-100; use another unit")
    return 1 / np.square(sigma, dtype=float)
