"""The covariance at sizes where the Fisher matrix F cannot be inverted.

The numbers that all horns share, and any function such as ε or ρ, get their exact σ from at most one linear
solve each. The large classes start from the inverse of the preconditioner P, which is known exactly and is
close. Random probes correct it without bias: for a step y with covariance P⁻¹ and x = F⁻¹ P y, the mean of
x yᵀ is F⁻¹.
"""

import math
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Array, Complex, Real, as_complex, blocks
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.coarse import CoarseFactor
from fringecal.solver.linear.iterative import Operator
from fringecal.solver.linear.system import System
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import GaugeTangent
from fringecal.unknowns.kind import Parts
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

PROBES = 4
_RIDGE = 1e-13  # keeps the scaled matrices positive where the data leave a direction free
_FREE = 1e11  # a direction is free if its scaled variance comes this near to the ridge's
_ACCURACY = 1e-5  # relative error of an exact variance
_MARGIN = 1e-3  # four probes understate an error by this factor twice in a million times


class _Probe(NamedTuple):
    """One unbiased estimate of what the coarse problem lacks: of α's mean variance, and of `Step.rest`'s.

    missed: x − y, over `Step.rest`.
    """

    alpha: float
    rest: Real
    missed: Real


class EstimatedCovariance:
    """The covariance at a model that is in the gauge. Raises LinAlgError if the data leave some α free.

    sigma_samples: `sigma()` as each probe alone would give it. Their scatter gives the estimate's error.
    """

    def __init__(self, model: Model, weights: Weights, anchors: Anchors | None = None) -> None:
        self._model, self._unknowns, self._alpha = model, model.unknowns, model.value("alpha")
        _, n_h, n_q = self._alpha.shape
        self.loose_detectors, self.loose_ports = np.zeros((2, n_q), bool), np.zeros((2, n_h), bool)
        self.loose_horns = np.zeros(n_h, bool)
        self._tangent = GaugeTangent(model, anchors or Anchors.seen(weights, n_q))
        self._pooled_tangent = self._tangent.pooled()
        self._system = System(model, weights, pooled=True)
        self._coarse = CoarseFactor(self._system, _RIDGE)
        self._operator = Operator(model, weights, self._system)
        self._sum_coarse_modes()

        # The probes are part of the method and owe nothing to the data, so they are always the same.
        rng = np.random.default_rng(0)
        probes = [self._probe(rng) for _ in range(PROBES)]
        samples = [(probe.alpha, probe.rest) for probe in probes]
        self._shared = self._shared_sigmas(np.array([probe.missed for probe in probes]))
        self.sigma_samples = [self._sigma(*sample) for sample in samples]
        alpha, rest = zip(*samples, strict=True)
        self._mean_sigma = self._sigma(float(np.mean(alpha)), np.mean(rest, axis=0))

    def sigma(self) -> dict[str, Array]:
        return self._mean_sigma

    def deviation(self, gradient: Parts) -> float:
        return self._deviation(self._tangent.adjoint(self._unknowns.step(gradient)))

    def draws(self, rng: np.random.Generator, count: int, free: bool = False) -> Step:
        """They have the covariance P⁻¹, without the probes' small correction."""
        alpha, rest = np.empty((count, *self._alpha.shape), complex), np.empty((count, self._unknowns.size))
        for number in range(count):
            white, local = self._draw(rng)
            coarse = self._coarse.colour(white * (self._is_free == free))
            alpha[number], rest[number] = coarse.alpha + local * (not free), coarse.rest
        return self._tangent.project(Step(alpha, rest))

    def _solve(self, gradient: Step) -> Step:
        return self._operator.solve(self._coarse, gradient, _RIDGE, _ACCURACY, 0.0)

    def _deviation(self, gradient: Step, solution: Step | None = None) -> float:
        solution = solution or self._solve(gradient)
        variance = gradient.dot(solution)
        from_ridge = _RIDGE * np.sum(self._system.free_step(solution.rest) ** 2)
        return math.inf if from_ridge > _RIDGE * _FREE * variance else math.sqrt(variance)

    def _shared_sigmas(self, missed: Real) -> dict[int, float]:
        """By place in `Step.rest`. Numbers that a convention ties, such as h_x and h_y, share a solve."""
        indices, sigmas = self._unknowns.indices, {}
        solved: list[tuple[Real, float]] = [(np.zeros(self._unknowns.size), 0.0)]
        for place in np.concatenate([indices.shared_beta, indices.coherence]):
            gradient = self._tangent.adjoint(
                Step(np.zeros_like(self._alpha), np.eye(1, self._unknowns.size, place)[0])
            )
            twins = [sigma for rest, sigma in solved if abs(rest - gradient.rest).max() < 1e-12]
            sigmas[place] = twins[0] if twins else self._shared_sigma(gradient, missed)
            solved += [(gradient.rest, sigmas[place]), (-gradient.rest, sigmas[place])]
        return sigmas

    def _shared_sigma(self, gradient: Step, missed: Real) -> float:
        """From the coarse problem alone, where the probes show that it is far more accurate than need be.

        For a gradient g without α, what that problem's variance lacks is the mean of (g · (x − y))².
        """
        coarse = self._coarse.solve(Step(gradient.alpha[..., :1], gradient.rest))
        solution = Step(gradient.alpha, coarse.rest)
        is_enough = np.mean((missed @ gradient.rest) ** 2) < _MARGIN * _ACCURACY * gradient.dot(solution)
        return self._deviation(gradient, solution if is_enough else None)

    def _sum_coarse_modes(self) -> None:
        """The variances in the coarse problem, from constrained and from free directions: of `Step.rest`, and
        for each port the sums of |δα/α|² and (δα/α)².
        """
        modes, system = self._coarse.dense_modes(), self._system
        is_free = np.einsum("mk,mk->m", modes, modes) > _FREE
        self._rest_variance = np.zeros((2, self._unknowns.size))
        self._alpha_moments = np.zeros((2, 2, *self._alpha.shape[:2], 1), complex)
        for block in blocks(len(modes), self._unknowns.size, budget=2**21):
            steps = self._coarse.back_substitute(0.0, modes[block])
            self._add_modes(self._pooled_tangent.project(steps), np.stack([~is_free[block], is_free[block]]))

        # A pointing's own modes move nothing else, unless a convention holds a mean over the pointings.
        whitener, tangent = self._coarse.pointing_whitener, self._tangent
        own, unit = (whitener**2).sum(axis=1).ravel(), system.by_pointing(system.unit)
        indices = system.by_pointing(system.free)
        self._rest_variance[(own > _FREE).astype(int), indices.ravel()] += own * unit.ravel() ** 2
        self.extra_degeneracies = int(is_free.sum() + (own > _FREE).sum())
        self._is_free = np.concatenate([(whitener**2).sum(axis=2).ravel() > _FREE, is_free])
        own_modes = whitener * unit[:, None] * (own <= _FREE).reshape(indices.shape)[:, None]
        amounts = np.einsum("pmk,apk->pma", own_modes, tangent.dual[:, indices])
        crossed = np.einsum("pmk,pma,apk->pk", own_modes, amounts, tangent.null.rest[:, indices])
        self._rest_variance[0, indices] -= 2 * crossed
        along = np.linalg.qr(amounts.reshape(indices.size, len(tangent.dual)), mode="r")
        steps = Step(np.tensordot(along, tangent.null.alpha, 1), along @ tangent.null.rest)
        self._add_modes(steps, np.outer([1, 0], np.ones(len(along))))

    def _add_modes(self, modes: Step, kinds: Array) -> None:
        self._rest_variance += kinds @ modes.rest**2
        self._alpha_moments += np.stack(
            [np.tensordot(kinds, x, 1) for x in (abs(modes.alpha) ** 2, modes.alpha**2)]
        )

    def _draw(self, rng: np.random.Generator) -> tuple[Real, Complex]:
        """What makes a y: white noise for the coarse problem, and the differences of α between detectors."""
        operator = self._operator
        white = rng.standard_normal(self._coarse.size)
        local = as_complex(rng.standard_normal((*operator.diagonal.shape, 2)))[..., 0]
        return white, operator.differences(local / np.sqrt(operator.diagonal)) * operator.seen

    def _probe(self, rng: np.random.Generator) -> _Probe:
        operator, (white, local) = self._operator, self._draw(rng)
        coarse, dual = self._coarse.colour(white), self._coarse.dual(white)
        pushed = Step(operator.over_detectors * dual.alpha + operator.diagonal * local, dual.rest)  # P y
        x = self._tangent.project(self._solve(pushed))
        y = self._tangent.project(Step(coarse.alpha + local, coarse.rest))
        known = self._pooled_tangent.project(coarse)
        relative = (x.alpha * y.alpha.conj()).real - abs(known.alpha) ** 2
        alpha = np.mean(relative * abs(self._alpha) ** 2, where=operator.seen) / 2
        return _Probe(float(alpha), x.rest * y.rest - known.rest**2, x.rest - y.rest)

    def _sigma(self, more_alpha: float, more_rest: Real) -> dict[str, Array]:
        """Each α gets its share of `more_alpha` in inverse proportion to the Fisher diagonal."""
        # The coarse problem has fewer unknowns, so it can only understate a variance.
        coarse, free = self._rest_variance
        rest = np.where(free > coarse, np.inf, np.sqrt(np.maximum(coarse + more_rest, coarse / 2).clip(0)))
        rest[list(self._shared)] = list(self._shared.values())

        power, (plain, twice) = abs(self._alpha) ** 2, self._alpha_moments
        share = power / self._operator.diagonal
        share *= max(more_alpha / share.mean(where=self._operator.seen), 0.5 - 0.5 / share.shape[-1])
        coarse, free = (
            (plain.real * power)[..., None] + (twice * self._alpha**2).real[..., None] * [1, -1]
        ) / 2
        variance = coarse.clip(0) + share[..., None]
        return self._model.sigmas(
            as_complex(np.where(free > variance, np.inf, np.sqrt(variance)))[..., 0], rest
        )
