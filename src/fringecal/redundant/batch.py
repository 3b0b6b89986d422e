"""Fitting every sample of an observation, one pattern of flags at a time, and putting all in one gauge."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real, blocks
from fringecal.redundant.design import Design, patterns
from fringecal.redundant.groups import Groups
from fringecal.redundant.iteration import Samples
from fringecal.redundant.jones import JonesModel
from fringecal.redundant.products import Products
from fringecal.redundant.reference import smooth_reference
from fringecal.redundant.scalar import ScalarModel
from fringecal.solver.progress import Progress

Model = ScalarModel | JonesModel

_OTHER_SEEDS = 3
_SUSPECT_SIGMAS = 3.0
_KEPT_BASELINES = 2**20  # of the designs that are remembered between passes


@dataclass(frozen=True)
class Problem:
    """data, variance: (sample, baseline, product), samples running over times and then channels."""

    array: Groups
    data: Complex
    variance: Real
    frequencies: Real
    products: Products | None = None  # None for scalar gains
    leakage: bool = True

    def model(self, design: Design, variant: int = 0) -> Model:
        if self.products is None:
            return ScalarModel(design, variant)
        return JonesModel(design, variant, self.products, self.leakage)


class Batch:
    """The fits of all samples, on the baselines that `usable` (sample, baseline) allows."""

    def __init__(self, problem: Problem, usable: Mask) -> None:
        self._problem, self._usable, self._progress = problem, usable, Progress()
        self._patterns = list(patterns(usable))
        self._remembered: dict[int, Model] = {}
        self._room = _KEPT_BASELINES
        count, antennas = len(usable), len(problem.array.positions)
        self._identity = np.ones(()) if problem.products is None else np.eye(2)
        self.gains = np.zeros((count, antennas, *self._identity.shape), complex)
        self.solved = np.zeros((count, antennas), bool)
        self.chi2, self.dof = np.full(count, np.inf), np.zeros(count)
        self.degeneracies, self.converged = np.zeros(count, int), np.zeros(count, bool)
        self.antenna_chi2 = np.full((count, antennas), np.nan)

    def _models(self, wanted: Mask, variant: int = 0) -> Iterator[tuple[Model, Index]]:
        """Blocks of the wanted samples, each with the model for its pattern of flags."""
        for number, rows in enumerate(self._patterns):
            rows = rows[wanted[rows]]
            if not len(rows):
                continue
            model = self._remembered.get(number)
            if model is None:
                model = self._problem.model(Design(self._problem.array, self._usable[rows[0]]))
                if self._room > 0:
                    self._remembered[number] = model
                    self._room -= len(model.design.i) + 500
            if variant:
                model = self._problem.model(model.design, variant)
            if len(model.design.i):
                yield from ((model, rows[part]) for part in blocks(len(rows), model.numbers_each, 2**19))

    def _samples(self, model: Model, rows: Index) -> Samples:
        return model.gather(self._problem.data[rows], self._problem.variance[rows])

    def _feeds(self, model: Model) -> Index:
        """The places of a model's feeds among those of the whole array."""
        antennas, count = model.design.antennas, len(self._problem.array.positions)
        return antennas if self._problem.products is None else np.r_[antennas, antennas + count]

    def _attempt(self, model: Model, rows: Index, start: Complex | None = None) -> None:
        """Fit some samples, and keep the results that beat what they had."""
        samples, d = self._samples(model, rows), model.design
        fit = model.fit(samples, start)
        better = fit.improves_on(self.chi2[rows], self.converged[rows])
        rows = rows[better]
        if not len(rows):
            return
        at, misfit = np.ix_(rows, d.antennas), model.project(fit.gains, samples)[1][better]
        self.gains[at], self.solved[at] = fit.gains[better], fit.converged[better, None]
        self.chi2[rows], self.converged[rows] = fit.chi2[better], fit.converged[better]
        expected = self.dof[rows, None] * np.where(d.antenna_shares > 0, d.antenna_shares, np.nan)
        self.antenna_chi2[at] = d.by_antenna(misfit, misfit) / expected

    def fit(self) -> None:
        """Fit every sample that has more equations than unknowns."""
        done = 0
        for model, rows in self._models(np.ones(len(self.dof), bool)):
            self.dof[rows], self.degeneracies[rows] = model.dof, model.degeneracies
            if model.dof > 0:
                self._attempt(model, rows)
            done += len(rows)
            self._progress(f"fitted {done} of {len(self.dof)} samples")

    def _suspects(self) -> Mask:
        """Samples that failed, or whose χ² is high against both the noise and the median sample."""
        ratios = (self.chi2 / self.dof)[self.converged]
        usual = max(1.0, float(np.median(ratios))) if len(ratios) >= 10 else 1.0
        limit = usual * (self.dof + _SUSPECT_SIGMAS * np.sqrt(self.dof))
        return (self.dof > 0) & (~self.converged | (self.chi2 > limit))

    def retry(self) -> None:
        """Give suspects other starts: the smooth reference, and then other seeds."""
        if self._suspects().any() and self.converged.sum() > 1:
            reference = self._reference()
            for model, rows in self._models(self._suspects()):
                self._attempt(model, rows, reference[np.ix_(rows % len(reference), self._feeds(model))])
        for variant in range(1, 1 + _OTHER_SEEDS):
            suspects = self._suspects()
            for model, rows in self._models(suspects, variant):
                self._attempt(model, rows)
            self._progress(f"tried start {variant + 2} on {suspects.sum()} samples of high χ²")

    def _reference(self) -> Complex:
        """(channel, feed) over the whole array."""
        problem, channels = self._problem, len(self._problem.frequencies)
        array, seen = problem.array, np.zeros(len(problem.array.group), bool)
        for model, _ in self._models(self.converged):
            seen[model.design.baselines] = True
        if len(self._patterns) > 1:
            model = problem.model(Design(array, seen))
        gains = model.feed_gains(self.gains[:, model.design.antennas]) * self.converged[:, None]
        reference = np.ones((channels, len(array.positions) * len(np.atleast_1d(self._identity))), complex)
        reference[:, self._feeds(model)] = smooth_reference(
            gains.reshape(-1, channels, gains.shape[1]), problem.frequencies, model.free
        )
        return reference

    def fix_gauge(self) -> None:
        if not self.converged.any():
            return
        reference = self._reference()
        for model, rows in self._models(self.converged):
            at = np.ix_(rows, model.design.antennas)
            ratio = (
                model.feed_gains(self.gains[at])
                / reference[np.ix_(rows % len(reference), self._feeds(model))]
            )
            self.gains[at] = model.fix_gauge(self.gains[at], model.free.correction(ratio))

    def visibilities(self) -> Complex:
        """(sample, group, stokes), from every usable baseline between solved antennas, lone ones too."""
        problem, array = self._problem, self._problem.array
        stokes = problem.products.stokes if problem.products else 1
        sky = np.full((len(self.dof), len(array.vectors), stokes), np.nan, complex)
        for rows in self._patterns:
            rows = rows[self.converged[rows]]
            if not len(rows):
                continue
            solved = self.solved[rows[0]]
            design = Design(
                array, self._usable[rows[0]] & solved[array.antenna_i] & solved[array.antenna_j], 1
            )
            model = problem.model(design)
            for part in blocks(len(rows), model.numbers_each):
                found = model.project(
                    self.gains[np.ix_(rows[part], design.antennas)], self._samples(model, rows[part])
                )[0]
                sky[np.ix_(rows[part], design.groups)] = found.reshape(*found.shape[:2], stokes)
        return sky
