"""The normal equations of one step, for a block of samples, with the groups' visibilities eliminated."""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Real

LEAST_DAMPING, SLIGHT_DAMPING, MOST_DAMPING = 1e-11, 1e-6, 1e8
# From this many antennas on, conjugate gradients beat forming the matrix. They stop when the square of the
# residual has fallen by _REDUCTION, or hand over after _MOST_PRODUCTS.
ITERATIVE_FROM, _REDUCTION, _MOST_PRODUCTS = 100, 1e-7, 40


def _is_definite(matrices: Real) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


@dataclass(frozen=True)
class Formed:
    """matrices: (sample, part, n, n), the parts being independent. scale: (sample, 1, n), of the damping."""

    matrices: Real
    scale: Real
    definite: bool = True  # known to have no negative eigenvalue

    def formed(self) -> "Formed":
        return self

    def modes(self, nullities: list[int]) -> tuple[Real, Real]:
        """Eigenvectors as columns, and the Cramér–Rao variance along each: zero along the degeneracies."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.matrices, posinf=0, neginf=0))
        seen = np.arange(values.shape[-1]) >= np.array(nullities)[:, None]
        return vectors, np.where(seen, 0.5 / np.maximum(values, 1e-300), 0)  # a real part has half of σ²

    def solve(self, right: Real, damping: Real) -> Real:
        """NaN for a sample that has overflowed. Spoils the matrices, and raises `damping` where it must."""
        matrices, scale, along = self.matrices, self.scale, np.arange(self.matrices.shape[-1])
        matrices[..., along, along] += damping[:, None, None] * scale
        broken = ~(np.isfinite(matrices.sum(axis=(1, 2, 3))) & (scale > 0).all(axis=(1, 2)))
        for k in () if self.definite else np.flatnonzero(~broken):
            while damping[k] < MOST_DAMPING and not _is_definite(matrices[k]):
                more = max(3 * damping[k], SLIGHT_DAMPING / 10)
                matrices[k][..., along, along] += more * scale[k]
                damping[k] += more
        matrices[broken] = np.eye(len(along))
        return np.where(broken[:, None, None], np.nan, np.linalg.solve(matrices, right[..., None])[..., 0])


@dataclass(frozen=True)
class Factored:
    """Eq. 24's two matrices, amplitudes and then phases, as diag(scale) ± links − Cᵀ C.

    links: (sample, n, n), each baseline's weight. couplings: C (sample, 2, group, n). scale: (sample, 1, n).
    In a large array every antenna meets most groups, so the diagonal is a good preconditioner.
    """

    links: Real
    couplings: Real
    scale: Real

    def formed(self) -> Formed:
        along = np.arange(self.links.shape[-1])
        matrices = np.stack([self.links, -self.links], axis=1) - self.couplings.mT @ self.couplings
        matrices[..., along, along] += self.scale
        return Formed(matrices, self.scale)

    def _times(self, vectors: Real) -> Real:
        columns = vectors[..., None]
        linked = np.array([[1], [-1]]) * (self.links[:, None] @ columns)[..., 0]
        return linked - (self.couplings.mT @ (self.couplings @ columns))[..., 0]

    def _conjugate_gradients(self, right: Real, damping: Real) -> Real | None:
        diagonal = (1 + damping[:, None, None]) * self.scale
        solution, residual, direction = np.zeros_like(right), right.copy(), right / diagonal
        size = (residual * direction).sum(axis=2, keepdims=True)
        goal = _REDUCTION * size.sum(axis=1, keepdims=True)
        for _ in range(_MOST_PRODUCTS):
            going = size > goal
            if not going.any():
                return solution if np.isfinite(size).all() else None
            image = diagonal * direction + self._times(direction)
            length = np.divide(size, (direction * image).sum(axis=2, keepdims=True), 0 * size, where=going)
            solution += length * direction
            residual -= length * image
            previous, size = size, (residual**2 / diagonal).sum(axis=2, keepdims=True)
            direction = residual / diagonal + np.divide(size, previous, 0 * size, where=going) * direction
        return None

    def solve(self, right: Real, damping: Real) -> Real:
        solution = self._conjugate_gradients(right, damping) if right.shape[-1] >= ITERATIVE_FROM else None
        return self.formed().solve(right, damping) if solution is None else solution


Normal = Formed | Factored
