"""The normal equations of many readings: conjugate gradients, preconditioned by a `SketchedFactor`."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fringecal.arrays import Real, ratio
from fringecal.data.readings.stored import response_of
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.progress import Progress
from fringecal.solver.linear.readings.free_numbers import FreeNumbers, Stiffness
from fringecal.solver.linear.readings.sketched import SketchedFactor, Vector
from fringecal.unknowns.model import Bends, Model
from fringecal.unknowns.step import Step

_MODES = 1e-2  # the share of the power that a product may leave out
_MOST_PRODUCTS = 40
_STALE_AFTER = 25  # products beyond those that a new factor would have needed, which is about its cost
_RELATIVE, _ABSOLUTE = 1e-2, 3e-8  # of the χ² that is left to gain; the second for each value of α
_DAMPING = 1e-4  # of what is asked for: a refusal is cheaper here than a slow way along a weak direction
_LEAST_RIDGE = 1e-14
_OTHER_WEIGHTS = 0.3  # relative change, from which a factor no longer serves


class ReadingSolver:
    """A `LinearSolver` that keeps its factor from one model, and one descent, to the next while it serves."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._least, self._excess = progress, _MOST_PRODUCTS, 0
        self._factor: SketchedFactor | None = None

    def factor(self, model: Model, weights: ReadingWeights, change: float = _OTHER_WEIGHTS) -> SketchedFactor:
        if (
            self._factor is None
            or self._excess > _STALE_AFTER
            or not _serves(self._factor, model, weights, change)
        ):
            self._progress("factorising the normal equations")
            self._factor = None  # frees the old one first
            self._factor, self._least, self._excess = SketchedFactor(model, weights), _MOST_PRODUCTS, 0
        return self._factor

    def used(self, products: int) -> None:
        self._least = min(self._least, max(products, 4))
        self._excess += max(products - self._least, 0)
        self._progress(f"DEBUG {products} products")

    def __call__(self, model: Model, weights: ReadingWeights, bends: Bends = ()) -> "Equations":
        return Equations(self, model, weights, bends)


def _serves(factor: SketchedFactor, model: Model, weights: ReadingWeights, change: float) -> bool:
    old, free = factor.weights, FreeNumbers(model.unknowns, weights)
    return bool(
        old.patterns is weights.patterns
        and np.array_equal(free.places, factor.free.places)
        and np.array_equal(free.is_free, factor.free.is_free)
        and abs(weights.jitter - old.jitter) <= change * old.jitter
        and abs(weights.signal - old.signal) <= 2 * change * old.signal
        and np.median(ratio(abs(weights.totals - old.totals), old.totals)) <= change
    )


class Equations:
    def __init__(
        self, solver: ReadingSolver, model: Model, weights: ReadingWeights, bends: Bends = ()
    ) -> None:
        self._solver, self._model, self._weights, self._bends = solver, model, weights, bends
        self._response = response_of(model, weights).roughly(_MODES)
        self._cholesky: tuple[float, tuple[Real, bool]] | None = None

    def matrix(self, factor: SketchedFactor) -> tuple[Real, Stiffness]:
        """The coarse problem with this model's priors, of which the upper triangle counts."""
        count, matrix = len(factor.free.places), factor.coarse.copy(order="F")
        stiffness = Stiffness(factor.free, factor.unit[:count], self._model, self._bends)
        stiffness.add_to(matrix[:count, :count])
        return matrix, stiffness

    def _prepare(self, ridge: float) -> None:
        if self._cholesky is None:
            self._factor = self._solver.factor(self._model, self._weights)
        if self._cholesky is None or self._cholesky[0] != ridge:
            self._cholesky, (matrix, self._stiffness) = None, self.matrix(self._factor)
            np.einsum("kk->k", matrix)[...] += ridge
            self._cholesky = ridge, cho_factor(matrix, overwrite_a=True, check_finite=False)

    def solve(self, gradient: Step, damping: float) -> Step:
        self._prepare(max(_DAMPING * damping, _LEAST_RIDGE))
        given = Vector(*self._factor.free.split(gradient), np.zeros(len(self._weights.patterns)))
        step, products = self._conjugate_gradients(
            given, _RELATIVE, _ABSOLUTE * max(gradient.alpha.size, 10_000)
        )
        self._solver.used(products)
        return self._factor.free.joined(step.local / (1 + damping), step.others / (1 + damping))

    def solved(self, gradient: Vector, accuracy: float) -> Vector:
        """Without damping."""
        self._prepare(_LEAST_RIDGE)
        return self._conjugate_gradients(gradient, accuracy, 0.0)[0]

    def _product(self, step: Vector) -> Vector:
        assert self._cholesky is not None
        free, model, jitter = self._factor.free, self._model, self._weights.jitter
        change = model.effects(free.joined(step.local, step.others))
        slopes, source = self._response.normal(change, step.source, "both", "both")
        (local, others), unit = free.split(model.pull_back(slopes)), self._factor.unit[: len(step.others)]
        others += (self._stiffness(step.others / unit) + self._cholesky[0] * step.others / unit) / unit
        local += free.priors(model.unknowns)[0] * step.local
        return Vector(local, others, source + step.source / jitter**2 if jitter else 0 * source)

    def _preconditioned(self, gradient: Vector) -> Vector:
        assert self._cholesky is not None
        factor = self._factor
        coarse, source = factor.reduced(gradient, local := factor.local_solve(gradient.local))
        return factor.expanded(
            local, cho_solve(self._cholesky[1], coarse, check_finite=False), factor.sources.solve(source)
        )

    def _conjugate_gradients(self, residual: Vector, relative: float, absolute: float) -> tuple[Vector, int]:
        """Until the χ² still to be gained is below `absolute`, or `relative` times what has been.

        Returns the step, and how many products it took.
        """
        direction = better = self._preconditioned(residual)
        solution, remaining, gained = direction.plus(direction, -1), residual.dot(direction), 0.0
        if remaining <= absolute:
            return direction, 0
        for products in range(1, _MOST_PRODUCTS + 1):
            image = self._product(direction)
            if not (curvature := direction.dot(image)) > 0:
                break
            size = residual.dot(direction) / curvature
            solution, residual, gained = (
                solution.plus(direction, size),
                residual.plus(image, -size),
                gained + size**2 * curvature,
            )
            better = self._preconditioned(residual)
            if (remaining := residual.dot(better)) <= max(relative * gained, absolute):
                return solution, products
            direction = better.plus(direction, -better.dot(image) / curvature)  # which survives rounding
        if not remaining < gained:
            raise np.linalg.LinAlgError("conjugate gradients did not converge")
        return solution, _MOST_PRODUCTS
