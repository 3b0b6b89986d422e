"""The errors of a linear fit, by what causes them.

With the data's Fisher matrix F and the priors' precision P, the fit errs by (F + P)⁻¹ times the pulls on it.
The noise pulls with the covariance F. A truth that lies θ from nominal pulls with −Pθ where it is fitted, and
with Fθ where it is held. Along a direction that only a convention fixes, the fit keeps that convention and
the truth need not. These parts are independent, so their variances add.
"""

from typing import NamedTuple

import numpy as np

from fringecal.arrays import Mask, Real
from fringecal.forecast.information import Fisher
from fringecal.solver.uncertainty.exact import inverse_modes


class Variances(NamedTuple):
    """Of a sum of squares. by_truth: (number,), for a unit variance of each true number.

    free: what the directions that nothing constrains would add, if they were barely constrained.
    """

    noise: float
    jitter: float
    by_truth: Real
    free: float
    constrained: float


class Posterior:
    """fitted, precision, diagonal: (number,); the last is F's typical entry. conventions: (·, number)."""

    def __init__(
        self, fisher: Fisher, diagonal: Real, fitted: Mask, precision: Real, conventions: Real
    ) -> None:
        self._fisher, self._fitted, self._precision = fisher, fitted, precision[fitted]
        unit = (diagonal + precision)[fitted].clip(1e-100) ** -0.5
        scaled, self._held = fisher.matrix[np.ix_(fitted, fitted)], fisher.matrix[np.ix_(fitted, ~fitted)]
        scaled *= unit
        scaled *= unit[:, None]
        stiff = conventions[:, fitted] * unit
        stiff /= np.linalg.norm(stiff, axis=1, keepdims=True)
        if len(stiff):
            scaled += stiff.T @ stiff
        np.einsum("kk->k", scaled)[...] += (prior := self._precision * unit**2)
        self._modes, self._is_free = inverse_modes(scaled, prior)
        self.has_free = bool(self._is_free.any())
        self._modes *= unit
        self._conventions = stiff / unit

    def variances(self, rows: Real, feels: Mask) -> Variances:
        """rows: (row, number). feels: for each convention, whether a truth that breaks it counts."""
        fitted, amounts = self._fitted, rows[:, self._fitted] @ self._modes.T
        constrained, free = (float(np.sum(amounts[:, some] ** 2)) for some in (~self._is_free, self._is_free))
        response = np.zeros(rows.shape)  # of each row to a pull on each number
        response[:, fitted] = own = (amounts * ~self._is_free) @ self._modes
        broken, by_truth = own @ self._conventions.T, np.empty(len(fitted))
        by_truth[fitted] = np.sum((own * self._precision + (broken * feels) @ self._conventions) ** 2, axis=0)
        by_truth[~fitted] = np.sum((rows[:, ~fitted] - own @ self._held) ** 2, axis=0)
        jitter = (
            0.0 if self._fisher.jitter is None else float(np.sum((self._fisher.jitter @ response.T) ** 2))
        )
        noise = constrained - jitter - np.sum(own**2 @ self._precision) - np.sum(broken**2)
        return Variances(max(noise, 0.0), jitter, by_truth, free, constrained)

    def misfits(self) -> Real:
        """(number,): what a unit error of each held number adds to χ²."""
        absorbed = np.sum((self._modes @ self._held)[~self._is_free] ** 2, axis=0)
        misfits = np.zeros(len(self._fitted))
        misfits[~self._fitted] = self._fisher.matrix.diagonal()[~self._fitted] - absorbed
        return misfits.clip(0)
