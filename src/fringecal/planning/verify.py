"""Simulated solves of a plan: a forecast is no proof that the fit converges."""

import math
from collections.abc import Iterator

import numpy as np

from fringecal.analysis.residuals import PARAMETERS
from fringecal.arrays import Real
from fringecal.config import Config
from fringecal.forecast.simulated import simulated_solve, with_detectors
from fringecal.forecast.sources import ALLOWED_ANGLE, UNKNOWN
from fringecal.planning.design import Design
from fringecal.planning.goal import MOST_HOURS
from fringecal.planning.memory import check_fits, solve_bytes
from fringecal.planning.plan import Plan, check_plannable
from fringecal.planning.predictor import Predictor
from fringecal.planning.search import Search
from fringecal.solver.solution import Solution
from fringecal.solver.verdict.findings import Status


def _simulated(config: Config, design: Design) -> Config:
    """Readings and the laboratory's fringes have to be stored, so they get `plan.solved_detectors`."""
    is_whole = config.is_papers and not design.readings
    return config if is_whole else with_detectors(config, config.plan.solved_detectors)


def _check_solves(config: Config, designs: list[Design], t_b: float) -> None:
    """That at least one of them fits."""
    needed = min(solve_bytes(_simulated(config, design), design, t_b) for design in designs)
    check_fits(
        needed, "--verify", "leave it out, or lower plan.solved_detectors, plan.most_pointings or base"
    )


def check_verifiable(config: Config) -> None:
    """Before there is a plan: that its least campaign could be solved. Raises InputError."""
    check_plannable(config)
    _check_solves(config, Search(config).extremes(0), 3600.0 * MOST_HOURS)


class Verification:
    """config: the plan's, with the detectors that are simulated. predicted: the whole error with those.

    They draw what `simulate` does, which leaves out the allowance `leakage.source_angle_deg`.
    """

    def __init__(self, plan: Plan) -> None:
        _check_solves(plan.config, [plan.design], plan.schedule.t_b)
        self.config = config = _simulated(plan.config, plan.design)
        self._schedule, errors = plan.schedule, plan.errors
        if config is not plan.config:
            predictor = Predictor(config)
            predictor.allow_for_mispointing(plan.design, plan.schedule.t_b)
            errors = predictor.errors(plan.design, plan.schedule.t_b)
        self.predicted = errors.without([ALLOWED_ANGLE]).whole
        # An unknown error also acts in second order, with itself and with the plate's errors.
        unknown = errors.without(errors.shares.keys() - UNKNOWN).floor[len(PARAMETERS) : -1].max()
        self.second_order = float(unknown * (unknown + config.errors.xi))
        self._misfits = any(misfit > 1e-4 for misfit in plan.errors.misfits.values())

    def solves(self, count: int) -> Iterator[tuple[Solution, Real]]:
        """Each solution, with its errors over `measures_of` the config."""
        for number in range(count):
            rng = np.random.default_rng([self.config.seed, 3, number])
            solution, _, after = simulated_solve(self.config, self._schedule, rng)
            yield solution, after

    def is_as_expected(self, solution: Solution) -> bool:
        """An error that the fit does not know may have to show in χ²."""
        return solution.converged or (self._misfits and solution.status is Status.POOR_FIT)

    def missed(self, found: Real, count: int) -> list[int]:
        """The measures whose rms over so many solves is more than 10% and 3.5σ above the prediction."""
        return np.flatnonzero(
            found > (self.predicted + self.second_order) * 1.1 * (1 + 3.5 / math.sqrt(2 * count))
        ).tolist()
