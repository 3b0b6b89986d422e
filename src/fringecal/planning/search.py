"""Looking for the best design: by steps to a better neighbour, over a grid of each choice."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fringecal.analysis.comparison import QUANTITIES
from fringecal.arrays import Real
from fringecal.config import Config, PlanConfig
from fringecal.instrument.counts import baseline_count, direct_size
from fringecal.planning.design import CHOICES, Design
from fringecal.planning.forecast import Forecast, Forecaster
from fringecal.solver.methods import EXACT
from fringecal.solver.nuisance import Nuisance
from fringecal.solver.progress import Progress

# Six pointings suffice in principle. With fewer than eight, or within 3°, their own errors decide the bound.
_POINTINGS = (8, 12, 16, 24, 32, 48, 64, 96, 128)
_RADII_DEG = (3, 4, 5, 6.5, 8, 10, 12.5, 16, 20, 25, 32, 45)
_LEAST_PARTNERS = 4  # of a horn at a pointing, on average; the scan for the pointing needs some
_TRIAL_HORNS = 64  # a larger array is searched on its centre first

Score = tuple[float, ...]
Bounds = Callable[[Design], Real]


def geometric_mean(errors: Real, objective: str) -> float:
    """The quantity to optimise, over those of its parts that are finite."""
    parts = _parts(errors, objective)
    return float(np.exp(np.log(parts[np.isfinite(parts)]).mean())) if np.isfinite(parts).any() else math.inf


def unmeasured(errors: Real, objective: str) -> int:
    return int(np.isinf(_parts(errors, objective)).sum())


def _parts(errors: Real, objective: str) -> Real:
    return errors if objective == "all" else errors[[QUANTITIES.index(objective)]]


@dataclass(frozen=True)
class Goal:
    """The least error in `hours`, or else the fewest hours that bring its statistical part to `error`."""

    objective: str
    costs: PlanConfig
    hours: float = 0.0
    error: float = 0.0

    def t_b(self, design: Design, bound: Real) -> float:
        """bound: at t_b = 1 s."""
        if self.hours:
            return design.t_b(self.hours, self.costs)
        return max(self.costs.least_t_b_s, (geometric_mean(bound, self.objective) / self.error) ** 2)

    def score(self, bounds: Bounds, design: Design) -> Score:
        """Lower is better. Designs that are too long or measure too little are ranked so as to lead out."""
        if self.hours and not design.t_b(self.hours, self.costs):
            return 11, design.hours(self.costs.least_t_b_s, self.costs)
        bound = bounds(design)
        if math.isinf(value := geometric_mean(bound, self.objective)):
            return 10, -design.n_b
        t_b = self.t_b(design, bound)
        cost = value / math.sqrt(t_b) if self.hours else design.hours(t_b, self.costs)
        return unmeasured(bound, self.objective), cost, unmeasured(bound, "all"), geometric_mean(bound, "all")


class Search:
    """`tried` holds the bound at t_b = 1 s of each design that was worked out for the whole instrument."""

    def __init__(self, config: Config) -> None:
        self._config, self._progress, n_h = config, Progress(), config.base.n_h
        self.forecaster = Forecaster(config)
        self._trial = Forecaster(config, _TRIAL_HORNS) if n_h > _TRIAL_HORNS else None
        self.tried: dict[Design, Real] = {}
        self._tried_small: dict[Design, Real] = {}
        most, fitted = config.plan.most_radius_deg, Nuisance.of(config.solver)
        self._usual_radius = min(config.observing.pointing_radius_deg, most)
        counts = (round(n_h * _LEAST_PARTNERS / 2 * 2 ** (k / 2)) for k in range(20))
        self._axes: dict[str, Sequence[Any]] = {
            "n_b": [*(n_b for n_b in counts if 1.1 * n_b < baseline_count(n_h)), baseline_count(n_h)],
            "radius_deg": sorted({*(r for r in _RADII_DEG if r < most), most, self._usual_radius}),
            "n_p": [n for n in _POINTINGS if not fitted or direct_size(n_h, config.base.n_q, n) <= EXACT],
        }

    def bound(self, design: Design) -> Real:
        if design not in self.tried:
            if self._trial:
                self._progress(f"trying {design.n_p} pointings of {design.n_b} baselines ({design.choice})")
            self.tried[design] = self._bound(self.forecaster, design)
        return self.tried[design]

    def _bound(self, forecaster: Forecaster, design: Design) -> Real:
        return Forecast(forecaster, design.schedule(forecaster.horns, 1.0, self._config.seed)).bound

    def _trial_bound(self, design: Design) -> Real:
        """Good for ranking: that of the central horns, with as many partners each."""
        if not self._trial:
            return self.bound(design)
        n_b = design.n_b * _TRIAL_HORNS / self._config.base.n_h
        small = replace(design, n_b=min(round(n_b), baseline_count(_TRIAL_HORNS)))
        if small not in self._tried_small:
            self._tried_small[small] = self._bound(self._trial, small)
        return self._tried_small[small] * math.sqrt(small.n_b / n_b)

    def best(self, goal: Goal) -> tuple[Design, Design]:
        """The best design found, and the best with all baselines and the config's radius."""
        trial, whole = (partial(goal.score, bounds) for bounds in (self._trial_bound, self.bound))
        schemes, counts = self._config.plan.schemes, self._axes["n_b"]
        design = Design(schemes[0], _POINTINGS[0], self._usual_radius, counts[0], "random")
        design = min((replace(design, scheme=scheme) for scheme in schemes), key=trial)
        self.bound(design)  # the cheapest, which starts the curve of accuracy against hours
        finalists = []
        for choice in CHOICES:
            finalists.append(self._climb(replace(design, choice=choice), trial, self._axes))
            design = min(finalists, key=trial)
        finalists.append(min((replace(design, scheme=scheme) for scheme in schemes), key=trial))
        design = self._climb(min(finalists, key=whole), whole, ["n_b"])
        usual = Design(design.scheme, _POINTINGS[0], self._usual_radius, counts[-1], "random")
        usual = self._climb(usual, trial, ["n_p"])
        self.bound(usual)
        return min(design, usual, key=whole), usual

    def _climb(self, design: Design, score: Callable[[Design], Score], axes: Iterable[str]) -> Design:
        start = None
        while design != start:
            start = design
            for axis in axes:
                for direction in (1, -1):
                    while score(moved := self._moved(design, axis, direction)) < score(design):
                        design = moved
        return design

    def _moved(self, design: Design, axis: str, direction: int) -> Design:
        values = self._axes[axis]
        place = min(max(values.index(getattr(design, axis)) + direction, 0), len(values) - 1)
        return replace(design, **{axis: values[place]})
