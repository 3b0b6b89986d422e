"""How the solver sees data, stored or not: only as projections on a model that it supplies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fringecal.arrays import Complex, Index, Mask, Real
from fringecal.instrument.measurement import Factors, Setup

Schedule = NDArray[Any]  # boolean where it only selects, and otherwise real


class Block(NamedTuple):
    """The data of a few baselines (i, j), i < j.

    fringe: (plane, baseline, pointing, channel, detector), always finite. weight: 1/σ², or zero for a datum
    that is not used; it broadcasts to the same shape. glitches: what a robust loss left out, if any.
    """

    i: Index
    j: Index
    fringe: Real
    weight: Real
    glitches: Mask | None = None


@dataclass(frozen=True)
class Weights:
    """The weight of a datum is measured[i, j, p] × channel[c] × √(detector[η, i, q] detector[η, j, q]).

    measured: (horn, horn, pointing), symmetric and zero where i = j.
    detector: (plane, horn, detector), zero for an α that no datum sees; None stands for ones.
    blocks: for stored data, a pass over their true weights. is_exact: whether the product gives those.
    count: the number of data, where the product does not give it.
    """

    measured: Schedule
    channel: Real
    detector: Real | None = None
    blocks: Callable[[], Iterator[Block]] | None = None
    is_exact: bool = True
    count: int | None = None

    @cached_property
    def visits(self) -> int:
        """How many pairs of a baseline and a pointing were measured."""
        return int(np.count_nonzero(self.measured)) // 2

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
        return np.asarray(self.measured.any(axis=(0, 1)))

    def seen_alpha(self, n_q: int) -> Mask:
        return np.ones((2, len(self.measured), n_q), bool) if self.detector is None else self.detector > 0

    def data_count(self, n_q: int) -> int:
        return self.visits * 2 * len(self.channel) * n_q if self.count is None else self.count

    def weighted(self, model: Factors) -> Factors:
        """Factors whose α carries the detectors' weights. A relative change of α is the same for both."""
        if self.detector is None:
            return model
        return Factors(model.alpha * self.detector**0.25, model.beta, model.m)


def on_pairs(n_h: int, i: Index, j: Index, measured: Schedule) -> Schedule:
    """`Weights.measured` from a schedule (baseline, pointing), stored once if all pointings share it."""
    distinct = measured[:, :1] if (measured == measured[:, :1]).all() else measured
    pairs: Schedule = np.zeros((n_h, n_h, distinct.shape[1]), measured.dtype)
    pairs[i, j] = pairs[j, i] = distinct
    return np.broadcast_to(pairs, (n_h, n_h, measured.shape[1]))


class Match(NamedTuple):
    """Σ_qc of weight × datum × U m, weight × |U m|² and weight × (U m)²: each (plane, baseline, pointing)."""

    y: Complex
    plain: Real
    twice: Complex


class Data(Protocol):
    @property
    def setup(self) -> Setup: ...

    @property
    def weights(self) -> Weights: ...

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """χ², and the slopes of −χ²/2.

        That changes by Re Σ (slopes.alpha δα/α + slopes.beta δβ/β + slopes.m δm), where each matrix of
        slopes.m is Hermitian.
        """

    def correlate(self, model: Factors, i: Index, j: Index) -> Match:
        """On the baselines (i, j), i < j."""
