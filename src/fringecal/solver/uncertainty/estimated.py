"""Cramér–Rao uncertainties at sizes where the Fisher matrix F cannot be inverted.

The plate's numbers, and any function such as ε or ρ, get their exact σ from one linear solve each. The
large classes start from the inverse of the preconditioner P, which is known exactly and is close. Random
probes correct it without bias: for a step y with covariance P⁻¹ and x = F⁻¹ P y, the mean of x yᵀ is F⁻¹.
"""

import math

import numpy as np

from fringecal.arrays import Complex, Real, as_complex, blocks
from fringecal.instrument.measurement import Parameters
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.coarse import CoarseFactor
from fringecal.solver.linear.iterative import Operator
from fringecal.solver.linear.system import System
from fringecal.unknowns.gauge import Anchors, GaugeTangent
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

PROBES = 4
_RIDGE = 1e-13  # keeps the scaled matrices positive where the data leave a direction free
_FREE = 1e11  # a direction is free if its scaled variance comes this near to the ridge's
_ACCURACY = 1e-5  # relative error of an exact variance


class EstimatedCovariance:
    """The covariance at a model that is in the gauge. Raises LinAlgError if the data leave some α free.

    sigma_samples: `sigma()` as each probe alone would give it. Their scatter gives the estimate's error.
    """

    def __init__(self, model: Model, weights: Weights, anchors: Anchors | None = None) -> None:
        self._parameters = model.parameters
        _, n_h, n_q = model.parameters.alpha.shape
        self.loose_detectors, self.loose_ports = np.zeros((2, n_q), bool), np.zeros((2, n_h), bool)
        self.loose_horns = np.zeros(n_h, bool)
        anchors = anchors or Anchors.of(weights.seen_alpha(n_q))
        self._tangent = GaugeTangent(model.setup.instrument, model.parameters, anchors)
        self._pooled_tangent = self._tangent.pooled()
        self._system = System(model, weights, pooled=True)
        self._coarse = CoarseFactor(self._system, _RIDGE)
        self._operator = Operator(model, weights, self._system)
        self._coarse_variance, self._free_variance, self.extra_degeneracies = self._sum_coarse_modes()

        # The probes are part of the method and owe nothing to the data, so they are always the same.
        rng = np.random.default_rng(0)
        samples = [self._probe(rng) for _ in range(PROBES)]
        plate = as_complex(np.array([self._deviation(g) for g in self._tangent.plate_gradients()]))
        self._plate = plate[[0, 1, 2, 0]].reshape(2, 2)  # h_y = h_x in the gauge
        self.sigma_samples = [self._sigma(*sample) for sample in samples]
        alpha, rest = zip(*samples, strict=True)
        self._mean_sigma = self._sigma(float(np.mean(alpha)), np.mean(rest, axis=0))

    def sigma(self) -> Parameters:
        return self._mean_sigma

    def deviation(self, gradient: Step) -> float:
        return self._deviation(self._tangent.unrotated(gradient))

    def draw(self, rng: np.random.Generator) -> Step:
        """It has the covariance P⁻¹, without the probes' small correction."""
        white, local = self._draw(rng)
        coarse = self._coarse.colour(white)
        return self._tangent.project(Step(coarse.alpha + local, coarse.rest))

    def _solve(self, gradient: Step) -> Step:
        return self._operator.solve(self._coarse, gradient, _RIDGE, _ACCURACY, 0.0)

    def _deviation(self, gradient: Step) -> float:
        solution = self._solve(gradient)
        variance = gradient.dot(solution)
        from_ridge = _RIDGE * np.sum(self._system.free_step(solution.rest) ** 2)
        return math.inf if from_ridge > _RIDGE * _FREE * variance else math.sqrt(variance)

    def _sum_coarse_modes(self) -> tuple[Real, Real, int]:
        """The variance of `Step.rest` in the coarse problem, from constrained and from free directions."""
        modes, system = self._coarse.dense_modes(), self._system
        is_free = np.einsum("mk,mk->m", modes, modes) > _FREE
        variance = np.zeros((2, system.rest_size))
        for block in blocks(len(modes), system.rest_size, budget=2**21):
            rest = self._pooled_tangent.project(self._coarse.back_substitute(0.0, modes[block])).rest
            variance += np.stack([~is_free[block], is_free[block]]) @ rest**2
        own = (self._coarse.pointing_whitener**2).sum(axis=1).ravel()
        variance[(own > _FREE).astype(int), np.arange(-len(own), 0)] += own * system.unit[-1] ** 2
        return variance[0], variance[1], int(is_free.sum() + (own > _FREE).sum())

    def _draw(self, rng: np.random.Generator) -> tuple[Real, Complex]:
        """What makes a y: white noise for the coarse problem, and the differences of α between detectors."""
        operator = self._operator
        white = rng.standard_normal(self._coarse.size)
        local = as_complex(rng.standard_normal((*operator.diagonal.shape, 2)))[..., 0]
        return white, operator.differences(local / np.sqrt(operator.diagonal)) * operator.seen

    def _probe(self, rng: np.random.Generator) -> tuple[float, Real]:
        """One unbiased estimate of the mean variance of α, and of the variance of each number of `rest`."""
        operator, (white, local) = self._operator, self._draw(rng)
        coarse, dual = self._coarse.colour(white), self._coarse.dual(white)
        pushed = Step(operator.over_detectors * dual.alpha + operator.diagonal * local, dual.rest)  # P y
        x = self._tangent.project(self._solve(pushed))
        y = self._tangent.project(Step(coarse.alpha + local, coarse.rest))
        alpha = (
            np.mean((x.alpha * y.alpha.conj()).real * abs(self._parameters.alpha) ** 2, where=operator.seen)
            / 2
        )
        known = self._pooled_tangent.project(coarse).rest ** 2
        return float(alpha), self._coarse_variance + x.rest * y.rest - known

    def _sigma(self, alpha_variance: float, rest_variance: Real) -> Parameters:
        """Each α gets its share of the mean variance in inverse proportion to the Fisher diagonal."""
        # The coarse problem has fewer unknowns, so it can only understate a variance.
        rest_variance = np.maximum(rest_variance, self._coarse_variance / 2)
        rest = np.where(self._free_variance > self._coarse_variance, np.inf, np.sqrt(rest_variance))
        position, pointing, _, rows = Step(self._parameters.alpha, rest).parts()
        share = abs(self._parameters.alpha) ** 2 / self._operator.diagonal
        alpha = np.sqrt(share * (alpha_variance / share.mean(where=self._operator.seen)))
        return Parameters(alpha * (1 + 1j), position, pointing, rows.swapaxes(0, 1), self._plate)
