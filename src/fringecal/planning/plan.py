"""A campaign for a time budget or for a target, with what to expect of it."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fringecal.analysis.comparison import check_comparable
from fringecal.arrays import Real
from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.forecast.errors import Errors
from fringecal.forecast.measures import check_forecastable, measures_of
from fringecal.forecast.simulated import Before, before_calibration
from fringecal.instrument.schedule import Schedule
from fringecal.planning.choices import data_at_hand
from fringecal.planning.design import Design
from fringecal.planning.goal import MOST_HOURS, Goal, needed_for, value_of, whole_value
from fringecal.planning.memory import check_fits, forecast_bytes
from fringecal.planning.search import Search

_MONTH = 720.0  # hours
_NEARLY = 1.1  # times the error of a long campaign
_SAMPLED, _ROUNDING = 1.05, 1e-14  # what a forecast may be too high by, as a factor and outright


class OutOfReach(Exception):
    """No campaign meets the target. The message says why."""


@dataclass(frozen=True)
class Plan:
    """errors: what it leaves of each of `measures_of` the config. before: the same without a calibration.

    usual: for fringes, the design with all baselines. others: some designs at other times, which with the
    plan itself give the error against the hours, up to `longest_hours`. That is 30 days, or ten times the
    plan's length if that is longer.
    """

    config: Config
    objective: str
    design: Design
    schedule: Schedule
    errors: Errors
    before: Before
    usual: tuple[Design, Errors] | None
    others: list[tuple[Design, Errors]]
    longest_hours: float

    @property
    def hours(self) -> float:
        return self.design.hours(self.schedule.t_b, self.config.plan)

    @property
    def watched(self) -> tuple[str, ...]:
        """The objectives that it gives advice on."""
        return _watched(self.objective)

    def value(self, errors: Real, objective: str) -> float:
        return value_of(self.config, self.errors.named(errors), objective)

    def best_after(self, hours: float, objective: str) -> float:
        """The least whole error of those designs in this time; infinite if none fits into it."""
        tried = [(self.design, self.errors), *self.others]
        times = ((design.t_b(hours, self.config.plan), errors) for design, errors in tried)
        values = (whole_value(self.config, errors.after(t_b), objective) for t_b, errors in times if t_b)
        return min(values, default=math.inf)

    def enough_hours(self, objective: str) -> float:
        """The shortest campaign that comes within 10% of the longest; infinite if over half as long."""
        costs, aim = self.config.plan, _NEARLY * self.best_after(self.longest_hours, objective)
        least = min(design.hours(costs.least_t_b_s, costs) for design in (self.design, *dict(self.others)))
        hours = np.geomspace(least, max(self.longest_hours / 2, least), 200)
        return next((float(one) for one in hours if self.best_after(one, objective) <= aim), math.inf)

    def when_halved(self, objective: str) -> list[tuple[float, str]]:
        """The whole error with each tolerance or unknown error halved, and its key; the most useful first."""
        errors = self.errors
        halved = (
            (replace(errors, shares=errors.shares | {key: share / 4}), key)
            for key, share in errors.shares.items()
        )
        return sorted((whole_value(self.config, one, objective), key) for one, key in halved)

    @property
    def worse(self) -> list[str]:
        """The measures that would end worse than they began, by more than either figure is uncertain."""
        after, limit = self.errors.whole, _SAMPLED * self.before.at_most + _ROUNDING
        return [self.errors.names[k] for k in np.flatnonzero(np.isfinite(after) & (after > limit))]


def _watched(objective: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys((objective, "beam", "r")))


def plan_for_hours(config: Config, hours: float) -> Plan:
    return _plan(Goal(config, config.plan.optimise, hours=hours))


def plan_for_target(config: Config, objective: Literal["rho", "r"], target: float) -> Plan:
    """The shortest campaign whose whole error reaches the target. Raises OutOfReach."""
    angle = dict.fromkeys(measures_of(config), 0.0) | {"rho": 2 * math.radians(config.floor_angle_deg)}
    is_held = not config.tolerances.width("source_angle_deg")
    if is_held and (least := value_of(config, angle, objective)) >= target:
        key = f"{'errors' if config.errors.source_angle_deg else 'leakage'}.source_angle_deg"
        needed = config.floor_angle_deg * (target / least) ** (1 if objective == "rho" else 0.5)
        raise OutOfReach(
            f"the source's angle leaves {_symbol(objective)} = {least:.3g} however long the campaign "
            f"({key} is {config.floor_angle_deg:g}). It must be known to better than {needed:.3g}°"
        )
    return _plan(Goal(config, objective, target=target))


def _symbol(objective: str) -> str:
    return "ρ" if objective == "rho" else objective


def check_plannable(config: Config) -> None:
    """Raises InputError."""
    check_comparable(config, "a plan")
    check_forecastable(config, of_readings=data_at_hand(config) != ("fringes",))
    check_fits(
        max(forecast_bytes(config, design) for design in Search(config).extremes(-1)),
        f"a plan for {config.base.n_h} horns, {config.base.n_q:,} detectors and up to "
        f"{config.plan.most_pointings} pointings",
        "lower base.n_h, base.n_q or plan.most_pointings",
    )


def _plan(goal: Goal) -> Plan:
    config, costs = goal.config, goal.config.plan
    check_plannable(config)
    search, names = Search(config), needed_for(config, goal.objective)
    predictor, (design, usual) = search.predictor, search.best(goal)
    if goal.hours and not design.t_b(goal.hours, costs):
        raise InputError(
            f"{goal.hours:g} hours is too short: the least campaign, {design.summary}, takes "
            f"{1.005 * design.hours(costs.least_t_b_s, costs):.3g} hours with the config's dead times"
        )
    t_b = goal.t_b(lambda design, t_b: predictor.for_ranking(design, t_b, names), design)
    if math.isinf(whole_value(config, predictor.for_ranking(design, t_b, names), goal.objective)):
        raise InputError(f"no campaign that was tried measures `{goal.objective}`; {_needs(config)}")
    predictor.allow_for_mispointing(design, t_b)
    t_b = goal.t_b(lambda design, t_b: predictor.errors(design, t_b, names), design)
    errors, hours = predictor.errors(design, t_b), design.hours(t_b, costs)
    if goal.target and whole_value(config, errors, goal.objective) > goal.target:
        raise OutOfReach(_what_forbids(goal, errors))

    longest, sizes = max(_MONTH, 10 * hours), search.resized(design)
    times = [(one, one.t_b(longest, costs)) for one in dict.fromkeys((design, sizes[-1]))]
    times += [(one, max(costs.switch_dead_time_s, costs.least_t_b_s)) for one in sizes[::-1]]
    watched = sorted({name for one in _watched(goal.objective) for name in needed_for(config, one)})
    others = [(one, predictor.errors(one, own, watched)) for one, own in times if own]
    papers = None if usual is None else (usual, predictor.errors(usual, usual.t_b(hours, costs) or t_b))
    schedule = predictor.schedule(design, t_b)
    before = before_calibration(config, schedule)
    return Plan(config, goal.objective, design, schedule, errors, before, papers, others, longest)


def _what_forbids(goal: Goal, errors: Errors) -> str:
    def value(rms: Real) -> float:
        return value_of(goal.config, errors.named(rms), goal.objective)

    if value(errors.floor) < goal.target:
        return f"the noise would need more than the limit of {MOST_HOURS:,} hours"
    largest = sorted(((value(np.sqrt(share)), key) for key, share in errors.shares.items()), reverse=True)[:3]
    parts = ", ".join(f"{part:.3g} from {key}" for part, key in largest)
    left = f"{_symbol(goal.objective)} = {value(errors.floor):.3g}"
    return f"the floors leave {left} however long the campaign: {parts}"


def _needs(config: Config) -> str:
    if config.solver.fit_source_power and not config.errors.primary_beam:
        return "with solver.fit_source_power the horns' beams must differ, but errors.primary_beam is 0"
    return (
        "it takes horns that are not all in a line, pointings and detectors within the beams, enough plate "
        "steps and hours, and the elliptical scheme for e, h and xi. For r, if the steps leak temperature, "
        "it takes that scheme or plan.source_angles: 3"
    )
