"""What the stages of a fit need beyond `Data`, and each kind of data does in its own way.

`fringecal.solver.strategies` has one for fringes and one for readings. One object serves one fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from fringecal.arrays import Complex, Mask, Real
from fringecal.config import SolverConfig
from fringecal.data.interface import Data
from fringecal.data.residual_sums import Tally
from fringecal.kernels.weights import Weights
from fringecal.progress import Progress
from fringecal.solver.covariance import Covariance
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.linear.choice import LinearSolver
from fringecal.solver.start.gains import Gains
from fringecal.solver.start.nominal import Start
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

D = TypeVar("D", bound=Data)


class RoundTolerances(NamedTuple):
    """In χ². first: the first descent ends after a whole step that gains less than this.

    unmoved: if a descent gains less than this, the weights are as good as those of its end.
    """

    first: float
    unmoved: float


class FinalWeights(NamedTuple):
    """The fields of `Solution` with these names."""

    weights: Weights | None = None
    brightest: Real | None = None
    jitter: float | None = None


class Strategy(ABC, Generic[D]):
    """has_rough_weights: whether `first_weights` are only good for getting near the minimum.

    follows_any_order: whether α can follow detectors in any order, so that only a reversal shows.
    noise_model: in words, how an estimated noise varies.
    """

    has_rough_weights: bool
    follows_any_order: bool
    noise_model: str

    def __init__(self, options: SolverConfig, progress: Progress) -> None:
        self.options, self.progress = options, progress

    # The start

    @abstractmethod
    def start(self, data: D, unknowns: Unknowns, is_raw: bool) -> Start[D]:
        """A model from which a descent is safe. is_raw: the data's unit, gains and faults are to be found."""

    def near_deepest_plate(self, data: D, model: Model, rough_fit: Callable[[], Descent]) -> tuple[D, Model]:
        """Where the plate has several minima, a better start if one can be had cheaply."""
        return data, model

    # The descent

    @abstractmethod
    def linear_solvers(self, data: D, unknowns: Unknowns) -> list[LinearSolver]:
        """The one to use, and perhaps a costlier one for if it makes slow progress."""

    @abstractmethod
    def rescanned(self, data: D, model: Model) -> Model:
        """With each pointing in the fringe that suits a fitted model best."""

    @abstractmethod
    def other_plates(
        self, data: D, best: Descent, dof: int, descend: Callable[[Model], Descent] | None
    ) -> list[Descent]:
        """The plate's other minima, the deepest first. descend: a short descent, if one can be afforded."""

    # The weights

    @abstractmethod
    def round_tolerances(self, model: Model) -> RoundTolerances: ...

    def first_weights(self, data: D, model: Model) -> D:
        """For a fit of the optics, which has no `start`."""
        return data

    @abstractmethod
    def reweighed(
        self, data: D, model: Model, dof: Callable[[Data], int], is_first: bool = False
    ) -> tuple[D, Model, bool]:
        """The data weighted by their residuals, the model to match, and whether the weights have settled.

        is_first: the model was fitted with rough weights.
        """

    @abstractmethod
    def without_detectors(self, data: D, left_out: Mask) -> D:
        """left_out: (plane, detector)."""

    @abstractmethod
    def residuals(self, data: D, model: Model) -> Tally: ...

    def restart(self, start: Start[D], data: D, residuals: Tally) -> Start[D] | None:
        """A new start, if the residuals of the fit from this one show data that must be left out."""
        return None

    # The uncertainties

    @abstractmethod
    def covariance(self, data: D, fitted: Model, exact_up_to: int) -> Callable[[Model, Anchors], Covariance]:
        """That of the fitted model, once it is put in a gauge. exact_up_to: see `SolveMode`."""

    @abstractmethod
    def final_weights(self, data: D, unknowns: Unknowns) -> FinalWeights: ...

    # The verdict

    def hides_signal(self, data: D) -> bool:
        """Whether glitches may have made a fit to real data look like one to noise."""
        return False

    @abstractmethod
    def has_gross_glitches(self, data: D, is_poor: bool) -> bool:
        """Whether a fit may be spoiled by glitches that show without a model. is_poor: by its residuals."""

    @abstractmethod
    def short_baselines(self, data: D, model: Model, seen: Anchors) -> tuple[Complex, Complex]:
        """The complex fringes of the shortest baselines, and their ideal phasors: (baseline, detector)."""

    def notes(self, data: D, gains: Gains, is_aberrated: bool) -> Iterator[str]:
        """What a user should know of this kind of data."""
        return iter(())

    @abstractmethod
    def notes_on_optics(self, data: D, model: Model) -> Iterator[str]:
        """Likewise after a fit of the optics."""
