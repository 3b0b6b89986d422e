"""An approximate factorisation of the Fisher matrix of many readings. docs/readings.md gives the method."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, get_blas_funcs
from threadpoolctl import threadpool_info, threadpool_limits

from fringecal.arrays import Real, as_complex, as_real, blocks, shares
from fringecal.data.readings.stored import response_of
from fringecal.instrument.combining import at_pointings
from fringecal.kernels.reading_sketch import Sketch, Sketcher
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.solver.linear.readings.free_numbers import FreeNumbers
from fringecal.solver.linear.readings.source_power import SourcePowers
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_MODES = 0.1  # the share of the power that it may leave out
_LEAST_SAMPLES, _MOST_SAMPLES = 4, 30  # for each number of the coarse problem
_CHEAP = 2e10  # operations that further samples may take


class Vector(NamedTuple):
    """local and others: of `FreeNumbers`. source: (reading,), each one's source power."""

    local: Real
    others: Real
    source: Real

    def dot(self, other: "Vector") -> float:
        return float(sum(np.vdot(a, b) for a, b in zip(self, other, strict=True)))

    def plus(self, other: "Vector", times: float = 1.0) -> "Vector":
        return Vector(*(a + times * b for a, b in zip(self, other, strict=True)))


class SketchedFactor:
    """Each detector's own block, exactly, and the Schur complement of those as a sum of samples.

    Its coarse numbers are `FreeNumbers.places` and then `SourcePowers.patterns`, in units of `unit`, and
    `coarse` is the data's part of their matrix. Each takes with it a change of α that all detectors share and
    that undoes its mean effect, so a weak direction is small before single precision has to cancel anything.
    """

    def __init__(self, model: Model, weights: ReadingWeights) -> None:
        self.model, self.weights, self.free = model, weights, FreeNumbers(model.unknowns, weights)
        self._response = response_of(model, weights).roughly(_MODES)
        self.sources = SourcePowers(model, self._response)
        self.size = len(self.free.places) + self.sources.patterns.shape[1]
        self._mean = self._mean_effects()
        self._local_unit = np.ones(self.free.is_free.shape)  # see `Sketcher`
        self._local_unit[..., 1:-2:2], self._local_unit[..., -1] = -1, self._response.gain[:, 0]
        self.local_variance, self.loose = (
            np.zeros(self.free.is_free.shape),
            np.zeros(self._local_unit.shape[:2], bool),
        )
        self._whiteners: dict[tuple[int, int], Real] = {}

        wanted = np.clip(_CHEAP / self.size**2, _LEAST_SAMPLES * self.size, _MOST_SAMPLES * self.size)
        each = math.ceil(wanted / (detectors := self.free.is_free.any(axis=-1).sum()))
        coarse, waiting = np.zeros((self.size,) * 2, order="F"), []
        for batch in self._sketches(each):
            for (plane, detector), sketch, samples in batch:
                self._whiteners[plane, detector], self.loose[plane, detector] = (
                    sketch.whitener,
                    sketch.is_loose,
                )
                self.local_variance[plane, detector] = (
                    sketch.variance * self._local_unit[plane, detector] ** 2
                )
                for readings, rows in sketch.bright:
                    self.sources.take(readings, rows)
                waiting.append(samples)
            # The inverse of a sum of samples is too large on average, by the factor that is taken out here.
            weight = detectors / (each * detectors - self.size)
            blas.dsyrk(weight, np.concatenate(waiting).T, 1.0, coarse, overwrite_c=True)
            waiting.clear()
        self.sources.factorise()
        count, diagonal = len(self.free.places), coarse.diagonal()
        self.unit = np.r_[
            self.free.units(diagonal[:count]), (diagonal[count:] + (weights.jitter or 1) ** -2) ** -0.5
        ]
        coarse *= self.unit
        coarse *= self.unit[:, None]
        np.einsum("kk->k", coarse)[count:] += (self.unit[count:] / (weights.jitter or 1)) ** 2
        self.coarse = coarse  # its upper triangle

    def _mean_effects(self) -> Real:
        """Each coarse number's on the logarithm of each port's field: (plane, horn × 2, coarse)."""
        model, weights, (count, n_h, n_p) = self.model, self.weights, self._response.light.beta.shape
        share, mean = shares(weights.seen_pointings * 1.0, 0), np.zeros((count, 2 * n_h, self.size))
        terms, places = model.derivatives.coherence, self.free.places
        for number, plane in enumerate(range(2)[weights.planes]):
            power = at_pointings(model.setup, terms)[..., plane, plane].real
            roll = np.ones((1, n_p)) if model.setup.roll is None else model.setup.roll
            coherence = np.zeros(terms.shape)
            coherence[:, plane, plane] = (roll @ power).ravel() / (2 * np.sum(power**2))
            for some in blocks(2 * n_h, n_h * n_p, 2**21):
                parts = as_complex(np.eye(2 * n_h)[some]).conj()
                slopes = parts[:, None, :, None] * share, np.zeros((len(parts), 1, n_h, 2))
                by_coherence = np.multiply.outer(parts.real.sum(axis=1), coherence)
                mean[number, some, : len(places)] = model.gradients(
                    *slopes, by_coherence, slice(plane, plane + 1)
                )[:, places]
        mean[:, 0::2, len(places) :] = self.sources.patterns.T @ self.sources.shares / 2
        return mean

    def _sketches(self, samples: int) -> Iterator[list[tuple[tuple[int, int], Sketch, Real]]]:
        """A batch of detectors at a time, one on each thread, as half of the work is no matrix product."""
        free, weights, prior = self.free, self.weights, self.free.priors(self.model.unknowns)[0]
        threads = max(
            (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1
        )
        for number, plane in enumerate(range(2)[weights.planes]):
            sketcher = Sketcher(self._response, number, self.sources.information, self.sources.patterns)

            def work(
                detector: int,
                weight: Real,
                number: int = number,
                plane: int = plane,
                sketcher: Sketcher = sketcher,
            ) -> tuple[tuple[int, int], Sketch, Real]:
                sketch = sketcher(
                    detector, weight, prior[number, detector], free.is_free[number, detector], samples
                )
                beta, rows, coherence, leak = sketch.slopes
                rest = self.model.gradients(beta, rows, coherence, slice(plane, plane + 1))
                if span := self.model.unknowns.spans.get("switch_leak"):
                    rest[:, span] = as_real(leak.conj())
                shared = as_real(beta[:, 0].sum(axis=-1, dtype=complex).conj()) @ self._mean[number]
                return (
                    (number, detector),
                    sketch._replace(slopes=None),
                    np.hstack([rest[:, free.places], sketch.source]) - shared,
                )

            each = max(len(weights.patterns), samples * self.size)
            for some in blocks(free.is_free.shape[1], each, max(2**23, threads * each)):
                used = np.flatnonzero(free.is_free[number, some].any(axis=-1))
                columns = weights.weight.columns(number, some)[used]
                with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
                    batch = list(pool.map(work, (some.start + used).tolist(), columns))
                if batch:
                    yield batch

    def whitened(self, local: Real, transposed: bool = False, inverse: bool = False) -> Real:
        """L⁻¹ times a gradient, or `transposed` L⁻ᵀ times white numbers; or with `inverse` L times those."""
        given, result = local if transposed or inverse else local * self._local_unit, np.zeros(local.shape)
        for at, packed in self._whiteners.items():
            if inverse:  # what is held has a zero on the diagonal
                held = np.flatnonzero(~self.free.is_free[at])
                packed = packed.copy()
                packed[held * local.shape[-1] - held * (held - 1) // 2] = 1
            multiply = get_blas_funcs("tpsv" if inverse else "tpmv", (packed,))
            scale = abs(given[at]).max() or 1.0
            result[at] = scale * multiply(
                local.shape[-1], packed, given[at] / scale, lower=1, trans=int(transposed)
            ).astype(float)
        result *= self.free.is_free
        return result * self._local_unit if transposed else result / self._local_unit if inverse else result

    def local_solve(self, local: Real) -> Real:
        return self.whitened(self.whitened(local), transposed=True)

    def pooled(self, coarse: Real) -> Step:
        """The steps of a batch of coarse numbers, with one detector standing for all."""
        coarse = coarse * self.unit
        step = Step(
            np.zeros((len(coarse), 2, self._mean.shape[1] // 2, 1), complex),
            np.zeros((len(coarse), self.model.unknowns.size)),
        )
        step.alpha[:, self.free.planes, :, 0] = -as_complex(coarse @ self._mean.mT).swapaxes(0, 1)
        step.rest[:, self.free.places] = coarse[:, : len(self.free.places)]
        return step

    def reduced(self, gradient: Vector, local: Real) -> tuple[Real, Real]:
        """The gradient of the coarse numbers and of the source powers, after a step of the local ones."""
        free, model = self.free, self.model
        change = model.effects(free.joined(local, np.zeros(len(free.places))))
        slopes, by_source = self._response.normal(change, np.zeros(len(gradient.source)), "alpha", "drive")
        others, source = (
            gradient.others - model.pull_back(slopes).rest[free.places],
            gradient.source - by_source,
        )
        shared = gradient.local[..., :-2].sum(axis=1) - as_real(slopes.beta[free.planes].sum(axis=-1).conj())
        coarse = np.r_[others, self.sources.patterns.T @ source] - np.tensordot(shared, self._mean, 2)
        return coarse * self.unit, source

    def expanded(self, local: Real, coarse: Real, source: Real) -> Vector:
        """Back-substitute: the local numbers make up for the others' step as far as they can."""
        free, pooled = self.free, self.pooled(coarse[None])[0]
        source = source + self.sources.patterns @ (coarse * self.unit)[len(free.places) :]
        change = self.model.effects(pooled)
        slopes = self._response.normal(
            change._replace(beta=change.beta + pooled.alpha), source, "drive", "alpha"
        )[0]
        local = local - self.local_solve(free.split(self.model.pull_back(slopes))[0])
        local[..., :-2] += as_real(pooled.alpha[free.planes, :, 0])[:, None]
        return Vector(local * free.is_free, pooled.rest[free.places], source)
