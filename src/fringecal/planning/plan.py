"""A campaign for a time budget or for a target, with what to expect of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fringecal.arrays import Real
from fringecal.config import UNKNOWN_ERRORS, Config
from fringecal.errors import InputError
from fringecal.instrument.schedule import Schedule
from fringecal.planning.design import Design
from fringecal.planning.forecast import Forecast
from fringecal.planning.search import Goal, Search, geometric_mean, unmeasured
from fringecal.solver.methods import check_further_unknowns

MOST_HORNS = 1000
MOST_HOURS = 1_000_000
_SCALE = "errors.horn_position_m"


class OutOfReach(Exception):
    """No campaign meets the target. The message says why."""


@dataclass(frozen=True)
class Plan:
    """usual: the design with all baselines. tried: each design's bound at t_b = 1 s. floors: by the setting
    that causes each. Errors are arrays over `QUANTITIES`.
    """

    config: Config
    objective: str
    design: Design
    schedule: Schedule
    usual: Design
    tried: dict[Design, Real]
    floors: dict[str, Real]

    @property
    def hours(self) -> float:
        return self.design.hours(self.schedule.t_b, self.config.plan)

    @cached_property
    def bound(self) -> Real:
        return self.tried[self.design] / math.sqrt(self.schedule.t_b)

    @cached_property
    def floor(self) -> Real:
        return np.sqrt(sum((floor**2 for floor in self.floors.values()), np.zeros_like(self.bound)))

    @property
    def expected(self) -> Real:
        return np.hypot(self.bound, self.floor)

    @property
    def expected_of_exact_model(self) -> Real:
        return np.hypot(self.bound, self.floors.get(_SCALE, 0))

    def bound_of(self, design: Design, hours: float) -> Real | None:
        """None if the design does not fit into the time."""
        t_b = design.t_b(hours, self.config.plan)
        return self.tried[design] / math.sqrt(t_b) if t_b else None

    def best_bound(self, hours: float) -> Real | None:
        """Among the designs tried that measure as much as the chosen one."""
        most = unmeasured(self.bound, self.objective)
        bounds = (self.bound_of(design, hours) for design in self.tried)
        fitting = [b for b in bounds if b is not None and unmeasured(b, self.objective) <= most]
        return min(fitting, key=lambda bound: geometric_mean(bound, self.objective), default=None)


def unknown_errors(config: Config) -> dict[str, float]:
    """The size of each error that the fit does not know, by its key in the config."""
    levels = {f"errors.{name}": getattr(config.errors, name) for name in UNKNOWN_ERRORS}
    if not config.errors.source_angle_deg:
        levels = {"leakage.source_angle_deg": config.leakage.source_angle_deg} | levels
    return {key: level for key, level in levels.items() if level}


def plan_for_hours(config: Config, hours: float) -> Plan:
    goal = Goal(config.plan.optimise, config.plan, hours=hours)
    return _plan(config, _search(config), goal)


def plan_for_rho(config: Config, rho: float) -> Plan:
    """The shortest campaign whose ρ, floors included, is `rho`. Raises OutOfReach."""
    floor = 2 * math.radians(config.floor_angle_deg)
    if floor >= rho:
        key, level = next(iter(unknown_errors(config).items()))
        raise OutOfReach(
            f"the source's angle leaves ρ = {floor:.3g} however long the campaign ({key} is {level:g}). "
            f"It must be known to better than {math.degrees(rho / 2):.3g}°"
        )
    search = _search(config)
    for _ in range(5):  # the other floors depend on the design, which depends on the room that they leave
        plan = _plan(config, search, Goal("rho", config.plan, error=math.sqrt(rho**2 - floor**2)))
        if plan.hours > MOST_HOURS:
            raise OutOfReach(
                f"the noise would need {plan.hours:.2g} hours, above the limit of {MOST_HOURS:,}"
            )
        if plan.expected[-1] <= rho * (1 + 1e-4):
            return plan
        if (floor := max(floor, plan.floor[-1])) >= rho:
            break
    floors = sorted(plan.floors.items(), key=lambda item: -item[1][-1])
    parts = ", ".join(f"{errors[-1]:.3g} from {key}" for key, errors in floors)
    raise OutOfReach(
        f"the best design's floors leave ρ = {plan.floor[-1]:.3g} however long the campaign: {parts}"
    )


def _search(config: Config) -> Search:
    if config.base.n_h > MOST_HORNS:
        raise InputError(f"base.n_h is {config.base.n_h}, above the limit of {MOST_HORNS} horns for a plan")
    check_further_unknowns(config.solver, config.base.n_h, config.base.n_q, 8)
    return Search(config)


def _plan(config: Config, search: Search, goal: Goal) -> Plan:
    design, usual = search.best(goal)
    if goal.hours and not design.t_b(goal.hours, config.plan):
        least = design.hours(config.plan.least_t_b_s, config.plan)
        raise InputError(
            f"{goal.hours:g} hours is too short: the least campaign, {design.n_p} pointings of {design.n_b} "
            f"baselines, takes {1.005 * least:.3g} hours with the config's dead times"
        )
    bound = search.bound(design)
    if math.isinf(geometric_mean(bound, goal.objective)):
        raise InputError(
            f"no campaign that was tried measures `{goal.objective}`; allow more hours, more horns or "
            "detectors, or the elliptical scheme in plan.schemes"
        )
    schedule = design.schedule(search.forecaster.horns, goal.t_b(design, bound), config.seed)
    forecast = Forecast(search.forecaster, schedule)
    floors = {
        key: forecast.floor(key.partition(".")[2], level) for key, level in unknown_errors(config).items()
    }
    if config.solver.fit_beam_widths and config.errors.horn_position_m:
        floors[_SCALE] = forecast.scale_floor(config.errors.horn_position_m)
    return Plan(config, goal.objective, design, schedule, usual, search.tried, floors)
