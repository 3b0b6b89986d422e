"""What a plan aims at, and which of two designs comes nearer."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from fringecal.analysis.comparison import QUANTITIES, quantities_of
from fringecal.analysis.residuals import PARAMETERS
from fringecal.analysis.spectra import mimicked_r
from fringecal.config import Config
from fringecal.forecast.errors import Errors
from fringecal.planning.design import Design

Score = tuple[float, ...]
Predict = Callable[[Design, float], Errors]  # for a t_b

MOST_HOURS = 1_000_000
_PER_READING = 0.02  # twice the readings take twice as long to solve, and have to gain 1.4% for that
_FEW_ANGLES = 1.02  # what fewer than three source angles have to gain, since r needs three
_CLOSE = 1e-3  # in ln t_b


def needed_for(config: Config, objective: str) -> tuple[str, ...]:
    """The measures that an objective is made of."""
    if objective in ("r", "r_pivot"):
        return quantities_of(config)[len(PARAMETERS) :]
    return QUANTITIES if objective == "all" else (objective,)


def value_of(config: Config, errors: Mapping[str, float], objective: str) -> float:
    """One measure; the `r` that the leakage mimics, or `r_pivot` at l = 80; or the geometric mean of `all`
    finite `QUANTITIES`.
    """
    parts = [errors[name] for name in needed_for(config, objective)]
    if objective in ("r", "r_pivot"):
        return mimicked_r(config.cosmology, *parts, at_pivot=objective == "r_pivot")
    finite = np.array([part for part in parts if math.isfinite(part)])
    return float(np.prod(finite ** (1 / len(finite)))) if len(finite) else math.inf


def whole_value(config: Config, errors: Errors, objective: str) -> float:
    return value_of(config, errors.named(errors.whole), objective)


@dataclass(frozen=True)
class Goal:
    """The least whole error in `hours`, or else the fewest hours that reach `target`."""

    config: Config
    objective: str
    hours: float = 0.0
    target: float = 0.0

    def t_b(self, predict: Predict, design: Design) -> float:
        """That of `MOST_HOURS` for a target that the design does not reach."""
        costs = self.config.plan
        if self.hours:
            return design.t_b(self.hours, costs)

        def excess(log_t_b: float) -> float:
            error = whole_value(self.config, predict(design, math.exp(log_t_b)), self.objective)
            return math.log(max(error / self.target, 1e-100))

        longest = max(design.t_b(MOST_HOURS, costs), costs.least_t_b_s)
        least, most = math.log(costs.least_t_b_s), math.log(longest)
        if excess(least) <= 0:
            return costs.least_t_b_s
        if excess(most) > 0:
            return longest
        return math.exp(scipy.optimize.brentq(excess, least, most, xtol=_CLOSE) + _CLOSE)

    def score(self, predict: Predict, design: Design) -> Score:
        """Lower is better. Designs that are too long or measure too little are ranked so as to lead out."""
        costs = self.config.plan
        if not (t_b := self.t_b(predict, design)):
            return 12, design.hours(costs.least_t_b_s, costs)
        errors = predict(design, t_b)
        if math.isinf(error := whole_value(self.config, errors, self.objective)):
            return 11, -design.visits / design.n_p
        if self.hours:
            error *= (design.readings or 1) ** _PER_READING * _FEW_ANGLES ** (
                len(design.source_angles_deg) < 3
            )
            return np.isinf(errors.whole).sum(), error
        return (10, error) if error > self.target else (0, design.hours(t_b, costs), error)
