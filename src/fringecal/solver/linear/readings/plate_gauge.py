"""Deflate the plate's gauge directions from conjugate gradients, and solve them from the priors.

No datum sees these directions, so the step along them is known from the priors alone. They also turn with the
model, and an old factor would take its own, which are stiff by now, to be as weak.
"""

import numpy as np

from fringecal.arrays import Real, as_real
from fringecal.solver.linear.readings.free_parameters import FreeParameters, Stiffness, Vector
from fringecal.unknowns.model import Model


class PlateGauge:
    """unit: of `FreeParameters.indices`, as the stiffness has them."""

    def __init__(self, model: Model, free: FreeParameters, unit: Real, stiffness: Stiffness) -> None:
        unknowns, self._free = model.unknowns, free
        steps = unknowns.steps(
            parts
            for one in unknowns.by_name["hwp_jones"].symmetries
            if one not in unknowns.symmetries and all(map(unknowns.is_fitted, one.moves))
            for parts in one.directions(model)
        )
        self._alpha, self._others = as_real(steps.alpha[:, free.planes, :, 0]), steps.rest[:, free.indices]
        pulls = np.reshape([stiffness(one / unit) for one in self._others], self._others.shape)
        self._held, self._pulls = np.linalg.qr(pulls.T)[0], pulls / unit

    def hold(self, matrix: Real) -> None:
        """Stiffen it, so that its steps leave the priors' pull along these directions as it is."""
        at = np.flatnonzero(abs(self._held).max(axis=1, initial=0) > 1e-12)
        matrix[np.ix_(at, at)] += self._held[at] @ self._held[at].T

    def completed(self, step: Vector, gradient: Vector) -> Vector:
        """With the best move along them."""
        left = np.tensordot(self._alpha, gradient.local[..., :-2].sum(axis=1), 2)
        left += self._others @ gradient.others - self._pulls @ step.others
        amounts = np.linalg.lstsq(self._pulls @ self._others.T, left)[0]
        local = step.local.copy()
        local[..., :-2] += np.tensordot(amounts, self._alpha, 1)[:, None]
        return Vector(local * self._free.is_free, step.others + amounts @ self._others)
