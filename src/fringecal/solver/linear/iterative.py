"""The normal equations, solved without their matrix: conjugate gradients on `FisherProduct`.

The preconditioner solves the coarse problem exactly, which deflates the weak directions. What is left, the
differences of α between detectors, is nearly diagonal.
"""

import math
from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, shares
from fringecal.kernels.product import FisherProduct
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.coarse import CoarseFactor
from fringecal.solver.linear.system import System, positive
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step

_MOST_PRODUCTS = 200
_STALE_AFTER = 15  # products in one solve, beyond which the coarse problem is built anew
# A step need not be better than Gauss–Newton's own contraction, nor than a small part of σ.
_RELATIVE, _ABSOLUTE = 1e-5, 1e-5
_LEAST_RIDGE = 1e-13
_SMALL_DAMPING = 1e-6  # no more than this hardly changes the coarse problem
_NEAR, _LEFT_BY_A_STEP = 1e7, 0.1  # in χ², and as a share of it; see `_Shortcut`


class Operator:
    """The Fisher matrix with the priors and the stiffness of `System`, and its preconditioner."""

    def __init__(self, model: Model, weights: Weights, system: System) -> None:
        self._model, self._system = model, system
        self._product = FisherProduct(model.factors, weights)
        self.seen = self._product.alpha_diagonal > 0
        self.diagonal = positive(self._product.alpha_diagonal)
        self.over_detectors, self._over_horns = (shares(self.diagonal * self.seen, axis) for axis in (2, 1))
        self.products = 0

    def __call__(self, step: Step, damping: float) -> Step:
        self.products += 1
        system = self._system
        image = self._model.pull_back(self._product(self._model.push_forward(step)))
        phase = (self._over_horns * step.alpha.imag).sum(axis=1, keepdims=True)
        free = system.free_step(step.rest)
        rest = system.free_gradient(image.rest) + (damping + system.diagonal) * free
        rest += system.null @ (free @ system.null)
        for indices, matrix in system.residual_hessian:
            rest[indices] += matrix @ free[indices]
        alpha = image.alpha + self.diagonal * (damping * step.alpha + 1j * phase)
        return Step(alpha * self.seen, system.full_gradient(rest))

    def differences(self, alpha: Complex) -> Complex:
        """A change of α without the part that all detectors share."""
        return alpha - (self.over_detectors * alpha).sum(axis=2, keepdims=True)

    def _precondition(self, coarse: CoarseFactor, residual: Step, damping: float) -> Step:
        shared = coarse.solve(Step(residual.alpha.sum(axis=2, keepdims=True), residual.rest))
        local = self.differences(residual.alpha / self.diagonal) / (1 + damping)
        # A detector's gain enters each fringe through both horns, so it is twice as stiff as the diagonal.
        gain = (self._over_horns * local.real).sum(axis=1, keepdims=True) / (2 + damping)
        return Step((shared.alpha + self.differences(local - gain)) * self.seen, shared.rest)

    def promise(self, coarse: CoarseFactor, gradient: Step, damping: float) -> float:
        """About how much χ² a solve would gain."""
        return gradient.dot(self._precondition(coarse, gradient, damping))

    def solve(
        self, coarse: CoarseFactor, gradient: Step, damping: float, relative: float, absolute: float
    ) -> Step:
        """Stops when the χ² still to be gained is below `absolute`, or `relative` times the first."""
        # The round trip drops the gradient of the held unknowns.
        residual = Step(gradient.alpha, self._system.full_step(self._system.free_step(gradient.rest)))
        direction = self._precondition(coarse, residual, damping)
        remaining = residual.dot(direction)
        goal = max(relative * remaining, absolute)
        solution = Step(np.zeros_like(gradient.alpha), np.zeros_like(gradient.rest))
        if remaining <= goal:
            return direction
        for _ in range(_MOST_PRODUCTS):
            image = self(direction, damping)
            curvature = direction.dot(image)
            if not curvature > 0:
                break
            solution = solution.plus(direction, remaining / curvature)
            residual = residual.plus(image, -remaining / curvature)
            better = self._precondition(coarse, residual, damping)
            previous, remaining = remaining, residual.dot(better)
            if remaining <= goal:
                return solution.plus(better)  # the preconditioner is so good that this is a free iteration
            direction = better.plus(direction, remaining / previous)
        raise np.linalg.LinAlgError("conjugate gradients did not converge")


class IterativeSolver:
    """A `LinearSolver` that keeps its coarse problem from one model to the next for as long as it serves."""

    def __init__(self) -> None:
        self._coarse: _CoarseProblem | None = None
        self._shortcut = _Shortcut()

    def __call__(
        self, model: Model, weights: Weights, residual_hessian: ResidualHessian = ()
    ) -> "_Equations":
        averaged = self._shortcut.weights(weights)
        if self._coarse is None or self._coarse.is_stale:
            self._coarse = None  # frees the old one first
            self._coarse = _CoarseProblem(System(model, averaged or weights, pooled=True))
        if residual_hessian:
            self._coarse.system.set_residual_hessian(residual_hessian)
            self._coarse = _CoarseProblem(self._coarse.system)
        return _Equations(model, weights, self._coarse, self._shortcut)


class _Shortcut:
    """The first steps may take `Weights.averaged`, whose products are far cheaper.

    That ends for good near the minimum, or once a step fails to leave much less to gain. So a descent always
    ends on the true weights. Stored data take none, as one more pass over them could cost more than it saves.
    """

    def __init__(self) -> None:
        self._is_open, self._promised = True, math.inf

    def weights(self, weights: Weights) -> Weights | None:
        return weights.averaged if self._is_open and not weights.blocks else None

    def goes_on(self, promised: float) -> bool:
        self._is_open &= _NEAR < promised < _LEFT_BY_A_STEP * self._promised
        self._promised = promised
        return self._is_open


class _CoarseProblem:
    def __init__(self, system: System) -> None:
        self.system, self.is_stale = system, False

    @cached_property
    def _lightly_damped(self) -> CoarseFactor:
        return CoarseFactor(
            self.system, max(min(_SMALL_DAMPING, self.system.weakest_prior) / 100, _LEAST_RIDGE)
        )

    def factor(self, damping: float) -> CoarseFactor:
        return self._lightly_damped if damping <= _SMALL_DAMPING else CoarseFactor(self.system, damping)


class _Equations:
    def __init__(self, model: Model, weights: Weights, coarse: _CoarseProblem, shortcut: _Shortcut) -> None:
        self._model, self._weights, self._coarse, self._shortcut = model, weights, coarse, shortcut

    @cached_property
    def _exact(self) -> Operator:
        return Operator(self._model, self._weights, self._coarse.system)

    def _operator(self, factor: CoarseFactor, gradient: Step, damping: float) -> Operator:
        if averaged := self._shortcut.weights(self._weights):
            rough = Operator(self._model, averaged, self._coarse.system)
            if self._shortcut.goes_on(rough.promise(factor, gradient, damping)):
                return rough
        return self._exact

    def solve(self, gradient: Step, damping: float) -> Step:
        factor = self._coarse.factor(damping)
        operator = self._operator(factor, gradient, damping)
        before = operator.products
        try:
            return operator.solve(factor, gradient, damping, _RELATIVE, _ABSOLUTE)
        finally:
            self._coarse.is_stale |= operator.products - before > _STALE_AFTER
