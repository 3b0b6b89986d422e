"""The normal equations of many readings: conjugate gradients, preconditioned by a `SketchedFactor`."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fringecal.arrays import Real, ratio
from fringecal.data.readings.stored import response_of
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.kernels.threads import one_blas_thread
from fringecal.progress import Progress
from fringecal.solver.linear.choice import InexactEquations
from fringecal.solver.linear.readings.alignment import Alignment
from fringecal.solver.linear.readings.free_parameters import FreeParameters, Stiffness, Vector
from fringecal.solver.linear.readings.plate_gauge import PlateGauge
from fringecal.solver.linear.readings.sketched import SketchedFactor
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step

_MOST_PRODUCTS = 30
_ON_TRIAL, _SLOW = 6, 0.1  # an old factor is dropped if so many products leave this much to gain
_STALE_AFTER = 25  # products beyond those that a new factor would have needed, which is about its cost
_RELATIVE, _ABSOLUTE = 1e-2, 0.1  # of the χ² that is left to gain
_LINEAR = 1000.0  # a gain so small that the step is the last, and is solved for to the end
_MANY = 200_000  # numbers of the detectors, beyond which that and `_ABSOLUTE` grow with them
_CAUTION = 1e-5  # times each prior's stiffness, for each unit of χ² that the detectors alone could gain
_RIDGE, _LEAST_RIDGE = 1e-10, 1e-14
_OTHER_WEIGHTS = 0.3  # relative change, from which a factor no longer serves
# A change of α turns the stiff directions. It may be this, over the patterns' `coherence`² for each horn.
_TOO_FAR = 0.25


class _StaleError(Exception):
    """The factor is of no use at this model."""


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
        self._least = min(self._least, max(products, 4), _ON_TRIAL * 2)
        self._excess += max(products - self._least, 0)

    def __call__(
        self, model: Model, weights: ReadingWeights, residual_hessian: ResidualHessian = ()
    ) -> "Equations":
        return Equations(self, model, weights, residual_hessian)


def _serves(factor: SketchedFactor, model: Model, weights: ReadingWeights, change: float) -> bool:
    old, free = factor.weights, FreeParameters(model.unknowns, weights)
    return bool(
        old.patterns is weights.patterns
        and np.array_equal(free.indices, factor.free.indices)
        and np.array_equal(free.is_free, factor.free.is_free)
        and abs(weights.jitter - old.jitter) <= change * old.jitter
        and abs(weights.signal - old.signal) <= 2 * change * old.signal
        and np.median(ratio(abs(weights.totals - old.totals), old.totals)) <= change
        and _moved(factor.model, model, free) * weights.patterns.coherence**2 < _TOO_FAR * len(free.seen.horn)
    )


def _moved(old: Model, new: Model, free: FreeParameters) -> float:
    """The rms change of α, without what a horn or a detector has as a whole."""
    change = np.where(seen := free.seen.alpha, ratio(new.value("alpha"), old.value("alpha")), 0)
    for axis in (1, 2):
        change = ratio(change, ratio(change.sum(axis, keepdims=True), seen.sum(axis, keepdims=True)))
    return float(np.sqrt(np.mean(abs(change[seen] - 1) ** 2)))


class Equations(InexactEquations):
    """For one gradient. Each reading's source power is eliminated."""

    def __init__(
        self, solver: ReadingSolver, model: Model, weights: ReadingWeights, residual_hessian: ResidualHessian
    ) -> None:
        self._solver, self._model, self._residual_hessian = solver, model, residual_hessian
        self.response = response_of(model, weights).roughly()
        self._take_factor()

    def _take_factor(self) -> None:
        self.factor = factor = self._solver.factor(self._model, self.response.weights)
        factor.follow(self._model)
        self._free, self._unit = factor.free, factor.unit[: len(factor.free.indices)]
        self.alignment = Alignment(factor.model, self._model, factor.free)
        self.stiffness = Stiffness(factor.free, self._unit, self._model, self._residual_hessian)
        self._gauge = PlateGauge(self._model, factor.free, self._unit, self.stiffness)
        self._ridge: Real = np.zeros(0)
        self._cholesky: tuple[Real, bool] | None = None
        self._last: Vector | None = None

    def matrix(self) -> Real:
        """The coarse problem with this model's priors, of which the upper triangle counts."""
        matrix = self.factor.coarse.copy(order="F")
        self.stiffness.add_to(matrix[: len(self._unit), : len(self._unit)])
        return matrix

    def _damp(self, ridge: Real) -> None:
        if self._cholesky is None or not np.array_equal(ridge, self._ridge):
            self._cholesky, self._last, matrix = None, None, self.matrix()
            self._gauge.hold(matrix)
            np.einsum("kk->k", matrix)[...] += np.pad(ridge, (0, len(matrix) - len(ridge)))
            self._ridge, self._cholesky = ridge, cho_factor(matrix, overwrite_a=True, check_finite=False)

    def solve_stiffened(self, gradient: Step, level: int) -> Step:
        given = self._free.split(gradient)
        try:
            step = self._step(given, level)
        except _StaleError:
            self._solver.used(2 * _STALE_AFTER)
            self._take_factor()
            step = self._step(given, level)
        return self._free.joined(*step)

    def _step(self, gradient: Vector, level: int) -> Vector:
        """Far from a minimum the priors are stiffened even at level 0, or the errors of an inexact solve
        would be taken for a measurement of the weak directions.
        """
        caution = _CAUTION * float(np.vdot(gradient.local, self.factor.local_solve(gradient.local)))
        caution = max(caution, 0.1) * 100.0**level if caution > 0.1 or level else 0.0
        self._damp(caution * self.stiffness.prior + (_RIDGE * 100.0**level if level else _LEAST_RIDGE))
        if self._last is None:
            size = max(1.0, self._free.is_free.size / _MANY)
            step = self._conjugate_gradients(
                gradient, _RELATIVE, _ABSOLUTE * size, self.factor.model is self._model, _LINEAR * size
            )
            # Along the gauge the data's part of the gradient is rounding alone.
            prior = Step(np.zeros_like(self._model.value("alpha")), self._model.prior[1])
            self._last = self._gauge.completed(step, self._free.split(prior))
        return self._last

    def solved(self, gradient: Vector, accuracy: float) -> Vector:
        """Without damping. accuracy: what may be left, of the χ² that it gains or of a unit one."""
        self._damp(np.full(len(self._unit), _LEAST_RIDGE))
        return self._gauge.completed(self._conjugate_gradients(gradient, accuracy, accuracy), gradient)

    def _product(self, step: Vector) -> Vector:
        free, model, scaled = self._free, self._model, step.others / self._unit
        slopes = self.response.normal(model.effects(free.joined(*step)), None, "both", "both")[0]
        held = Vector(
            free.priors(model.unknowns).local * step.local,
            (self.stiffness(scaled) + self._ridge * scaled) / self._unit,
        )
        return free.split(model.pull_back(slopes)).plus(held)

    def _preconditioned(self, gradient: Vector) -> Vector:
        factor, gradient = self.factor, self.alignment.transposed(*gradient)
        coarse, source = factor.reduced(gradient, local := factor.local_solve(gradient.local))
        with one_blas_thread():
            coarse = cho_solve(self._cholesky, coarse, check_finite=False)
        return self.alignment(*factor.expanded(local, coarse, factor.sources.solve(source)))

    def _conjugate_gradients(
        self, residual: Vector, relative: float, absolute: float, is_new: bool = True, linear: float = 0.0
    ) -> Vector:
        """Until the χ² still to be gained is below `absolute`, or `relative` times what has been, if that
        is more than `linear`.
        """
        direction = self._preconditioned(residual)
        solution, remaining, gained = direction.plus(direction, -1), residual.dot(direction), 0.0
        # Each direction is kept apart from all before it, or single precision would bring the stiff ones
        # back.
        taken: list[tuple[Vector, Vector, float]] = []
        while len(taken) < _MOST_PRODUCTS and remaining > max(
            relative * gained * (gained > linear), absolute
        ):
            for earlier, image, curvature in taken:
                direction = direction.plus(earlier, -direction.dot(image) / curvature)
            if not is_new and len(taken) == _ON_TRIAL and remaining > max(_SLOW * gained, 100 * absolute):
                raise _StaleError
            if not (curvature := direction.dot(image := self._product(direction))) > 0:
                break
            taken.append((direction, image, curvature))
            size = residual.dot(direction) / curvature
            solution, residual = solution.plus(direction, size), residual.plus(image, -size)
            direction, gained = self._preconditioned(residual), gained + size**2 * curvature
            remaining = residual.dot(direction)
        self._solver.used(len(taken))
        if not 0 <= remaining <= max(gained, absolute):
            raise np.linalg.LinAlgError("conjugate gradients did not converge")
        return solution
