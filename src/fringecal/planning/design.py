"""What a campaign measures, and how long that takes."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

from fringecal.arrays import Index, Mask, Real
from fringecal.config import PlanConfig
from fringecal.instrument.layouts import sunflower_directions
from fringecal.instrument.modulation import Scheme
from fringecal.instrument.schedule import Schedule

Choice = Literal["random", "shortest", "spread"]
CHOICES: tuple[Choice, ...] = get_args(Choice)

_LENGTH_BINS = 10


@dataclass(frozen=True)
class Design:
    """A campaign but for its t_b. n_b: the baselines measured at each pointing, and choice: which."""

    scheme: Scheme
    n_p: int
    radius_deg: float
    n_b: int
    choice: Choice

    def dead_seconds(self, costs: PlanConfig) -> float:
        return self.n_p * (self.n_b * costs.switch_dead_time_s + costs.pointing_dead_time_s)

    def hours(self, t_b: float, costs: PlanConfig) -> float:
        return (self.n_p * self.n_b * t_b + self.dead_seconds(costs)) / 3600

    def t_b(self, hours: float, costs: PlanConfig) -> float:
        """The t_b that fills the time, or 0 if that would be below the least."""
        t_b = (3600 * hours - self.dead_seconds(costs)) / (self.n_p * self.n_b)
        return t_b if t_b >= costs.least_t_b_s * (1 - 1e-9) else 0.0

    def schedule(self, horns: Real, t_b: float, seed: int) -> Schedule:
        rng = np.random.default_rng([seed, 1])
        pointings = sunflower_directions(self.n_p, math.radians(self.radius_deg))
        return Schedule(
            self.scheme, pointings, choose_baselines(horns, self.n_b, self.n_p, self.choice, rng), t_b
        )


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
        graph = coo_array((1.0 + np.arange(len(first)), (i[first], j[first])), (n_h, n_h))
        if len(ranks := minimum_spanning_tree(graph).data) == n_h - 1:
            break
    chosen = np.zeros(len(order), bool)
    chosen[order[ranks.astype(int) - 1]] = True
    chosen[order[~chosen[order]][: count - len(ranks)]] = True
    return chosen
