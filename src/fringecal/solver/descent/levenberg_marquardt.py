"""Levenberg–Marquardt, independent of how the data are held and how the linear systems are solved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fringecal.data.chance import chi2_is_tolerable, fits
from fringecal.data.interface import Data
from fringecal.data.readings.stored import ReadingData
from fringecal.instrument.measurement import Factors
from fringecal.kernels.derivatives import Effects
from fringecal.solver.descent.plate_valley import PlateValley
from fringecal.solver.descent.stagnation import Stagnation
from fringecal.solver.linear.choice import LinearSolver
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

# The descent takes one last step when that promises less χ² than this, for each 10,000 values of α or fewer.
_TOLERANCE = 1e-3
_STAGNANT_TOLERANCE = 0.1  # in χ², in place of that once a descent has stagnated; a third of a σ
_IF_DEAR = 500  # times that for many readings, whose last step must then gain what it promised
# Times that again, for a step that does. Its equations must have been solved to the end, so a test keeps this
# below `_LINEAR` of `fringecal.solver.linear.readings.iterative`.
_IF_LINEAR = 50
# Damping is relative to the Fisher matrix's diagonal. The weakest measured directions are near 1e-6.
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e12
_WILD = 10.0  # times χ²; new equations for readings are not worth forming that far from the last
_SAME_STEP = 0.99  # of what a refused step promised; one that promises more is not worth a pass over the data
_UNCHANGED = 1e-4  # relative change of the model, up to which the equations of fringes are kept


@dataclass(frozen=True)
class Descent:
    """gained: how much lower χ² is than at the start. slopes: of the data at the end; see `Data.compare`.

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

    @classmethod
    def at(cls, data: Data | ReadingData, model: Model) -> "_Point":
        with np.errstate(over="ignore", invalid="ignore"):
            chi2, slopes = (
                data.compare(model) if isinstance(data, ReadingData) else data.compare(model.factors)
            )
            chi2 += model.prior[0]
        return cls(model, chi2 if model.is_possible else math.inf, slopes)

    def gradient(self, model: Model) -> Step:
        """With the derivatives of this model, or of one near it."""
        gradient = model.pull_back(self.slopes)
        return Step(gradient.alpha, gradient.rest + self.model.prior[1])


def _finest(alpha_size: int, is_dear: bool) -> float:
    finest = _TOLERANCE * max(1.0, alpha_size / 1e4)
    return max(finest * _IF_DEAR, 1.0) if is_dear else finest


def descend(
    data: Data | ReadingData,
    start: Model,
    linear_solver: LinearSolver,
    dof: int,
    limit: int,
    progress: Callable[[str], None],
    enough: float = 0.0,
    modest: float = 0.0,
    patience: float = math.inf,
) -> Descent:
    """Go down χ², priors included, from `start` to the nearest minimum, in at most `limit` accepted steps.

    enough: stop short, before the first step that promises less χ² than this.
    modest: or after the first whole step that gains less than this.
    patience: or after so many trial steps without progress; see `Stagnation`.
    """
    here = _Point.at(data, start)
    stagnation = Stagnation(patience, fits)
    stagnation.record(here.chi2, dof)
    damping, first = _FIRST_DAMPING, here.chi2
    least = _LEAST_DAMPING / (100 if start.unknowns.precision.any() else 1)  # a prior may be weaker still
    moved = PlateValley(start, data.weights).moved if isinstance(data, ReadingData) else Model.moved
    is_dear = isinstance(data, ReadingData) and data.weights.is_large
    finest = _finest(start.parameters.alpha.size, is_dear)

    def onward(trial: _Point, damping: float) -> _Point:
        """Readings get new equations, as their source powers were eliminated for one model."""
        if not isinstance(data, ReadingData):
            return _Point.at(data, trial.model.moved(equations.solve(trial.gradient(model), damping)))
        own = linear_solver(trial.model, data.weights, trial.model.bends(trial.slopes))
        return _Point.at(data, moved(trial.model, own.solve(trial.gradient(trial.model), damping)))

    def ended(iterations: int, at_minimum: bool) -> Descent:
        return Descent(here.model, here.chi2, iterations, at_minimum, first - here.chi2, here.slopes)

    formed_at: Model | None = None  # of equations that may be kept
    for iteration in range(1, limit + 1):
        model = here.model
        gradient, bends = here.gradient(model), model.bends(here.slopes)
        if formed_at is None or not _is_unchanged(formed_at, model):
            equations = linear_solver(model, data.weights, bends)
            formed_at = None if bends or isinstance(data, ReadingData) else model
        # Where the model does not fit, the misfit takes the place of the noise.
        tolerance = finest * max(1.0, here.chi2 / max(dof, 1))
        refused, too_much = False, math.inf
        while True:
            if damping > _MOST_DAMPING:  # no step lowers χ²
                has_stagnated = not chi2_is_tolerable(here.chi2, dof)
                return replace(ended(iteration, at_minimum=False), has_stagnated=has_stagnated)
            try:
                step = equations.solve(gradient, damping)
            except np.linalg.LinAlgError:
                damping, refused = damping * 10, True
                continue
            promised = step.dot(gradient)
            if 0 <= promised < enough or (is_dear and not (promised or refused)):
                return ended(iteration - 1, at_minimum=True)
            last = abs(promised) < tolerance
            if last and damping > least and not refused:
                damping = least  # the damping alone may have kept the step short
                continue
            if promised > _SAME_STEP * too_much and not last:
                damping *= 10
                continue
            trial = _Point.at(data, moved(model, step))
            if not last and not (isinstance(data, ReadingData) and trial.chi2 > _WILD * here.chi2):
                goal = here.chi2 - 0.25 * promised
                trial = _around_the_bend(trial, partial(onward, damping=damping), goal)
            gained = here.chi2 - trial.chi2
            if is_dear:
                is_small = last or (promised < _IF_LINEAR * finest and not refused)
                last = is_small and (promised <= 1 or abs(gained - promised) < 0.5 + finest / 20)
            progress(f"step {iteration}: chi2/dof = {trial.chi2 / max(dof, 1):.8g}, down by {gained:.3g}")
            # What the last step gains can be less than the rounding of χ².
            if gained > (-tolerance if last else 0):
                here = trial
            if last:
                return ended(iteration, at_minimum=True)
            stagnation.record(here.chi2, dof)
            if stagnation.is_reached:
                # A tolerable χ² may be that of good data whose σ is a little too small.
                is_tolerable = chi2_is_tolerable(here.chi2, dof)
                if not is_tolerable or promised < _STAGNANT_TOLERANCE:
                    return replace(ended(iteration, at_minimum=is_tolerable), has_stagnated=True)
            if gained > 0:
                break
            damping, refused, too_much = damping * 10, True, promised
        if 0.75 * promised < gained < modest and not refused:
            return ended(iteration, at_minimum=True)
        if refused or not 0.75 * promised < gained < 1.25 * promised:
            formed_at = None
        if gained < 0.25 * promised:
            damping *= 4
        elif gained > 0.75 * promised:
            damping = max(damping / (3 if refused else 100), least)
    return ended(limit, at_minimum=False)


def _is_unchanged(old: Model, new: Model) -> bool:
    """Factors alone would miss a move along a flat valley, and values alone the phases of a wide array."""
    pairs = [(old.factors.beta, new.factors.beta), *((old.value(name), x) for name, x in new.values.items())]
    return all(
        abs(after - before).max(initial=0) <= _UNCHANGED * abs(before).max(initial=0)
        for before, after in pairs
    )


def _around_the_bend(trial: _Point, onward: Callable[[_Point], _Point], goal: float) -> _Point:
    """A straight step climbs the wall of a bent valley. More, by the same equations, come back down.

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
