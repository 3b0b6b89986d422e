"""Levenberg–Marquardt, independent of how the data are held and how the linear systems are solved."""

from dataclasses import dataclass

import numpy as np

from fringecal.data.interface import Data
from fringecal.instrument.measurement import Factors
from fringecal.progress import Progress
from fringecal.solver.linear.choice import LinearSolver
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

# The descent takes one last step when that promises less χ² than this, for each 10,000 values of α or fewer.
_TOLERANCE = 1e-3
# Damping is relative to the Fisher matrix's diagonal. The weakest measured directions are near 1e-6.
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e12


@dataclass(frozen=True)
class Descent:
    model: Model
    chi2: float
    iterations: int
    at_minimum: bool


def _compare(data: Data, model: Model) -> tuple[float, Factors]:
    chi2, slopes = data.compare(model.factors)
    return chi2 + model.prior[0], slopes


def descend(
    data: Data, start: Model, linear_solver: LinearSolver, dof: int, limit: int, progress: Progress
) -> Descent:
    """Go down χ², priors included, from `start` to the nearest minimum, in at most `limit` accepted steps."""
    model = start
    chi2, slopes = _compare(data, model)
    damping = _FIRST_DAMPING
    for iteration in range(1, limit + 1):
        gradient = model.pull_back(slopes)
        gradient = Step(gradient.alpha, gradient.rest + model.prior[1])
        equations = linear_solver(model, data.weights)
        # Where the model does not fit, the misfit takes the place of the noise.
        tolerance = _TOLERANCE * max(1.0, start.parameters.alpha.size / 1e4) * max(1.0, chi2 / max(dof, 1))
        refused = False
        while True:
            if damping > _MOST_DAMPING:
                return Descent(model, chi2, iteration, at_minimum=False)
            try:
                step = equations.solve(gradient, damping)
            except np.linalg.LinAlgError:
                damping, refused = damping * 10, True
                continue
            promised = step.dot(gradient)
            last = abs(promised) < tolerance
            if last and damping > _LEAST_DAMPING and not refused:
                damping = _LEAST_DAMPING  # the damping alone may have kept the step short
                continue
            trial = model.moved(step)
            with np.errstate(over="ignore", invalid="ignore"):
                trial_chi2, trial_slopes = _compare(data, trial)
            gained = chi2 - trial_chi2
            progress(f"step {iteration}: chi2/dof = {trial_chi2 / max(dof, 1):.8g}, down by {gained:.3g}")
            # What the last step gains can be less than the rounding of χ².
            if gained > (-tolerance if last else 0):
                model, chi2, slopes = trial, trial_chi2, trial_slopes
            if last:
                return Descent(model, chi2, iteration, at_minimum=True)
            if gained > 0:
                break
            damping, refused = damping * 10, True
        if gained < 0.25 * promised:
            damping *= 4
        elif gained > 0.75 * promised:
            damping = max(damping / (3 if refused else 100), _LEAST_DAMPING)
    return Descent(model, chi2, limit, at_minimum=False)
