"""Looking for the best design: by steps to a better neighbour, over a grid of each choice."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fringecal.arrays import Real
from fringecal.config import Config
from fringecal.instrument.counts import baseline_count
from fringecal.planning.design import CHOICES, Design
from fringecal.planning.forecast import Forecast, Forecaster
from fringecal.planning.goal import Goal, Score
from fringecal.progress import Progress

# Six pointings suffice in principle, but with eight their own errors raise the bound by half.
LEAST_POINTINGS = 12
_POINTINGS = (LEAST_POINTINGS, 16, 24, 32, 48, 64, 96, 128)
_RADII = np.array([3, 4, 5, 6.5, 8, 10, 12.5, 16]) / 13  # of the beam's width
_LEAST_PARTNERS = 4  # of a horn at a pointing, on average; the scan for the pointing needs some
_TRIAL_HORNS = 64  # a larger array is searched on its centre first
_MISPOINTINGS = 3  # each is taken with both signs


class Search:
    """`tried` holds the bound at t_b = 1 s of each design that was worked out for the whole instrument."""

    def __init__(self, config: Config) -> None:
        self._config, self._progress, n_h = config, Progress(), config.base.n_h
        self.forecaster = Forecaster(config)
        self._trial = Forecaster(config, _TRIAL_HORNS) if n_h > _TRIAL_HORNS else None
        self.tried: dict[Design, Real] = {}
        self._tried_small: dict[Design, Real] = {}
        most = config.plan.most_radius_deg
        self._usual_radius = min(config.observing.pointing_radius_deg, most)
        self._radii = [min(float(f"{r:.3g}"), most) for r in _RADII * config.instrument.primary_fwhm_deg]
        counts = (round(n_h * _LEAST_PARTNERS / 2 * 2 ** (k / 2)) for k in range(20))
        self._axes: dict[str, Sequence[Any]] = {
            "n_b": [*(n_b for n_b in counts if 1.1 * n_b < baseline_count(n_h)), baseline_count(n_h)],
            "radius_deg": sorted({*self._radii, self._usual_radius}),
            "n_p": _POINTINGS,
        }

    def bound(self, design: Design) -> Real:
        if design not in self.tried:
            if self._trial:
                self._progress(f"trying {design.n_p} pointings of {design.n_b} baselines ({design.choice})")
            self.tried[design] = self._bound(self.forecaster, design)
        return self.tried[design]

    def _bound(self, forecaster: Forecaster, design: Design) -> Real:
        return Forecast(forecaster, design.schedule(forecaster.horns, 1.0, self._config.seed)).bound

    def _on_trial_horns(self, design: Design) -> Design:
        """With as many partners for each horn."""
        n_h = min(_TRIAL_HORNS, self._config.base.n_h)
        return replace(design, n_b=min(round(design.n_b * n_h / self._config.base.n_h), baseline_count(n_h)))

    def _small_bound(self, design: Design) -> Real:
        if not self._trial:
            return self.bound(design)
        if (small := self._on_trial_horns(design)) not in self._tried_small:
            self._tried_small[small] = self._bound(self._trial, small)
        return self._tried_small[small]

    def _trial_bound(self, design: Design) -> Real:
        """Good for ranking."""
        if not self._trial:
            return self.bound(design)
        partners = (self._on_trial_horns(design).n_b / _TRIAL_HORNS) / (design.n_b / self._config.base.n_h)
        return self._small_bound(design) * math.sqrt(partners)

    def mispointing(self, design: Design) -> Real:
        """The rms bound where the pointings are off by the config's error, over that where they are not."""
        forecaster, config = self._trial or self.forecaster, self._config
        schedule = self._on_trial_horns(design).schedule(forecaster.horns, 1.0, config.seed)
        rng, error = np.random.default_rng([config.seed, 4]), math.radians(config.errors.pointing_deg)
        offsets = rng.normal(0, error, (_MISPOINTINGS, design.n_p, 2))
        moved = (
            replace(schedule, pointing_direction=schedule.pointing_direction + o)
            for o in (*offsets, *-offsets)
        )
        squares = np.mean([Forecast(forecaster, one).bound ** 2 for one in moved], axis=0)
        nominal = self._small_bound(design)
        return np.divide(
            squares**0.5, nominal, out=np.ones_like(nominal), where=np.isfinite(nominal + squares)
        )

    def best(self, goal: Goal) -> tuple[Design, Design]:
        """The best design found, and the best with all baselines and the config's radius."""
        trial, whole = (partial(goal.score, bounds) for bounds in (self._trial_bound, self.bound))
        schemes, counts = self._config.plan.schemes, self._axes["n_b"]
        design = Design(schemes[0], _POINTINGS[0], self._radii[2], counts[0], "random")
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
