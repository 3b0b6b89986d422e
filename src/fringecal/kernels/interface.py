"""How the solver sees data, stored or not: only as projections on a model that it supplies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real
from fringecal.instrument.measurement import Factors, Setup


@dataclass(frozen=True)
class Weights:
    """The weight of a datum is measured[i, j, p] × channel[c].

    measured: (horn, horn, pointing), symmetric, and false where i = j. channel: 1/σ².
    """

    measured: Mask
    channel: Real

    @cached_property
    def visits(self) -> int:
        """How many pairs of a baseline and a pointing were measured."""
        return int(np.count_nonzero(self.measured)) // 2

    @property
    def fraction(self) -> float:
        n_h, _, n_p = self.measured.shape
        return self.visits / (n_p * n_h * (n_h - 1) // 2)

    def data_count(self, n_q: int) -> int:
        return self.visits * 2 * len(self.channel) * n_q


def on_pairs(n_h: int, i: Index, j: Index, measured: Mask) -> Mask:
    """`Weights.measured` from a schedule (baseline, pointing), stored once if all pointings share it."""
    distinct = measured[:, :1] if (measured == measured[:, :1]).all() else measured
    pairs = np.zeros((n_h, n_h, distinct.shape[1]), bool)
    pairs[i, j] = pairs[j, i] = distinct
    return np.broadcast_to(pairs, (n_h, n_h, measured.shape[1]))


class Data(Protocol):
    setup: Setup
    weights: Weights

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """χ², and the slopes of −χ²/2.

        That changes by Re Σ (slopes.alpha δα/α + slopes.beta δβ/β + slopes.m δm), where each matrix of
        slopes.m is Hermitian.
        """

    def correlate(self, model: Factors, i: Index, j: Index) -> Complex:
        """Σ_qc weight × datum × U_q m_c on the baselines (i, j), i < j: (plane, baseline, pointing)."""
