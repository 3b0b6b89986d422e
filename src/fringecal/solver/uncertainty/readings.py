"""The covariance of a fit to readings: from the whole Fisher matrix, or estimated from its sketch."""

import numpy as np
from scipy.linalg import blas

from fringecal.arrays import Array, Real, ratio, shares
from fringecal.data.readings.stored import response_of
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.polarimetry.jones import diagonal
from fringecal.solver.linear.readings.dense import DenseEquations
from fringecal.solver.linear.readings.free_parameters import Vector
from fringecal.solver.linear.readings.iterative import ReadingSolver
from fringecal.solver.uncertainty.draws import parts_of_alpha
from fringecal.solver.uncertainty.exact import inverse_modes
from fringecal.solver.uncertainty.face import through_the_face
from fringecal.solver.uncertainty.modes import FromModes
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import GaugeTangent
from fringecal.unknowns.kind import Parts
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_LOOSE = 1e-11
_SAME_WEIGHTS = 0.06
_PROBE_ACCURACY, _SHIFT_ACCURACY = 3e-3, 3e-2
_PROBED = 24  # numbers, from which a kind's variance is corrected
_PROBE_WORK, _MOST_PROBES = 5e8, 8  # in data × horns


class DenseCovariance(FromModes):
    """The exact covariance at a model that is in the gauge."""

    def __init__(self, model: Model, weights: ReadingWeights, anchors: Anchors) -> None:
        self._equations = equations = DenseEquations(model, weights)
        self._weights = weights
        self._rows, self._is_free = inverse_modes(equations.matrix, equations.prior)
        least = [np.linalg.eigvalsh(equations.matrix[at, at]).min(initial=1) for at in equations.blocks]
        super().__init__(
            model, equations.free, np.reshape(least, equations.free.is_free.shape[:2]) < _LOOSE, anchors
        )

    def _steps(self, rows: Real) -> Step:
        return self._tangent.project(self._equations.step(rows))

    def _reduced(self, gradient: Real) -> Real:
        return self._equations.vector(Step(np.zeros_like(self._alpha), gradient))

    def _solved(self, gradient: Step) -> Step:
        return self._response(self._equations.vector(gradient))

    def sigma(self) -> dict[str, Array]:
        alpha, rest = self._variances()
        rest[0] += through_the_face(
            self._model, response_of(self._model, self._weights), self.response, self._solved
        )
        return self._sigmas(alpha, rest)

    def deviation(self, gradient: Parts) -> float:
        return self._deviation(
            self._equations.vector(self._tangent.adjoint(self._model.unknowns.step(gradient)))
        )

    def draws(self, rng: np.random.Generator, count: int, free: bool = False) -> Step:
        return self._steps(self._drawn(rng, count, free))


class SketchedCovariance(FromModes):
    """That of the solver's factor: the coarse problem's modes, and each detector's own scatter.

    Random probes correct some kinds as a whole for what the factor lacks. For a gradient b and a step y
    with the mean b yᵀ = 1, the mean of (F⁻¹ b) yᵀ is F⁻¹.
    model: in the gauge. fitted: the same as the descent left it, with 1 − g in α.
    """

    def __init__(
        self, solver: ReadingSolver, fitted: Model, model: Model, weights: ReadingWeights, anchors: Anchors
    ) -> None:
        self._factor = factor = solver.factor(fitted, weights, _SAME_WEIGHTS)
        self._equations = solver(fitted, weights)
        matrix, prior = self._equations.matrix(), self._equations.stiffness.prior
        self._rows, self._is_free = inverse_modes(matrix, np.pad(prior, (0, factor.size - len(prior))))
        self._gain = ratio(diagonal(model.value("horn_jones")), diagonal(fitted.value("horn_jones")))[
            ..., None
        ]
        super().__init__(model, factor.free, factor.loose, anchors)
        self._pooled_tangent = self._tangent.pooled()

        alpha, rest = self._variances()
        own = factor.free.joined(factor.local_variance, np.zeros(len(factor.free.indices)))
        scatter = (own.alpha.real + own.alpha.imag) / 2  # of each part of δα/α
        tied = factor.tied_variance(self._rows[~self._is_free])
        rest[0] += own.rest + factor.free.joined(tied, np.zeros(len(factor.free.indices))).rest
        rest[0, model.unknowns.spans["horn_jones"]] += self._of_gains(scatter)
        self._scatter_factor = 1.0
        if count := int(min(_PROBE_WORK // (weights.data_count() * len(self._gain)), _MOST_PROBES)):
            self._correct(rest, scatter * anchors.alpha, matrix, count)
        rest[0] += through_the_face(fitted, self._equations.response, self.response, self._solved)
        alpha[0] += (self._scatter_factor * scatter * abs(self._alpha) ** 2)[..., None]
        self._sigma = self._sigmas(alpha, rest)

    def _correct(self, rest: Real, scatter: Real, matrix: Real, count: int) -> None:
        """Scales α's scatter, and in `rest` the variance of the leaks.

        All others owe theirs mostly to a few weak directions, of which a probe adds nothing but noise.
        """
        rng = np.random.default_rng(0)  # the probes owe nothing to the data, so they are always the same
        probes = (self._probe(rng, matrix) for _ in range(count))
        more_alpha, more_rest = (np.mean(part, axis=0) for part in zip(*probes, strict=True))
        self._scatter_factor = max(float(np.mean(more_alpha[scatter > 0] / scatter[scatter > 0])) / 2, 1.0)
        if span := self._model.unknowns.spans.get("switch_leak"):
            counted = (rest[0, span] > rest[1, span]) & ~self._free.unseen[span]
            if counted.sum() >= _PROBED:
                rest[0, span] *= max(1 + np.mean(more_rest[span][counted] / rest[0, span][counted]), 1.0)

    def _of_gains(self, scatter: Real) -> Real:
        """The variance of J_horn from the share of each detector's own scatter that goes to 1 − g."""
        share = self._tangent.split.over_detectors
        gain = (share**2 * scatter).sum(axis=2).T[..., None] * abs(self._model.value("horn_jones")) ** 2
        return np.repeat(gain.ravel(), 2)

    def _in_gauge(self, step: Step, tangent: GaugeTangent) -> Step:
        self._model.unknowns.view(step, "horn_jones")[...] *= self._gain
        return tangent.project(step)

    def _steps(self, rows: Real) -> Step:
        return self._in_gauge(self._factor.pooled(rows), self._pooled_tangent)

    def _probe(self, rng: np.random.Generator, matrix: Real) -> tuple[Real, Real]:
        """Unbiased estimates of what the modes lack: of |δα/α|², and of `Step.rest`."""
        factor, free = self._factor, self._free
        white, coarse = rng.standard_normal(free.is_free.shape) * free.is_free, self._drawn(rng, 1, False)[0]
        local, pull = factor.coloured(white), blas.dsymv(1.0, matrix, coarse)
        pushed, phases = factor.dual(white), free.is_free[..., 1:-2:2]
        pushed[..., 1:-2:2] -= shares(phases, -1) * pushed[..., 1:-2:2].sum(
            axis=-1, keepdims=True
        )  # which is not seen
        x = self._equations.solved(factor.gradient_of(pull, pushed), _PROBE_ACCURACY)
        x_step, y_step = (
            self._in_gauge(free.joined(*one), self._tangent)
            for one in (x, factor.expanded(local, coarse, 0.0))
        )
        known = self._steps(coarse[None])[0]
        weight = abs(self._alpha) ** 2 * free.seen.alpha
        x_own, y_own = (parts_of_alpha(step.alpha, weight)[2] for step in (x_step, y_step))
        alpha = (x_own * y_own.conj()).real
        return alpha, x_step.rest * y_step.rest - known.rest**2

    def sigma(self) -> dict[str, Array]:
        return self._sigma

    def deviation(self, gradient: Parts) -> float:
        step = self._tangent.adjoint(self._model.unknowns.step(gradient))
        local, others = self._free.split(Step(np.broadcast_to(step.alpha, self._alpha.shape), step.rest))
        whole = Vector(local, others)
        own = self._factor.local_solve(local)
        return self._deviation(self._factor.reduced(whole, own)[0], float(np.vdot(own, local)))

    def draws(self, rng: np.random.Generator, count: int, free: bool = False) -> Step:
        """Without the probes' correction, but for that of α's scatter."""
        steps = self._factor.pooled(self._drawn(rng, count, free))
        white = (
            rng.standard_normal((count, *self._free.is_free.shape)) * (not free) * self._scatter_factor**0.5
        )
        local = np.array([self._factor.coloured(one) for one in white])
        own = self._free.joined(local, np.zeros((count, len(self._free.indices))))
        return self._in_gauge(own.plus(steps), self._tangent)

    def _reduced(self, gradient: Real) -> Real:
        """A pull on a detector's own numbers is left out."""
        others = gradient[self._free.indices]
        return np.pad(others, (0, self._factor.size - len(others))) * self._factor.unit

    def _solved(self, gradient: Step) -> Step:
        return self._free.joined(*self._equations.solved(self._free.split(gradient), _SHIFT_ACCURACY))
