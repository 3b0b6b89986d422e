"""Finding the deepest minimum of χ²: a descent, and more from wherever a better minimum may be."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fringecal.data.chance import chi2_is_acceptable
from fringecal.data.interface import Data
from fringecal.solver.descent.levenberg_marquardt import Descent, descend
from fringecal.solver.descent.stagnation import PROGRESS, trial_patience
from fringecal.solver.descent.step_control import StepController
from fringecal.solver.descent.strategy import Strategy
from fringecal.solver.linear.choice import LinearSolver
from fringecal.solver.start.plate_minima import has_several_minima
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_PLATE_SEARCHES = 4
_DEEPER = (
    0.005  # in χ², by which another minimum must promise to be deeper; a few times a descent's tolerance
)
_NEARLY = 0.3  # in χ², to which a rival minimum is found; enough for its likelihood
_AS_PROMISED = 1.0  # in χ²; if a descent ends this near the reduced problem's value, that problem is trusted
_DEEPER_IF_LARGE = 6.0  # for large data; σ covers a minimum that is less deep than that
_RESCANS = 3
_STEPS_ON_TRIAL = 12  # for a linear solver that has a costlier one behind it


def degrees_of_freedom(data: Data, unknowns: Unknowns) -> int:
    n_q = len(data.setup.instrument.detector_position)
    return data.weights.data_count(n_q) - unknowns.rank(Anchors.seen(data.weights, n_q))


@dataclass
class History:
    """What the searches of one fit have done so far. has_stagnated: in any descent.

    has_tried_plates: the plate's other minima were tried since then, and none was deeper.
    """

    iterations: int = 0
    has_stagnated: bool = False
    has_tried_plates: bool = False
    controller: StepController = field(default_factory=StepController)


class Search:
    """For one weighting of the data, and one set of priors."""

    def __init__(
        self, strategy: Strategy[Any], data: Data, unknowns: Unknowns, history: History | None = None
    ) -> None:
        self._strategy, self._data = strategy, data
        self._options, self._progress = strategy.options, strategy.progress
        self._instrument = data.setup.instrument
        self._solvers = strategy.linear_solvers(data, unknowns)
        self._history = history or History()
        self.dof = degrees_of_freedom(data, unknowns)

    def _descend_with(
        self,
        solver: LinearSolver,
        start: Model,
        limit: int,
        min_predicted_decrease: float,
        min_actual_decrease: float = 0.0,
    ) -> Descent:
        patience = trial_patience(self._options.max_iterations, self._history.has_stagnated)
        controller = self._history.controller
        return descend(
            self._data,
            start,
            solver,
            self.dof,
            limit,
            self._progress,
            min_predicted_decrease,
            min_actual_decrease,
            patience,
            controller,
        )

    def descend(
        self, start: Model, min_predicted_decrease: float = 0.0, min_actual_decrease: float = 0.0
    ) -> Descent:
        limit = self._options.max_iterations
        for solver in self._solvers:
            steps = limit if solver is self._solvers[-1] else min(limit, _STEPS_ON_TRIAL)
            descent = self._descend_with(solver, start, steps, min_predicted_decrease, min_actual_decrease)
            self._history.iterations += descent.iterations
            start, limit = descent.model, limit - descent.iterations
            if descent.at_minimum or not limit:
                break
        self._history.has_stagnated |= descent.has_stagnated
        return descent

    def over_pointings(
        self, start: Model, min_predicted_decrease: float = 0.0, min_actual_decrease: float = 0.0
    ) -> Descent:
        """Descend, and do so again while another scan moves a pointing to another fringe."""
        best = self.descend(start, min_predicted_decrease, min_actual_decrease)
        for _ in range(_RESCANS):
            if self._data.noise is None and chi2_is_acceptable(best.chi2, self.dof):
                break
            # The fitted model knows the horns' offsets from the lattice, which tell aliases apart.
            rescanned = self._strategy.rescanned(self._data, best.model)
            moved = abs(
                rescanned.parameters.pointing_direction - best.model.parameters.pointing_direction
            ).max()
            if moved * self._instrument.wavenumber * np.ptp(self._instrument.horn_position) < 1:
                break
            self._progress("a pointing fits better in another fringe")
            if (
                not (other := self.descend(rescanned, min_predicted_decrease, min_actual_decrease)).chi2
                < best.chi2
            ):
                break
            best = other
        return best

    def over_plates(self, best: Descent) -> list[Descent]:
        """The minima that the sources leave to the plate, the deepest first.

        Only that one is a minimum of the whole problem. The others are those of the reduced one.
        """
        first = best
        others: list[Descent] = []
        is_large = self._data.is_large and best.at_minimum
        worthwhile = _DEEPER_IF_LARGE if is_large else _DEEPER
        for _ in range(_PLATE_SEARCHES if has_several_minima(best.model) else 0):
            if best.has_stagnated:
                worthwhile = max(worthwhile, PROGRESS * (best.chi2 - self.dof))
            self._progress("looking for the plate's other minima")
            others = self._other_plates(best)
            if not others or others[0].chi2 > best.chi2 - worthwhile:
                break
            if not (deeper := self.descend(others[0].model)).chi2 < best.chi2:
                others = [deeper, *others[1:]]
                break
            best, promised, others = deeper, others[0].chi2, [best, *others[1:]]
            if abs(deeper.chi2 - promised) < _AS_PROMISED:
                break
        self._history.has_tried_plates = self._history.has_stagnated and best is first
        others = [replace(other, chi2=max(other.chi2, best.chi2), slopes=None) for other in others]
        return [
            replace(best, iterations=self._history.iterations, slopes=None),
            *sorted(others, key=lambda m: m.chi2),
        ]

    def _other_plates(self, best: Descent) -> list[Descent]:
        def short_descent(start: Model) -> Descent:
            limit = min(self._options.max_iterations, _STEPS_ON_TRIAL)
            return self._descend_with(self._solvers[-1], start, limit, _NEARLY)

        is_futile = self._history.has_tried_plates and not chi2_is_acceptable(best.chi2, self.dof)
        return self._strategy.other_plates(self._data, best, self.dof, None if is_futile else short_descent)
