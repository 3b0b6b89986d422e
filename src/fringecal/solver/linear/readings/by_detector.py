"""The normal equations of a fit in which only the detectors' own numbers change, with no factorisation."""

import numpy as np

from fringecal.arrays import Real, ratio
from fringecal.data.readings.stored import response_of
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.solver.linear.readings.free_parameters import FreeParameters
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_DAMPING = 1e-3
_MOST_PRODUCTS = 30
_RELATIVE = 0.01  # of what has been gained, which a further product must add


class DetectorEquations:
    """Each detector has its own conjugate gradients, with the source's powers held. They are preconditioned
    by about the diagonal, which serves for tempered weights.
    """

    def __init__(self, model: Model, weights: ReadingWeights) -> None:
        self._model, self._free = model, FreeParameters(model.unknowns, weights)
        self._response = response = response_of(model, weights).roughly()
        self._prior = self._free.priors(model.unknowns).local
        by_horn, own = np.zeros(response.optics.alpha.shape), np.zeros((2, *weights.brightest.shape))
        for run, horn_fields, _, power in response.kept()(slice(None)):
            weight, entering = (
                weights.weight[run],
                (abs(horn_fields.strength) * abs(horn_fields.field) ** 2).sum(axis=2),
            )
            by_horn += entering.mT @ (2 * weight * abs(power) * response.gain).astype(entering.dtype)
            own += (weight * power**4).sum(axis=1) / weights.brightest**2, weight.sum(axis=1)
        alpha = np.repeat((by_horn * abs(response.optics.alpha) ** 2).mT, 2, axis=-1)
        self._diagonal = (
            np.concatenate([alpha, np.moveaxis(own, 0, -1)], axis=-1) + self._prior
        ) * self._free.is_free

    def _product(self, local: Real) -> Real:
        free, still = self._free, np.zeros(len(self._response.weights.patterns))
        slopes = self._response.normal(
            self._model.effects(free.joined(local, np.zeros(0))), still, "alpha", "alpha"
        )[0]
        return free.split(self._model.pull_back(slopes)).local + self._prior * local

    def solve(self, gradient: Step) -> Step:
        def dot(first: Real, other: Real) -> Real:
            return (first * other).sum(axis=-1, keepdims=True)

        residual = self._free.split(gradient).local
        direction = ratio(residual, self._diagonal)
        solution, remaining, gained = 0 * direction, dot(residual, direction), 0.0
        for _ in range(_MOST_PRODUCTS):
            image = self._product(direction) + _DAMPING * self._diagonal * direction
            size = ratio(remaining, dot(direction, image)).clip(0)
            solution, residual, more = (
                solution + size * direction,
                residual - size * image,
                np.vdot(size, remaining),
            )
            if more <= _RELATIVE * (gained := gained + more):
                break
            better = ratio(residual, self._diagonal)
            previous, remaining = remaining, dot(residual, better)
            direction = better + ratio(remaining, previous) * direction
        return self._free.joined(solution, np.zeros(0))
