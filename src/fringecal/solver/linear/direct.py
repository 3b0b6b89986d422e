"""The normal equations, solved exactly: each detector's α is eliminated by a Schur complement."""

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from fringecal.arrays import Real, as_real
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.system import System
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step

_DOUBTFUL_PIVOT, _FREE = 1e-6, 1e-11  # relative to the diagonal


def _whitener(matrices: Real) -> Real:
    """L⁻¹ for each L Lᵀ of a batch. Raises LinAlgError."""
    factors = np.linalg.cholesky(matrices)
    for lower in factors.reshape(-1, *factors.shape[-2:]):
        lower[...] = lapack.dtrtri(lower.T, overwrite_c=True)[0].T
    return factors


class Elimination:
    """With F + damping = [[A, B], [Bᵀ, C]], and A = L Lᵀ for each plane and detector.

    whitener: L⁻¹, (plane, detector, 2 n_h, 2 n_h). schur: C − Bᵀ A⁻¹ B, over the system's free unknowns.
    free_alpha: (plane, detector), how many directions of α are free even with all else held. Without
    damping they are left out of the whitener; with it, LinAlgError means that there is too little.
    """

    def __init__(self, system: System, damping: float) -> None:
        self._system = system
        self.free_alpha = np.zeros(system.alpha.shape[:2], int)
        if damping:
            alpha = system.alpha.copy()
            np.einsum("eqkk->eqk", alpha)[...] += damping * system.alpha_scale
            self.whitener = _whitener(alpha)
        else:
            self.whitener = self._undamped_whitener()
        self._planes, self._columns = (
            system.planes,
            system.columns[system.planes],
        )  # the other has no coupling
        self._coupling = self.whitener[self._planes] @ system.coupling[self._planes]

        self.schur = np.zeros((len(system.free),) * 2)
        self.schur[: system.horn_size], self.schur[:, : system.horn_size] = (
            system.horn_rows,
            system.horn_rows.T,
        )
        pointing = system.by_pointing(np.arange(len(system.free)))
        self.schur[pointing[:, :, None], pointing[:, None]] = system.pointing
        np.einsum("kk->k", self.schur)[...] += damping
        for columns, block in zip(self._columns, self._coupling, strict=True):
            flat = block.reshape(block.shape[0] * block.shape[1], len(columns))
            indices = (len(self.schur) * columns[:, None] + columns).ravel()
            np.subtract.at(self.schur.ravel(), indices, (flat.T @ flat).ravel())

    def _undamped_whitener(self) -> Real:
        alpha, scale = self._system.alpha, self._system.alpha_scale
        with suppress(np.linalg.LinAlgError):
            whitener = _whitener(alpha)
            if (np.einsum("eqkk->eqk", whitener) ** 2 * scale).max() < 1 / _DOUBTFUL_PIVOT:
                return whitener
        unit = scale[..., None, :] ** -0.5
        values, vectors = np.linalg.eigh(alpha * unit * unit.mT)
        self.free_alpha = (values < _FREE).sum(axis=-1)
        return vectors.mT * unit / np.sqrt(np.where(values < _FREE, np.inf, values))[..., None]

    def reduce(self, gradient: Step) -> tuple[Real, Real]:
        """L⁻¹ g_α, and the right-hand side that goes with the Schur complement."""
        local = (self.whitener @ as_real(gradient.alpha.mT)[..., None])[..., 0]
        reduced = self._system.free_gradient(gradient.rest)
        for columns, block, values in zip(self._columns, self._coupling, local[self._planes], strict=True):
            reduced[columns] -= values.ravel() @ block.reshape(block.shape[0] * block.shape[1], len(columns))
        return local, reduced

    def expand(self, local: Real | float, reduced: Real) -> Step:
        """Back-substitute a batch of solutions (batch, free) of the reduced system.

        local: with the batch last. The result has it last in memory, where sums over α are quickest.
        """
        (_, n_q, size), by_number = self.whitener.shape[:-1], np.ascontiguousarray(reduced.T)
        white = np.full((2, n_q, size, len(reduced)), local)
        for own, columns, block in zip(white[self._planes], self._columns, self._coupling, strict=True):
            own -= (block.reshape(n_q * size, len(columns)) @ by_number[columns]).reshape(own.shape)
        solved = self.whitener.mT @ white
        alpha = np.empty((2, n_q, size // 2, len(reduced)), complex)
        alpha.real, alpha.imag = solved[:, :, 0::2], solved[:, :, 1::2]
        return Step(alpha.transpose(3, 0, 2, 1), self._system.full_step(reduced))


class DirectEquations:
    def __init__(self, model: Model, weights: Weights, residual_hessian: ResidualHessian = ()) -> None:
        self._system = System(model, weights)
        self._system.set_residual_hessian(residual_hessian)

    def solve(self, gradient: Step, damping: float) -> Step:
        elimination = Elimination(self._system, damping)
        local, reduced = elimination.reduce(gradient)
        return elimination.expand(local[..., None], np.linalg.solve(elimination.schur, reduced)[None])[0]
