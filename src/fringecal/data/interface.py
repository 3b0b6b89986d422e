"""How the solver sees data, stored or not: only as projections on a model that it supplies."""

from typing import NamedTuple, Protocol

from fringecal.arrays import Complex, Index, Real
from fringecal.instrument.measurement import Factors, Setup
from fringecal.kernels.weights import Weights


class Match(NamedTuple):
    """Σ_qc of weight × datum × U m, weight × |U m|² and weight × (U m)²: each (plane, baseline, pointing)."""

    y: Complex
    plain: Real
    twice: Complex


class Noise(NamedTuple):
    """An estimate of a datum's σ, and the least that it may become: each (plane, channel, detector)."""

    level: Real
    floor: Real


class Data(Protocol):
    @property
    def setup(self) -> Setup: ...

    @property
    def weights(self) -> Weights: ...

    @property
    def noise(self) -> Noise | None:
        """None if σ is given."""

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """χ², and the slopes of −χ²/2.

        That changes by Re Σ (slopes.alpha δα/α + slopes.beta δβ/β + slopes.m δm), where each matrix of
        slopes.m is Hermitian.
        """

    def correlate(self, model: Factors, i: Index, j: Index) -> Match:
        """On the baselines (i, j), i < j."""
