"""What a kind of unknown must say of itself. docs/code.md shows how to add one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fringecal.arrays import Array, Mask, Real
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.optics import Instrument
from fringecal.unknowns.anchors import Anchors

if TYPE_CHECKING:
    from fringecal.unknowns.layout import Unknowns
    from fringecal.unknowns.model import Model

Values = Mapping[str, Array]  # by the names of kinds
Parts = Mapping[str, Any]  # the same, with anything that broadcasts to each kind's shape

TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])  # dR/dθ at θ = 0


class Symmetry(ABC):
    """Null directions: changes that no datum sees, and the convention that picks one point along them.

    moves: the kinds that change. A prior on any of them breaks the symmetry, and it is then left alone.
    broken_by: kinds that break it by being fitted. count: how many real directions it has.
    """

    convention: str
    moves: tuple[str, ...]
    broken_by: tuple[str, ...] = ()
    count = 1

    def holds(self, unknowns: "Unknowns") -> bool:
        return True

    @abstractmethod
    def directions(self, model: "Model") -> list[Parts]:
        """Each as a step. α may change by horn and plane, but not by detector."""

    @abstractmethod
    def conditions(self, model: "Model", anchors: Anchors) -> list[Parts]:
        """As many gradients, of what the convention holds at zero. They may not involve α."""

    @abstractmethod
    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        """The values that must change to keep the convention, with the same fringes.

        The conventions of the kinds that come earlier hold already, and must still hold afterwards.
        """


class Kind(ABC):
    """name, dims, unit: of its array of values, as the solution file has them.

    acts_on: the factor that it changes; see `slope`.
    is_relative: whether a step, and so a prior's width, is a change of the logarithm of a positive value.
    is_on_sky: whether it belongs to the instrument, and so stays when the calibration is over.
    reach: the largest `offset` that any instrument can have. A step beyond it is refused.
    """

    name: str
    dims: tuple[str, ...]
    unit = "1"
    acts_on: Literal["alpha", "beta", "rows", "coherence", "readings", "optics"]
    is_relative = False
    is_on_sky = True
    symmetries: tuple[Symmetry, ...] = ()
    reach: float = math.inf

    @property
    def owner(self) -> tuple[str, ...]:
        """The leading `dims` that say which fringes a number acts on. With none, it acts on all."""
        return tuple(dim for dim in self.dims if dim in ("plane", "horn", "detector", "pointing"))

    @abstractmethod
    def nominal(self, given: Setup) -> Array:
        """Its value where nothing is wrong, which is the centre of its prior. It may be complex."""

    @abstractmethod
    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        """Its effect: what the measurement equation is given, with this value in place of the nominal."""

    @abstractmethod
    def slope(self, model: "Model") -> Array:
        """The derivative by each of the k real numbers that one owner has, for all owners at once.

        beta: of ln β, broadcasting to (plane, horn, k, pointing). For any owner.
        rows: of each horn's row of J_horn, (plane, horn, k, 2). Owned by horns.
        coherence: of W_c, (k, channel, 2, 2). With no owner.
        optics: see each of the two kinds, which `fringecal.solver.optics` alone can fit.
        """

    def hessian(self, model: "Model", by_coherence: Array) -> Real | None:
        """The second derivative of Re Σ by_coherence × W by its numbers, if that can outweigh its prior."""
        return None

    def fitted(self, nominal: Array) -> Mask:
        """The entries that a fit changes, which are the same number for each owner."""
        return np.ones(nominal.shape, bool)

    def moved(self, value: Array, step: Array) -> Array:
        return value * np.exp(step.clip(-30, 30)) if self.is_relative else value + step

    def offset(self, value: Array, nominal: Array) -> Array:
        """The step from the nominal value."""
        return np.log(value / nominal) if self.is_relative else value - nominal


class Parameter(Kind):
    """One of the unknowns of Eq. 36, which are the fields of `Parameters`."""

    def nominal(self, given: Setup) -> Array:
        return getattr(given.nominal(), self.name)

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return setup, replace(parameters, **{self.name: value})


class BeamPair(Kind):
    """Two numbers for each horn, or two for all, that add to the field `adds_to` of `Instrument`."""

    adds_to: str
    acts_on = "beta"

    def nominal(self, given: Setup) -> Array:
        return np.zeros(given.instrument.horn_position.shape[-len(self.dims) :])

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        before = getattr(setup.instrument, self.adds_to)
        total: Any = np.atleast_2d(value) + (0 if before is None else before)
        return replace(setup, instrument=replace(setup.instrument, **{self.adds_to: total})), parameters


class OfReadings(Kind):
    """One that no fringe shows. It changes no factor, and `fringecal.kernels.response` applies it."""

    acts_on, is_on_sky = "readings", False

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return setup, parameters

    def slope(self, model: "Model") -> Array:
        raise TypeError(f"{self.name} changes no factor")
