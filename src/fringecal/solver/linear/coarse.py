"""The coarse problem of the iterative solver: all unknowns, but with all detectors changing α alike.

It holds every weak and every null direction, and couples only faintly to the differences between detectors.
The pointings do not couple to each other, so they are eliminated first and the cost is linear in n_p.
"""

import numpy as np
from scipy.linalg import blas, lapack

from fringecal.arrays import Real, as_complex, as_real
from fringecal.solver.linear.system import System
from fringecal.unknowns.step import Step


class CoarseFactor:
    """L with L Lᵀ = the pooled system + damping. Raises LinAlgError if that is not positive.

    Vectors hold the pointings, then α, then all other numbers; L = [[P, 0], [C, R]] with P made of one
    block for each pointing. Steps have one detector.
    """

    def __init__(self, system: System, damping: float) -> None:
        self._system = system
        self._alpha_unit = system.alpha_scale[:, 0] ** -0.5
        self._alpha_size, self.pointing_size = self._alpha_unit.size, len(system.free) - system.horn_size
        dense = self._alpha_size + system.horn_size
        self.size = self.pointing_size + dense

        self._pointing = np.linalg.cholesky(system.pointing + damping * np.eye(system.pointing.shape[-1]))
        self.pointing_whitener = np.linalg.inv(self._pointing)
        first, size, side = self._alpha_size, system.horn_size, self._alpha_unit.shape[1]
        planes = [slice(plane * side, (plane + 1) * side) for plane in range(2)]
        scaled = system.coupling[:, 0] * self._alpha_unit[..., None]
        split = scaled.shape[-1] - self.pointing_size  # each plane's columns end with all the pointings'
        self._coupling = np.empty((dense, self.pointing_size))
        for own, rows in zip(planes, scaled, strict=True):
            self._coupling[own] = _by_blocks(self.pointing_whitener, rows[:, split:])
        self._coupling[first:] = _by_blocks(self.pointing_whitener, system.horn_rows[:, size:])

        # Only the lower triangle is read.
        schur = self._coupling @ self._coupling.T
        np.negative(schur, out=schur)
        schur[first:, first:] += system.horn_rows[:, :size]
        for plane, (own, unit) in enumerate(zip(planes, self._alpha_unit, strict=True)):
            schur[own, own] += system.alpha[plane, 0] * np.outer(unit, unit)
            schur[first + system.columns[plane, :split], own] += scaled[plane, :, :split].T
        np.einsum("kk->k", schur)[...] += damping
        self._upper = np.linalg.cholesky(schur).T  # Rᵀ, in the column order that BLAS wants

    def solve(self, gradient: Step) -> Step:
        rest = self._system.free_gradient(gradient.rest)
        alpha = (as_real(gradient.alpha[..., 0]) * self._alpha_unit).ravel()
        pointing = _by_blocks(self.pointing_whitener, rest[self._system.horn_size :])
        dense = np.concatenate([alpha, rest[: self._system.horn_size]]) - self._coupling @ pointing
        return self.colour(np.concatenate([pointing, blas.dtrsv(self._upper, dense, trans=1)]))

    def colour(self, white: Real) -> Step:
        """L⁻ᵀ white. For white noise, that is a step with the inverse matrix as its covariance."""
        dense = blas.dtrsv(self._upper, white[self.pointing_size :])
        return self.back_substitute(white[: self.pointing_size], dense)

    def dual(self, white: Real) -> Step:
        """L white: the gradient that `solve` takes to `colour(white)`."""
        pointing, dense = np.split(white, [self.pointing_size])
        dense = self._coupling @ pointing + dense @ self._upper
        alpha = dense[: self._alpha_size].reshape(2, -1) / self._alpha_unit
        rest = np.concatenate([dense[self._alpha_size :], _by_blocks(self._pointing, pointing)])
        return Step(as_complex(alpha)[..., None], self._system.full_gradient(rest))

    def dense_modes(self) -> Real:
        """The rows of R⁻¹. Back-substituted, they are all columns of L⁻ᵀ but the pointings' own."""
        return lapack.dtrtri(self._upper)[0].T

    def back_substitute(self, white_pointing: Real | float, dense: Real) -> Step:
        """Takes a batch. The zeros that end the rows of `dense_modes` cost nothing."""
        used = np.flatnonzero(dense.reshape(-1, dense.shape[-1]).any(axis=0)).max(initial=0) + 1
        pushed = dense[..., :used] @ self._coupling[:used]
        pointing = _by_blocks(self.pointing_whitener.mT, white_pointing - pushed)
        alpha = dense[..., : self._alpha_size].reshape(*dense.shape[:-1], 2, -1) * self._alpha_unit
        rest = np.concatenate([dense[..., self._alpha_size :], pointing], axis=-1)
        return Step(as_complex(alpha)[..., None], self._system.full_step(rest))


def _by_blocks(matrices: Real, vectors: Real) -> Real:
    """A block-diagonal matrix, (pointing, k, k), times each vector of (..., k n_p)."""
    each, result = matrices.shape[-1], np.zeros(vectors.shape)
    for row, column in np.ndindex(each, each):
        result[..., row::each] += matrices[:, row, column] * vectors[..., column::each]
    return result
