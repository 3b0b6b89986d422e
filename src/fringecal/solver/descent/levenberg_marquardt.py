"""Levenberg–Marquardt, for any `Data` and any solver of their normal equations.

It minimises χ² = Σ (datum − model)²/σ² + Σ (value − nominal)²/width². Each iteration

    1. linearises the model, for the gradient g of −χ²/2 and the Fisher matrix F;
    2. has `StepController` propose a step δ, and the decrease δ·g that it predicts;
    3. evaluates χ² there, with a second-order correction if that is well above the prediction;
    4. accepts the step if χ² fell, and otherwise goes back to 2 with more damping.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fringecal.data.chance import chi2_is_acceptable, chi2_is_tolerable
from fringecal.data.interface import Data
from fringecal.instrument.measurement import Factors
from fringecal.kernels.derivatives import Effects
from fringecal.solver.descent.stagnation import Stagnation
from fringecal.solver.descent.step_control import Proposal, StepController
from fringecal.solver.linear.choice import LinearSolver, NormalEquations
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

# The descent takes one last step when that promises less χ² than this, for each 10,000 values of α or fewer.
_TOLERANCE = 1e-3
_STAGNANT_TOLERANCE = 0.1  # in χ², in place of that once a descent has stagnated; a third of a σ
_IF_LARGE = 500  # times that for large data, whose last step must then gain what it promised
# Times that again, for a step that does. Its equations must have been solved to the end, so a test keeps this
# below `_LINEAR` of `fringecal.solver.linear.readings.iterative`.
_IF_LINEAR = 50
_LINEAR_GAIN = 0.25  # the gain ratio is within this of 1 where the linear model holds
_CORRECTED_GAIN = 0.25  # the gain ratio that a second-order correction aims for
_WILD = 10.0  # times χ²; new equations are not worth forming for a correction that far from the last
_UNCHANGED = 1e-4  # relative change of the model, up to which equations are kept


@dataclass(frozen=True)
class Descent:
    """gained: how much lower χ² is than at the start. slopes: of the data at the end; see `Data.evaluate`.

    has_stagnated: χ² is too high and hardly falls. If it is tolerable, that still ends at a minimum.
    """

    model: Model
    chi2: float
    iterations: int
    at_minimum: bool
    gained: float = 0.0
    slopes: Factors | Effects | None = field(default=None, repr=False)
    has_stagnated: bool = False

    @property
    def has_ended(self) -> bool:
        """Whether more steps would be of no use."""
        return self.at_minimum or self.has_stagnated


class _Point(NamedTuple):
    """chi2: with the priors. slopes: of the data alone."""

    model: Model
    chi2: float
    slopes: Factors | Effects

    def gradient(self, model: Model) -> Step:
        """With the derivatives of this model, or of one near it."""
        gradient = model.pull_back(self.slopes)
        return Step(gradient.alpha, gradient.rest + self.model.prior[1])


def descend(
    data: Data,
    start: Model,
    linear_solver: LinearSolver,
    dof: int,
    limit: int,
    progress: Callable[[str], None],
    min_predicted_decrease: float = 0.0,
    min_actual_decrease: float = 0.0,
    patience: float = math.inf,
    controller: StepController | None = None,
) -> Descent:
    """Go down χ², priors included, from `start` to the nearest minimum, in at most `limit` accepted steps.

    min_predicted_decrease: stop short, before the first step that promises less χ² than this.
    min_actual_decrease: or after the first whole step that gains less than this.
    patience: or after so many trial steps without progress; see `Stagnation`.
    controller: that of earlier descents with the same linear solver.
    """
    control = controller or StepController()
    control.start_descent(has_priors=bool(start.unknowns.precision.any()))
    objective = _Objective(data, start, linear_solver, control)
    here = first = objective.at(start)
    finest = _finest(start.parameters.alpha.size, data.is_large)
    stagnation = Stagnation(patience, chi2_is_acceptable)
    stagnation.record(here.chi2, dof)

    def is_negligible(predicted: float) -> bool:
        is_nothing = data.is_large and predicted == 0 and not control.has_rejected
        return is_nothing or 0 <= predicted < min_predicted_decrease

    def ended(iterations: int, at_minimum: bool, has_stagnated: bool = False) -> Descent:
        gained = first.chi2 - here.chi2
        return Descent(here.model, here.chi2, iterations, at_minimum, gained, here.slopes, has_stagnated)

    def stuck(iterations: int) -> Descent:
        return ended(iterations, at_minimum=False, has_stagnated=not chi2_is_tolerable(here.chi2, dof))

    for iteration in range(1, limit + 1):
        try:
            gradient, equations = objective.linearised(here)
        except np.linalg.LinAlgError:  # the model has run so far off that its derivatives overflow
            return stuck(iteration - 1)
        # Where the model does not fit, the misfit takes the place of the noise.
        tolerance = finest * max(1.0, here.chi2 / max(dof, 1))
        control.start_iteration()
        while True:
            proposal = control.propose(equations, gradient, tolerance, is_negligible)
            if proposal is None:
                return stuck(iteration)
            predicted = proposal.predicted
            if is_negligible(predicted):
                return ended(iteration - 1, at_minimum=True)

            is_last = abs(predicted) < tolerance
            trial = objective.trial(here, proposal, equations, may_correct=not is_last)
            actual = here.chi2 - trial.chi2
            progress(f"step {iteration}: chi2/dof = {trial.chi2 / max(dof, 1):.8g}, down by {actual:.3g}")
            if data.is_large:
                is_small = is_last or (predicted < _IF_LINEAR * finest and not control.has_rejected)
                is_last = is_small and (predicted <= 1 or abs(actual - predicted) < 0.5 + finest / 20)
            # What the last step gains can be less than the rounding of χ².
            if actual > (-tolerance if is_last else 0):
                here = trial
            if is_last:
                return ended(iteration, at_minimum=True)

            stagnation.record(here.chi2, dof)
            if stagnation.is_reached:
                # A tolerable χ² may be that of good data whose σ is a little too small.
                is_tolerable = chi2_is_tolerable(here.chi2, dof)
                if not is_tolerable or predicted < _STAGNANT_TOLERANCE:
                    return ended(iteration, at_minimum=is_tolerable, has_stagnated=True)
            if actual > 0:
                break
            control.reject(predicted)

        is_whole = not control.has_rejected and actual > (1 - _LINEAR_GAIN) * predicted
        if is_whole and actual < min_actual_decrease:
            return ended(iteration, at_minimum=True)
        if not (is_whole and actual < (1 + _LINEAR_GAIN) * predicted):
            objective.drop_equations()
        control.accept(predicted, actual)
    return ended(limit, at_minimum=False)


def _finest(alpha_size: int, is_large: bool) -> float:
    finest = _TOLERANCE * max(1.0, alpha_size / 1e4)
    return max(finest * _IF_LARGE, 1.0) if is_large else finest


class _Objective:
    """χ² and its linearisation. The normal equations are kept for as long as they serve."""

    def __init__(
        self, data: Data, start: Model, linear_solver: LinearSolver, control: StepController
    ) -> None:
        self._data, self._linear_solver, self._control = data, linear_solver, control
        self._moved = data.retraction(start)
        self._kept: tuple[Model, NormalEquations] | None = None

    def at(self, model: Model) -> _Point:
        with np.errstate(over="ignore", invalid="ignore"):
            chi2, slopes = self._data.evaluate(model)
            chi2 += model.prior[0]
        return _Point(model, chi2 if model.is_possible else math.inf, slopes)

    def linearised(self, point: _Point) -> tuple[Step, NormalEquations]:
        model = point.model
        gradient = point.gradient(model)
        if self._kept and _is_unchanged(self._kept[0], model):
            return gradient, self._kept[1]
        residual_hessian = model.residual_hessian(point.slopes)
        equations = self._linear_solver(model, self._data.weights, residual_hessian)
        self._kept = None if residual_hessian or self._data.is_separable else (model, equations)
        return gradient, equations

    def drop_equations(self) -> None:
        self._kept = None

    def trial(
        self, here: _Point, proposal: Proposal, equations: NormalEquations, may_correct: bool
    ) -> _Point:
        trial = self.at(self._moved(here.model, proposal.step))
        if not may_correct or (self._data.is_separable and trial.chi2 > _WILD * here.chi2):
            return trial
        goal = here.chi2 - _CORRECTED_GAIN * proposal.predicted
        return _second_order_correction(trial, lambda point: self._onward(point, here.model, equations), goal)

    def _onward(self, point: _Point, formed_at: Model, equations: NormalEquations) -> _Point:
        """One more step at the same damping, and by the same equations if they hold for other models."""
        if self._data.is_separable:
            formed_at = point.model
            equations = self._linear_solver(
                formed_at, self._data.weights, formed_at.residual_hessian(point.slopes)
            )
        step = self._control.solve(equations, point.gradient(formed_at))
        return self.at(self._moved(point.model, step))


def _is_unchanged(old: Model, new: Model) -> bool:
    """Factors alone would miss a move along a flat valley, and values alone the phases of a wide array."""
    pairs = [(old.factors.beta, new.factors.beta), *((old.value(name), x) for name, x in new.values.items())]
    return all(
        abs(after - before).max(initial=0) <= _UNCHANGED * abs(before).max(initial=0)
        for before, after in pairs
    )


def _second_order_correction(trial: _Point, onward: Callable[[_Point], _Point], goal: float) -> _Point:
    """A straight step climbs the wall of a curved valley. More, at the same damping, come back down.

    They go on until χ² reaches the goal, for as long as each takes most of the way that is left.
    """
    while goal < trial.chi2 < math.inf:
        try:
            nearer = onward(trial)
        except np.linalg.LinAlgError:
            break
        if not nearer.chi2 - goal < (trial.chi2 - goal) / 4:
            return nearer if nearer.chi2 < trial.chi2 else trial
        trial = nearer
    return trial
