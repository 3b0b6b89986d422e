"""How the solver sees data of any kind, stored or not: only as projections on a model that it supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

from fringecal.arrays import Complex, Index, Mask, Real
from fringecal.instrument.measurement import Factors, Setup
from fringecal.kernels.derivatives import Effects
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.kernels.weights import Weights
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

Retraction = Callable[[Model, Step], Model]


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
    """All that a descent asks of its data, and how they stand with their weights."""

    @property
    def setup(self) -> Setup: ...

    @property
    def weights(self) -> Weights | ReadingWeights:
        """For the linear solvers of this kind of data. Others ask only what they cover."""

    @property
    def noise(self) -> Noise | None:
        """None if σ is given."""

    @property
    def dark(self) -> Mask | None:
        """(pointing,), true for those that are left out for want of a source."""

    @property
    def is_robust(self) -> bool:
        """Whether glitches are left out."""

    @property
    def is_provisional(self) -> bool:
        """Whether the weights depend on a fit."""

    @property
    def holds_optics(self) -> bool:
        """Whether part of χ² is that of an earlier model."""

    @property
    def is_large(self) -> bool:
        """Whether a pass is so costly that a descent should stop within about 1 in χ² of the minimum."""

    @property
    def is_separable(self) -> bool:
        """Whether χ² eliminates parameters of its own, so that normal equations hold for one model only."""

    def evaluate(self, model: Model) -> tuple[float, Factors | Effects]:
        """χ², and the slopes of −χ²/2, which `Model.pull_back` turns into its gradient."""

    def retraction(self, model: Model) -> Retraction:
        """How a step moves a model near this one. To first order it is `Model.moved`."""


class FringeData(Data, Protocol):
    @property
    def weights(self) -> Weights: ...

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """See `Fringes.compare`."""

    def correlate(self, model: Factors, i: Index, j: Index) -> Match:
        """On the baselines (i, j), i < j."""


class Fringes(ABC):
    """What all fringes share of `Data`. Unless a subclass says otherwise, their weights are final."""

    is_large = False
    is_separable = False

    @property
    def is_robust(self) -> bool:
        return False

    @property
    def is_provisional(self) -> bool:
        return False

    @property
    def holds_optics(self) -> bool:
        return False

    @abstractmethod
    def compare(self, model: Factors) -> tuple[float, Factors]:
        """χ², and the slopes of −χ²/2.

        That changes by Re Σ (slopes.alpha δα/α + slopes.beta δβ/β + slopes.m δm), where each matrix of
        slopes.m is Hermitian.
        """

    def evaluate(self, model: Model) -> tuple[float, Factors]:
        return self.compare(model.factors)

    def retraction(self, model: Model) -> Retraction:
        return Model.moved
