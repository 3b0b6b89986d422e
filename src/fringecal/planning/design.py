"""What a campaign measures, and how long that takes."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import scipy

from fringecal.arrays import Index, Mask, Real
from fringecal.config import Config, PlanConfig
from fringecal.config.values import DataKind
from fringecal.instrument.layouts import sunflower_directions
from fringecal.instrument.modulation import Scheme
from fringecal.instrument.schedule import Schedule
from fringecal.simulation.patterns import draw_patterns
from fringecal.simulation.systematics import configured_modulation

Choice = Literal["random", "shortest", "spread"]
CHOICES: tuple[Choice, ...] = get_args(Choice)

LEAST_PARTNERS = 4  # of a horn at a pointing, on average; the scan for the pointing needs some
LEAST_READINGS = 16  # for each horn and for each pointing
_LENGTH_BINS = 10


def spread_angles(count: int) -> tuple[float, ...]:
    """In degrees. Two give Q and U, and more lie evenly around a full turn of the polarisation."""
    return tuple(number * (45.0 if count == 2 else 180 / count) for number in range(count))


@dataclass(frozen=True)
class Design:
    """A campaign but for its t_b, the seconds of each visit: of a baseline at a pointing, or of a reading.

    Fringes have n_b baselines at each pointing, and choice says which. Other data have `readings` in all, and
    `halves` have `closed` horns closed. source_angles_deg: none leaves them to the config.
    """

    scheme: Scheme
    n_p: int
    radius_deg: float
    n_b: int = 0
    choice: Choice = "random"
    data: DataKind = "fringes"
    readings: int = 0
    closed: int = 2
    source_angles_deg: tuple[float, ...] = ()

    @property
    def visits(self) -> int:
        return self.readings or self.n_p * self.n_b

    @property
    def summary(self) -> str:
        if self.readings:
            return f"{self.readings:,} readings ({self.data}) at {self.n_p} pointings"
        return f"{self.n_p} pointings of {self.n_b:,} baselines"

    def dead_seconds(self, costs: PlanConfig) -> float:
        return self.visits * costs.switch_dead_time_s + self.n_p * costs.pointing_dead_time_s

    def hours(self, t_b: float, costs: PlanConfig) -> float:
        return (self.visits * t_b + self.dead_seconds(costs)) / 3600

    def t_b(self, hours: float, costs: PlanConfig) -> float:
        """The t_b that fills the time, or 0 if that would be below the least."""
        t_b = (3600 * hours - self.dead_seconds(costs)) / self.visits
        return t_b if t_b >= costs.least_t_b_s * (1 - 1e-9) else 0.0

    def schedule(self, config: Config, horns: Real, t_b: float) -> Schedule:
        rng, angles = np.random.default_rng([config.seed, 1]), self.source_angles_deg
        pointings = sunflower_directions(self.n_p, math.radians(self.radius_deg))
        if not self.readings:
            baselines = choose_baselines(horns, self.n_b, self.n_p, self.choice, rng)
            return Schedule(self.scheme, pointings, baselines, t_b, angles)
        source = {"scheme": self.scheme, "source_angles_deg": angles or config.observing.source_angles_deg}
        n_c = len(configured_modulation(config.observing.model_copy(update=source)).weight)
        patterns = draw_patterns(self.data, len(horns), self.n_p, n_c, self.readings, rng, self.closed)
        return Schedule(self.scheme, pointings, patterns, t_b, angles)


def choose_baselines(horns: Real, n_b: int, n_p: int, choice: Choice, rng: np.random.Generator) -> Mask:
    """(baseline, pointing), over all pairs i < j. At each pointing they connect every horn; n_b ≥ n_h − 1.

    `random` and `spread` draw again for each pointing. `spread` takes equally many of each length.
    """
    i, j = np.triu_indices(len(horns), 1)
    if n_b == len(i):
        return np.ones((n_b, n_p), bool)
    length = np.linalg.norm(horns[i] - horns[j], axis=1).round(9)
    bins = (_LENGTH_BINS * (length - length.min()) / (np.ptp(length) + 1e-9)).astype(int)
    crowd = np.bincount(bins)[bins] if choice == "spread" else 1
    if choice == "shortest":
        return np.tile(_connected(i, j, np.lexsort((rng.random(len(i)), length)), n_b)[:, None], n_p)
    return np.column_stack(
        [_connected(i, j, np.argsort(crowd * rng.random(len(i))), n_b) for _ in range(n_p)]
    )


def _connected(i: Index, j: Index, order: Index, count: int) -> Mask:
    """The spanning tree that `order` prefers, and then the first of the other baselines."""
    n_h = int(j[-1]) + 1
    for most in (4 * count, len(order)):  # the first few nearly always hold the tree
        first = order[:most]
        graph = scipy.sparse.coo_array((1.0 + np.arange(len(first)), (i[first], j[first])), (n_h, n_h))
        if len(ranks := scipy.sparse.csgraph.minimum_spanning_tree(graph).data) == n_h - 1:
            break
    chosen = np.zeros(len(order), bool)
    chosen[order[ranks.astype(int) - 1]] = True
    chosen[order[~chosen[order]][: count - len(ranks)]] = True
    return chosen
