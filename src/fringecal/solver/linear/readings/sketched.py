"""An approximate factorisation of the Fisher matrix of many readings.

Each detector's own block is factorised, and what is left for the shared unknowns is sampled with random mixes
of the readings. The factor preconditions the conjugate gradients. It also gives σ, which is therefore an
estimate; random probes correct that of α and of the leaks, up to 5·10⁸ data × horns.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import blas, get_blas_funcs

from fringecal.arrays import Index, Real, as_complex, as_real, blocks
from fringecal.data.readings.stored import response_of
from fringecal.kernels.derivatives import Effects
from fringecal.kernels.reading_sketch import Sketcher
from fringecal.kernels.reading_weights import ReadingWeights, mean_rows
from fringecal.kernels.threads import blas_threads, one_blas_thread, side_by_side
from fringecal.solver.linear.readings.coarse_gradients import HERMITIAN, CoarseGradients
from fringecal.solver.linear.readings.free_parameters import FreeParameters, Vector
from fringecal.solver.linear.readings.source_power import SourcePowers
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_LEAST_SAMPLES, _MOST_SAMPLES = 3, 15  # for each number of the coarse problem
_FOR_A_DETECTOR = 40  # samples; fewer would cost more in products than they save


class SketchedFactor:
    """Each detector's own block, exactly, and the Schur complement of those as a sum of samples.

    Its coarse parameters are `FreeParameters.indices` and then `SourcePowers.patterns`, in units of `unit`.
    `coarse` is the upper triangle of their matrix, without the priors of the first. Each takes with it a
    change of α that all detectors share and that undoes its mean effect, so a weak direction is small before
    single precision has to cancel anything.

    The samples also hold the slope by every entry of every W, from which `follow` renews the plate's rows.
    """

    def __init__(self, model: Model, weights: ReadingWeights) -> None:
        self.model, self.weights, self.free = model, weights, FreeParameters(model.unknowns, weights)
        self._response = response_of(model, weights).roughly()
        self.sources = SourcePowers(model, self._response)
        self.size = len(self.free.indices) + self.sources.patterns.shape[1]
        self._gradients = [
            CoarseGradients(model, self.free, self.sources, plane, weights.quick)
            for plane in range(2)[weights.planes]
        ]
        self._mean = np.array([gradients.mean for gradients in self._gradients])
        self._local_unit = np.ones(self.free.is_free.shape)  # see `Sketcher`
        self._local_unit[..., 1:-2:2], self._local_unit[..., -1] = -1, self._response.gain[:, 0]
        self.local_variance, self.loose = (
            np.zeros(self._local_unit.shape),
            np.zeros(self._local_unit.shape[:2], bool),
        )
        self._whiteners: dict[tuple[int, int], Real] = {}
        self._ties: dict[tuple[int, int], tuple[Real, Index, Real]] = {}  # see `Sketch`
        whole, count = self._summed(), len(self.free.indices)
        self.sources.factorise()
        self._by_entry = whole[:, self.size :].T.copy()
        self._by_entry[:, self.size :] += np.triu(whole[self.size :, self.size :], 1)
        self.coarse = np.asfortranarray(whole[: self.size, : self.size])
        self.coarse[count:, count:] += self.sources.prior
        diagonal = self.coarse.diagonal()
        self.unit = np.r_[self.free.units(diagonal[:count]), diagonal[count:] ** -0.5]
        self.coarse *= self.unit
        self.coarse *= self.unit[:, None]
        self._slopes = model.derivatives.shared_coherence

    def follow(self, model: Model) -> None:
        """Take over this model's slopes by the plate and the source, which change quickly near a saddle.

        The part of each that scales its W is made to scale the old one, as only that is the same as a gain.
        What the horns' mean e now makes of each is added to its powers.
        """
        old, new, slopes = (
            self.model.derivatives.coherence,
            model.derivatives.coherence,
            model.derivatives.shared_coherence,
        )
        scale = np.tensordot(slopes, new.conj(), 3).real / np.vdot(new, new).real
        self._slopes = slopes + np.multiply.outer(scale, old - new)
        before, now = (mean_rows(one.derivatives.rows, self.weights) for one in (self.model, model))
        forms = [np.einsum("ea,kcab,eb->kce", rows, slopes, rows.conj()).real for rows in (now, before)]
        self._slopes += (forms[0] - forms[1])[..., None] * np.eye(2)
        at, entries = self._by_plate()
        rows = entries @ self._by_entry
        rows[:, at] = rows[:, self.size :] @ entries.T
        self.coarse[at] = rows[:, : self.size] * np.outer(self.unit[at], self.unit)
        self.coarse[:, at] = self.coarse[at].T
        self._mean[..., at] = self._mean[..., self.size :] @ entries.T

    def _by_plate(self) -> tuple[Index, Real]:
        """The places of the numbers that change W, and the slopes of its entries by those."""
        at = np.searchsorted(self.free.indices, self.model.unknowns.indices.coherence)
        entries = self._slopes.reshape(*self._slopes.shape[:2], 4) @ np.linalg.inv(HERMITIAN)
        return at, entries.real.reshape(len(at), 4 * entries.shape[1])

    def _pulled_back(self, slopes: Effects) -> Vector:
        gradient = self.model.pull_back(slopes)
        gradient.rest[self.free.unknowns.indices.coherence] = np.tensordot(
            self._slopes, slopes.coherence, 3
        ).real
        return self.free.split(gradient)

    def _summed(self) -> Real:
        detectors = np.count_nonzero(self.free.is_free.any(axis=-1))
        wanted = np.clip(_FOR_A_DETECTOR * detectors, _LEAST_SAMPLES * self.size, _MOST_SAMPLES * self.size)
        each, side = max(math.ceil(wanted / detectors), 1), self._mean.shape[-1]
        # The inverse of a sum of samples is too large on average, by the factor that is taken out here.
        weight, whole = detectors / (each * detectors - self.size), np.zeros((side, side), order="F")
        for samples in self._samples(each):
            blas.dsyrk(weight, samples.T, 1.0, whole, overwrite_c=True)
        return whole

    def _samples(self, count: int) -> Iterator[Real]:
        """Of a batch of detectors at a time."""
        free, weights = self.free, self.weights
        each = max(len(weights.patterns), count * self.size)
        for number, prior in enumerate(free.priors(self.model.unknowns).local):
            sketcher = Sketcher(self._response, number, self.sources.information, self.sources.patterns)
            work = partial(self._sketch, sketcher, number, count, prior)
            for some in blocks(free.is_free.shape[1], each, max(2**23, blas_threads() * each)):
                columns = enumerate(weights.weight.columns(number, some), some.start)
                if used := [column for column in columns if free.is_free[number, column[0]].any()]:
                    yield np.concatenate(side_by_side(work, used))

    def _sketch(
        self, sketcher: Sketcher, number: int, count: int, prior: Real, column: tuple[int, Real]
    ) -> Real:
        """column: a detector and its weights."""
        at = number, column[0]
        sketch = sketcher(*column, prior[at[1]], self.free.is_free[at], count)
        self._whiteners[at], self.loose[at] = sketch.whitener, sketch.is_loose
        self.local_variance[at] = sketch.variance * self._local_unit[at] ** 2
        for readings, rows, _ in sketch.bright:
            self.sources.take(readings, rows)
        samples, tied = np.split(self._gradients[number].centred(sketch.slopes, sketch.source), [count])
        bright, _, by_source = zip(*sketch.bright, strict=True)
        self._ties[at] = tied.copy(), np.concatenate(bright), np.concatenate(by_source)
        return samples

    def tied_variance(self, modes: Real) -> Real:
        """What κ and the offset owe to the errors of all else, in the shape of `local_variance`.

        modes: rows whose outer products add up to the covariance of the coarse numbers.
        """
        variance, ties = np.zeros(self.local_variance.shape), self._ties.values()
        by_entry = np.concatenate([tied for tied, _, _ in ties])
        slopes, (at, entries) = by_entry[:, : self.size], self._by_plate()
        slopes[:, at] = by_entry[:, self.size :] @ entries.T
        coarse = np.sum(((slopes * self.unit) @ modes.T) ** 2, axis=1).reshape(-1, 2)
        for (own, (_, readings, by_source)), part in zip(self._ties.items(), coarse, strict=True):
            variance[own][-2:] = part + self.sources.variance(readings, by_source)
        return variance * self._local_unit**2

    @one_blas_thread()
    def _each_detector(self, routine: str, given: Real, transposed: bool) -> Real:
        result, side = np.zeros(given.shape), given.shape[-1]
        for at, packed in self._whiteners.items():
            scale = abs(given[at]).max() or 1.0  # for single precision
            own = get_blas_funcs(routine, (packed,))(
                side, packed, given[at] / scale, lower=1, trans=int(transposed)
            )
            result[at] = scale * own.astype(float)
        return result * self.free.is_free

    def coloured(self, white: Real) -> Real:
        """L⁻ᵀ white, for each detector's block L Lᵀ."""
        return self._each_detector("tpmv", white, True) * self._local_unit

    def dual(self, white: Real) -> Real:
        """L white: the gradient that `local_solve` takes to `coloured(white)`."""
        return self._each_detector("tpsv", white, False) / self._local_unit

    def local_solve(self, local: Real) -> Real:
        return self.coloured(self._each_detector("tpmv", local * self._local_unit, False))

    def pooled(self, coarse: Real) -> Step:
        """The steps of a batch of coarse numbers, with one detector standing for all."""
        coarse, free = coarse * self.unit, self.free
        step = Step(
            np.zeros((len(coarse), 2, self._mean.shape[1] // 2, 1), complex),
            np.zeros((len(coarse), free.unknowns.size)),
        )
        step.alpha[:, free.planes, :, 0] = -as_complex(coarse @ self._mean[..., : self.size].mT).swapaxes(
            0, 1
        )
        step.rest[:, free.indices] = coarse[:, : len(free.indices)]
        return step

    def reduced(self, gradient: Vector, local: Real) -> tuple[Real, Real]:
        """The gradient of the coarse numbers and of the source powers, after a step of the local ones."""
        free, model = self.free, self.model
        change = model.effects(free.joined(local, np.zeros(len(free.indices))))
        slopes, by_source = self._response.normal(
            change, np.zeros(len(self.weights.patterns)), "alpha", "horn_fields"
        )
        others = gradient.others - self._pulled_back(slopes).others
        shared = gradient.local[..., :-2].sum(axis=1) - as_real(slopes.beta[free.planes].sum(axis=-1).conj())
        coarse = (
            np.r_[others, -(self.sources.patterns.T @ by_source)]
            - np.tensordot(shared, self._mean, 2)[: self.size]
        )
        return coarse * self.unit, -by_source

    def expanded(self, local: Real, coarse: Real, source: Real | float) -> Vector:
        """Back-substitute: the local numbers make up for the others' step as far as they can."""
        free, pooled = self.free, self.pooled(coarse[None])[0]
        sources = source + self.sources.patterns @ (coarse * self.unit)[len(free.indices) :]
        change = self.model.effects(pooled)
        coherence = np.tensordot(pooled.rest[free.unknowns.indices.coherence], self._slopes, 1)
        change = change._replace(beta=change.beta + pooled.alpha, coherence=coherence)
        slopes = self._response.normal(change, sources, "horn_fields", "alpha")[0]
        local = local - self.local_solve(self._pulled_back(slopes)[0])
        local[..., :-2] += as_real(pooled.alpha[free.planes, :, 0])[:, None]
        return Vector(local * free.is_free, pooled.rest[free.indices])

    def gradient_of(self, coarse: Real, local: Real) -> Vector:
        """The gradient with this `local` part that `reduced` takes to `coarse`, once the source powers are
        eliminated.
        """
        free, sources = self.free, self.sources
        lacking = (
            coarse - self.reduced(Vector(local, np.zeros(len(free.indices))), self.local_solve(local))[0]
        ) / self.unit
        others, by_pattern = np.split(lacking, [len(free.indices)])
        if not by_pattern.size:
            return Vector(local, others)
        source = (
            sources.patterns
            @ np.linalg.solve(sources.prior * sources.jitter**2, by_pattern)
            / sources.information
        )
        still = self.model.effects(free.joined(0 * local, 0 * others))
        slopes = self._response.normal(still, source, "horn_fields", "both")[0]
        return Vector(local, others).plus(self._pulled_back(slopes), -1)
