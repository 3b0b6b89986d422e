"""Fitting every sample of an observation, one pattern of flags at a time, and putting all in one gauge.

A sample that fails or has a high χ² starts again from other samples' gains and from other antennas, and the
lowest χ² is kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real, blocks
from fringecal.progress import Progress
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.baselines.products import Products
from fringecal.redundant.fit.descent import Samples
from fringecal.redundant.fit.jones import JonesModel
from fringecal.redundant.fit.jumps import without_pull_of_jumps
from fringecal.redundant.fit.reference_gains import smooth_reference
from fringecal.redundant.fit.scalar import ScalarModel
from fringecal.redundant.fit.threads import on_threads
from fringecal.redundant.fit.undetermined import is_undetermined
from fringecal.redundant.linear.equations import Design, patterns

Model = ScalarModel | JonesModel

_OTHER_SEEDS = 3
_SUSPECT_SIGMAS = 3.0
_KEPT_BASELINES = 2**20  # of the designs that are remembered between passes
_BLOCK_NUMBERS = 2**19


@dataclass(frozen=True)
class Problem:
    """data, variance: (sample, baseline, product), samples running over times and then channels."""

    array: Groups
    data: Complex
    variance: Real
    frequencies: Real
    products: Products | None = None  # None for scalar gains
    leakage: bool = True

    @property
    def hands(self) -> list[int]:
        """The products in which every live antenna sees the sky."""
        return [0, 3] if self.products and self.products.correlations else [0]

    def model(self, design: Design, variant: int = 0) -> Model:
        if self.products is None:
            return ScalarModel(design, variant)
        return JonesModel(design, variant, self.products, self.leakage)

    def samples(self, model: Model, rows: Index) -> Samples:
        run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows  # spares a copy
        return model.gather(self.data[run], self.variance[run])


def _blocks(model: Model, rows: Index) -> Iterator[tuple[Model, Index]]:
    if len(model.design.i):
        yield from ((model, rows[part]) for part in blocks(len(rows), model.numbers_each, _BLOCK_NUMBERS))


class Batch:
    """The fits of all samples, on the baselines that `usable` (sample, baseline) allows.

    A sample is *good* if its fit converged and its gains are determined. Gains outside a fit are zero.
    """

    def __init__(self, problem: Problem, usable: Mask) -> None:
        self._problem, self._usable, self._progress = problem, usable, Progress()
        self._patterns = list(patterns(usable))
        self._remembered: dict[int, Model] = {}
        self._room = _KEPT_BASELINES
        count, antennas = len(usable), len(problem.array.positions)
        self.gains = np.zeros((count, antennas, 2, 2) if problem.products else (count, antennas), complex)
        self.solved = np.zeros((count, antennas), bool)
        self.chi2, self.dof = np.full(count, np.inf), np.zeros(count)
        self.degeneracies = np.zeros(count, int)
        self.converged, self.good = np.zeros((2, count), bool)
        self.antenna_chi2 = np.full((count, antennas), np.nan)

    def _models(self, wanted: Mask, variant: int = 0) -> Iterator[tuple[Model, Index]]:
        """Blocks of the wanted samples, each with the model for its pattern of flags."""
        for number, rows in enumerate(self._patterns):
            if not wanted[rows].any():
                continue
            model = self._remembered.get(number)
            if model is None:
                model = self._problem.model(Design(self._problem.array, self._usable[rows[0]]))
                if self._room > 0:
                    self._remembered[number] = model
                    self._room -= len(model.design.i) + 500
            yield from _blocks(
                self._problem.model(model.design, variant) if variant else model, rows[wanted[rows]]
            )

    def _feeds(self, model: Model) -> Index:
        """The places of a model's feeds among those of the whole array."""
        antennas, count = model.design.antennas, len(self._problem.array.positions)
        return np.r_[antennas, antennas + count] if self._problem.products else antennas

    def _on(self, reference: Complex, model: Model, rows: Index) -> Complex:
        return reference[np.ix_(rows % len(reference), self._feeds(model))]

    def _attempt(self, model: Model, rows: Index, reference: Complex | None = None) -> int:
        """Fit some samples, keep the results that beat what they had, and return how many were tried."""
        d, tried = model.design, len(rows)
        self.dof[rows], self.degeneracies[rows] = model.dof, sum(model.nullities)
        if model.dof <= 0:
            return tried
        samples = self._problem.samples(model, rows)
        fit = model.fit(samples, None if reference is None else self._on(reference, model, rows))
        better = fit.improves_on(self.chi2[rows], self.converged[rows])
        good = fit.converged & ~is_undetermined(model, fit, samples)
        expected = model.dof * np.where(d.antenna_shares > 0, d.antenna_shares, np.nan)
        antenna_chi2 = d.by_antenna(fit.misfit, fit.misfit) / expected
        rows, at = rows[better], np.ix_(rows[better], d.antennas)
        self.gains[at], self.solved[at], self.antenna_chi2[at] = (
            fit.gains[better],
            good[better, None],
            antenna_chi2[better],
        )
        self.chi2[rows], self.converged[rows], self.good[rows] = (
            fit.chi2[better],
            fit.converged[better],
            good[better],
        )
        return tried

    def _pass(self, name: str, wanted: Mask, variant: int = 0, reference: Complex | None = None) -> None:
        done, total = 0, int(wanted.sum())
        for tried in on_threads(self._attempt, ((*job, reference) for job in self._models(wanted, variant))):
            done += tried
            if 100 * done // total > 100 * (done - tried) // total:
                self._progress(f"{name}: {done} of {total} samples", done / total)

    def fit(self) -> Self:
        """Fit every sample that has more equations than unknowns."""
        self._pass("fitting", np.ones(len(self.dof), bool))
        return self

    def _suspects(self) -> Mask:
        """Samples that failed, or whose χ² is high against both the noise and the median sample."""
        ratios = (self.chi2 / self.dof)[self.converged]
        usual = max(1.0, float(np.median(ratios))) if len(ratios) >= 10 else 1.0
        limit = usual * (self.dof + _SUSPECT_SIGMAS * np.sqrt(self.dof))
        return (self.dof > 0) & (~self.converged | (self.chi2 > limit))

    def retry(self) -> None:
        """Give suspects other starts: the smooth reference, and then other seeds."""
        if self._suspects().any() and self.good.sum() > 1:
            self._pass(
                "refitting from the other samples' gains", self._suspects(), reference=self._reference()
            )
        for variant in range(1, 1 + _OTHER_SEEDS):
            self._pass(f"refitting from new start {variant} of {_OTHER_SEEDS}", self._suspects(), variant)

    def misfits(self, rows: Index) -> Real:
        """(row, baseline) for ascending `rows`: each term of χ² over about its expected value, or NaN."""
        problem, wanted = self._problem, np.isin(np.arange(len(self.dof)), rows) & np.isfinite(self.chi2)
        terms = np.full((len(rows), len(problem.array.group)), np.nan)
        for model, some in self._models(wanted):
            d = model.design
            misfit = model.project(self.gains[np.ix_(some, d.antennas)], problem.samples(model, some))[1]
            expected = problem.data.shape[2] * (1 - 1 / d.sizes[d.group])
            terms[np.ix_(np.searchsorted(rows, some), d.baselines)] = misfit / expected
        return terms

    def reject(self, samples: Mask) -> None:
        """Flag these samples. They keep their χ²."""
        self.good[samples] = self.solved[samples] = False

    def _reference(self) -> Complex:
        """(channel, feed) over the whole array."""
        problem, channels = self._problem, len(self._problem.frequencies)
        array, seen = problem.array, np.zeros(len(problem.array.group), bool)
        for model, _ in self._models(self.good):
            seen[model.design.baselines] = True
        if seen.sum() > len(model.design.baselines):
            model = problem.model(Design(array, seen))
        gains = np.where(self.good[:, None], model.feed_gains(self.gains[:, model.design.antennas]), 0)
        reference = np.ones((channels, len(array.positions) * (2 if problem.products else 1)), complex)
        reference[:, self._feeds(model)] = smooth_reference(
            gains.reshape(-1, channels, gains.shape[1]), problem.frequencies, model.free
        )
        return reference

    def fix_gauge(self) -> None:
        if not self.good.any():
            return
        reference = self._reference()
        for model, rows in self._models(self.good):
            at = np.ix_(rows, model.design.antennas)
            ratio = model.feed_gains(self.gains[at]) / self._on(reference, model, rows)
            factors = model.free.correction(ratio)
            factors *= without_pull_of_jumps(ratio * factors, model.free.phase)
            self.gains[at] = model.fix_gauge(self.gains[at], factors)

    def visibilities(self) -> Complex:
        """(sample, group, stokes), from every usable baseline between solved antennas, lone ones too."""
        problem, array = self._problem, self._problem.array
        stokes = problem.products.stokes if problem.products else 1
        sky = np.full((len(self.dof), len(array.vectors), stokes), np.nan, complex)

        def jobs() -> Iterator[tuple[Model, Index]]:
            for rows in (rows[self.good[rows]] for rows in self._patterns if self.good[rows].any()):
                solved = self.solved[rows[0]]
                usable = self._usable[rows[0]] & solved[array.antenna_i] & solved[array.antenna_j]
                yield from _blocks(problem.model(Design(array, usable, least=1)), rows)

        def project(model: Model, rows: Index) -> tuple[tuple[Index, ...], Complex]:
            gains = self.gains[np.ix_(rows, model.design.antennas)]
            return np.ix_(rows, model.design.groups), model.project(gains, problem.samples(model, rows))[0]

        for at, found in on_threads(project, jobs()):
            sky[at] = found.reshape(*found.shape[:2], stokes)
        return sky
