"""Looking for the best design: by steps to a better neighbour, over a grid of each choice."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from fringecal.config import Config
from fringecal.instrument.counts import baseline_count
from fringecal.planning.choices import data_at_hand, source_angles_at_hand
from fringecal.planning.design import CHOICES, LEAST_PARTNERS, LEAST_READINGS, Design
from fringecal.planning.goal import Goal, Score, needed_for
from fringecal.planning.predictor import Predictor

# Six pointings suffice in principle, but with eight their own errors raise the bound by half.
_POINTINGS = (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
_RADII = np.array([3, 4, 5, 6.5, 8, 10, 12.5, 16]) / 13  # of the beam's width
_FEWEST_READINGS, _MOST_READINGS = 512, 8192

Scorer = Callable[[Design], Score]


class Search:
    def __init__(self, config: Config) -> None:
        self._config, self.predictor, n_h, limits = config, Predictor(config), config.base.n_h, config.plan
        self._data, self._angles = data_at_hand(config), source_angles_at_hand(config)
        self._usual_radius = min(config.observing.pointing_radius_deg, limits.most_radius_deg)
        radii = _RADII * config.instrument.primary_fwhm_deg
        self._radii = [min(float(f"{radius:.3g}"), limits.most_radius_deg) for radius in radii]
        counts = (round(n_h * LEAST_PARTNERS / 2 * 2 ** (k / 2)) for k in range(20))
        least = max(_FEWEST_READINGS, LEAST_READINGS * n_h)
        self._axes: dict[str, Sequence[Any]] = {
            "n_b": [*(n_b for n_b in counts if 1.1 * n_b < baseline_count(n_h)), baseline_count(n_h)],
            "readings": [least, *(least * 2**k for k in range(1, 5) if least * 2**k <= _MOST_READINGS)],
            "radius_deg": sorted({*self._radii, self._usual_radius}),
            "n_p": [*(n_p for n_p in _POINTINGS if n_p < limits.most_pointings), limits.most_pointings],
        }

    def best(self, goal: Goal) -> tuple[Design, Design | None]:
        """The best design found, and for fringes the best with all baselines and the config's radius."""
        names = needed_for(self._config, goal.objective)
        trial, whole = (
            cache(partial(goal.score, partial(predict, names=names)))
            for predict in (self.predictor.for_ranking, self.predictor.errors)
        )
        usual, found = None, []
        if "fringes" in self._data:
            design, usual = self._of_fringes(trial, whole)
            found += [design, usual]
        if self._data != ("fringes",):
            found.append(self._of_readings(goal, trial))
        return min(found, key=whole) if len(found) > 1 else found[0], usual

    def resized(self, design: Design) -> list[Design]:
        """With from the fewest to the most pointings, and no more readings than those need."""
        pointings = self._axes["n_p"]
        fewest = replace(design, readings=design.readings and self._axes["readings"][0])
        if self.predictor.is_large:
            return [self._with(design, "n_p", pointings[-1])]
        return [self._with(fewest, "n_p", n_p) for n_p in (*pointings[:-1:2], pointings[-1])]

    def extremes(self, end: int) -> list[Design]:
        """For each kind of data at hand: the least design (0), or the largest (−1)."""
        own = {axis: values[end] for axis, values in self._axes.items()}
        scheme = sorted(self._config.plan.schemes, key=lambda scheme: scheme != "paper")[end]
        design = Design(scheme, source_angles_deg=sorted(self._angles, key=len)[end], **own)
        return [
            replace(design, data=data, readings=design.readings * (data != "fringes")) for data in self._data
        ]

    def _with_best_source(self, design: Design, score: Scorer) -> Design:
        design = min((replace(design, source_angles_deg=angles) for angles in self._angles), key=score)
        return min((replace(design, scheme=scheme) for scheme in self._config.plan.schemes), key=score)

    def _of_fringes(self, trial: Scorer, whole: Scorer) -> tuple[Design, Design]:
        counts, fewest = self._axes["n_b"], self._axes["n_p"][0]
        design = Design(self._config.plan.schemes[0], fewest, self._radii[2], counts[0])
        design, finalists = self._with_best_source(design, trial), []
        for choice in CHOICES:
            finalists.append(self._climb(replace(design, choice=choice), trial, ["n_b", "radius_deg", "n_p"]))
            design = min(finalists, key=trial)
        finalists.append(self._with_best_source(design, trial))
        design = self._climb(min(finalists, key=whole), whole, ["n_b"])
        usual = replace(design, n_p=fewest, radius_deg=self._usual_radius, n_b=counts[-1], choice="random")
        return design, self._climb(usual, trial, ["n_p"])

    def _of_readings(self, goal: Goal, score: Scorer) -> Design:
        """Each try is dear, so it starts where tolerances lead: from many wide pointings."""
        limits = self._config.plan
        closed = min(limits.most_closed_horns, self._config.base.n_h // 2)
        patterns: list[dict[str, Any]] = [
            {"data": data, "closed": closed if data == "halves" else 2}
            for data in self._data
            if data != "fringes"
        ]
        fewest, readings = self._axes["n_p"][0], self._axes["readings"][0]
        design = Design(limits.schemes[0], fewest, self._radii[-1], readings=readings, **patterns[-1])
        design = replace(design, source_angles_deg=self._angles[-1])
        sizes = (self._with(design, "n_p", n_p) for n_p in self._axes["n_p"])
        design = [design, *(one for one in sizes if one.dead_seconds(limits) < 0.8 * 3600 * goal.hours)][-1]
        design = self._with_best_source(min((replace(design, **one) for one in patterns), key=score), score)
        return self._climb(design, score, ["n_p", "readings", "radius_deg"])

    def _climb(self, design: Design, score: Scorer, axes: Iterable[str]) -> Design:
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
        return self._with(design, axis, values[place])

    def _with(self, design: Design, axis: str, value: Any) -> Design:
        """And with more readings if its pointings need them."""
        design, counts = replace(design, **{axis: value}), self._axes["readings"]
        if not design.readings:
            return design
        least = max(design.readings, LEAST_READINGS * design.n_p)
        return replace(design, readings=next((count for count in counts if count >= least), counts[-1]))
