"""The normal equations, solved exactly: each detector's α is eliminated by a Schur complement."""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Index, Real, as_complex, as_real
from fringecal.solver.data import Weights
from fringecal.solver.fisher import plane_fisher
from fringecal.solver.gauge import global_null_directions
from fringecal.solver.model import Model
from fringecal.solver.step import Step, plane_columns


@dataclass(frozen=True)
class Elimination:
    """With F = [[A, B], [Bᵀ, C]] and A = L Lᵀ for each plane and detector.

    whitener: L⁻¹, (plane, detector, 2 n_h, 2 n_h). coupling: L⁻¹ B, (plane, detector, 2 n_h, ·).
    schur: C − Bᵀ A⁻¹ B, over the unknowns `DirectEquations.free` in units of `DirectEquations.unit`.
    """

    whitener: Real
    coupling: Real
    schur: Real


class DirectEquations:
    """(F + damping × diagonal) step = gradient, at one model.

    F is singular, and its null directions are taken out in ways that change no fringe: α stands in for the
    diagonal of J_horn, which is held, and the others are given a stiffness that the gradient never meets.
    """

    def __init__(self, model: Model, weights: Weights) -> None:
        _, n_h, _ = model.factors.alpha.shape
        n_p = model.factors.beta.shape[-1]
        shared = 2 * n_h + 2 * n_p + 8
        self._rest_size = shared + 8 * n_h
        # Where each plane's unknowns are among the free ones, and where those are in Step.rest.
        self._columns = [np.r_[:shared, shared + 2 * n_h * plane + np.arange(2 * n_h)] for plane in range(2)]
        self.free: Index = np.zeros(shared + 4 * n_h, int)
        rest = np.zeros((len(self.free), len(self.free)))
        alpha, coupling = [], []
        for plane, columns in enumerate(self._columns):
            fisher = plane_fisher(model, weights, plane)
            kept = np.r_[:shared, shared + np.arange(4 * n_h).reshape(n_h, 2, 2)[:, 1 - plane].ravel()]
            self.free[columns] = plane_columns(n_h, n_p, plane)[kept]
            rest[np.ix_(columns, columns)] += fisher.rest[np.ix_(kept, kept)]
            alpha.append(fisher.alpha)
            coupling.append(fisher.coupling[..., kept])

        self.unit = _typical_diagonal(rest.diagonal(), [2 * n_h, shared - 8, shared]) ** -0.5
        null, _ = np.linalg.qr((global_null_directions(model.parameters)[:, self.free] / self.unit).T)
        self._rest = rest * np.outer(self.unit, self.unit) + null @ null.T
        self._coupling = np.stack(coupling) * self.unit[np.array(self._columns)][:, None, None]
        self._alpha = np.stack(alpha)
        diagonal = np.einsum("eqkk->eqk", self._alpha).reshape(2, -1, n_h, 2).mean(axis=-1)
        # A horn that was never measured has a zero here; damping must still hold it.
        self.alpha_scale = np.repeat(np.where(diagonal > 0, diagonal, diagonal.max()), 2, axis=-1)
        phase = self.alpha_scale * np.tile([0, 1], n_h)
        self._alpha += phase[..., :, None] * (phase / phase.sum(axis=-1, keepdims=True))[..., None, :]

    def eliminate(self, damping: float) -> Elimination:
        """Raises LinAlgError if the data and the damping leave some α free."""
        alpha = self._alpha.copy()
        np.einsum("eqkk->eqk", alpha)[...] += damping * self.alpha_scale
        whitener = np.linalg.inv(np.linalg.cholesky(alpha))
        coupling = whitener @ self._coupling
        schur = self._rest + damping * np.eye(len(self.free))
        for columns, block in zip(self._columns, coupling, strict=True):
            flat = block.reshape(-1, len(columns))
            schur[np.ix_(columns, columns)] -= flat.T @ flat
        return Elimination(whitener, coupling, schur)

    def reduce(self, elimination: Elimination, gradient: Step) -> tuple[Real, Real]:
        """L⁻¹ g_α, and the right-hand side that goes with the Schur complement."""
        local = (elimination.whitener @ as_real(gradient.alpha.mT)[..., None])[..., 0]
        reduced = gradient.rest[self.free] * self.unit
        for columns, block, values in zip(self._columns, elimination.coupling, local, strict=True):
            reduced[columns] -= values.ravel() @ block.reshape(-1, len(columns))
        return local, reduced

    def expand(self, elimination: Elimination, local: Real | float, reduced: Real) -> Step:
        """Back-substitute a batch of solutions (batch, free) of the reduced system."""
        pushed = elimination.coupling @ reduced.T[np.array(self._columns)][:, None]
        solved = elimination.whitener.mT @ (np.asarray(local)[..., None] - pushed)
        alpha: Complex = as_complex(np.moveaxis(solved, -1, 0)).mT
        rest = np.zeros((len(reduced), self._rest_size))
        rest[:, self.free] = reduced * self.unit
        return Step(alpha, rest)

    def solve(self, gradient: Step, damping: float) -> Step:
        elimination = self.eliminate(damping)
        local, reduced = self.reduce(elimination, gradient)
        step = self.expand(elimination, local, np.linalg.solve(elimination.schur, reduced)[None])
        return Step(step.alpha[0], step.rest[0])


def _typical_diagonal(diagonal: Real, cuts: list[int]) -> Real:
    """Each class's mean. An entry's own value can vanish: the plate's do, for a linear source."""
    return np.concatenate([np.full(len(part), part.mean() or 1.0) for part in np.split(diagonal, cuts)])
