"""A quick covariance for questions of "what if": that of the coarse problem, under any priors."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Real, real_parts
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.coarse import CoarseFactor
from fringecal.solver.linear.system import System
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import GaugeTangent
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_RIDGE = 1e-13
_WEAKEST_PRIOR = 1e-11  # below this, rounding would hide it
_DRAWS = 100


class PooledCovariance:
    """Its steps have one detector. Data that outweigh a prior beyond the reach of rounding are taken as
    noisier, which hardly matters where that prior sets the error. Raises LinAlgError if the data leave some α
    free.
    """

    def __init__(self, model: Model, weights: Weights, anchors: Anchors) -> None:
        self._model, system = model, System(model, weights, pooled=True)
        if (weakest := system.weakest_prior) < _WEAKEST_PRIOR:
            system = System(
                model, replace(weights, channel=weights.channel * weakest / _WEAKEST_PRIOR), pooled=True
            )
        self._coarse, self._tangent = CoarseFactor(system, _RIDGE), GaugeTangent(model, anchors).pooled()

    def median_sigmas(self, *names: str) -> list[float]:
        """From draws, and so good to a tenth."""
        white = np.random.default_rng(0).standard_normal((_DRAWS, self._coarse.size))
        steps = [self._tangent.project(self._coarse.colour(row)) for row in white]
        views = ([real_parts(self._model.unknowns.view(step, name)) for step in steps] for name in names)
        return [float(np.median(np.sqrt(np.mean(np.square(view), axis=0)))) for view in views]

    def response(self, gradient: Real) -> Step:
        """How far a pull on `Step.rest` moves the solution."""
        still = np.zeros((*self._model.parameters.alpha.shape[:2], 1), complex)
        return self._tangent.project(self._coarse.solve(Step(still, gradient)))
