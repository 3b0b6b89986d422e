"""White noise that is never stored: only its projections on the true model's derivatives are drawn.

A baseline's noise, in units of σ, is a tensor of independent normals over (q, p, c). The fit needs it
contracted with two of U, V and m, along the third axis. The real and imaginary parts of each factor span a
plane in its axis, and that splits the tensor into independent pieces:

- a 2 × 2 × 2 core, inside all three planes, which the three contractions share;
- three arms, each outside one plane and inside the other two, which only one contraction sees;
- the remainder, which none sees and which adds only to χ².

Drawing these gives the projections' exact joint distribution from 2 (n_q + n_p + n_c) + 8 normals.
"""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Index, Real, as_complex, as_real, blocks
from fringecal.instrument.counts import baseline_count
from fringecal.instrument.measurement import Factors
from fringecal.kernels.pairs import Pairs, plus_adjoint, pointing_pairs, square
from fringecal.kernels.weights import Weights

_FLAT = 1e-13  # a plane whose axes' squares are further apart than this is a line, to rounding


@dataclass(frozen=True)
class ProjectedNoise:
    """What `Data.compare` returns at the true parameters: the noise's χ² and its slopes."""

    chi2: float
    slopes: Factors


class _Plane:
    """The principal axes of complex numbers X with Σ|X|² = plain and ΣX² = twice, for each baseline.

    X = Σ_a length[a] e_a with real orthonormal e_a, and e_a = Re(X) basis[0, a] + Im(X) basis[1, a].
    """

    def __init__(self, plain: Real, twice: Complex) -> None:
        self.plain, self.twice = plain, twice
        direction = np.exp(0.5j * np.angle(twice))[..., None] * np.array([1, 1j])
        squares = (plain[..., None] + abs(twice)[..., None] * np.array([1, -1])) / 2
        self.real = squares > _FLAT * plain[..., None]
        norm = np.sqrt(squares * self.real)
        self.length = direction * norm
        inverse = np.divide(direction, norm, out=np.zeros_like(direction), where=self.real)
        self.basis = np.stack([inverse.real, inverse.imag], axis=-2)


class _Axis:
    """The contraction along one axis, for all baselines: arm @ `length`, plus a combination of Re X and Im X.

    planes: of U, V and m, of which X is the one at `axis`. size: how many entries of X were measured.
    """

    def __init__(self, planes: list[_Plane], axis: int, size: Index | int) -> None:
        self._axis, self._plane, self._others = axis, planes[axis], planes[:axis] + planes[axis + 1 :]
        first, other = self._others
        fibre = _Plane(first.plain * other.plain, first.twice * other.twice)
        self._length, self._is_real = as_real(fibre.length[..., None]), fibre.real
        self._sums, self._power = np.empty(self._length.shape), 0.0
        self.count = int(((size - self._plane.real.sum(axis=-1)) * fibre.real.sum(axis=-1)).sum())

    def take(self, baselines: slice, factor: Complex, arm: Real) -> Complex:
        """The arm's share of the contraction. arm: (plane, baseline, n, 2), normals, or 0 if not measured."""
        if not (is_real := self._is_real[:, baselines]).all():
            arm *= is_real[..., None, :]
        np.matmul(as_real(factor[..., None]).mT, arm, out=self._sums[:, baselines])
        self._power += float(np.vecdot(flat := arm.reshape(*arm.shape[:2], -1), flat).sum())
        return as_complex(arm @ self._length[:, baselines])[..., 0]

    def finish(self, core: Real) -> tuple[Complex, Complex, float]:
        """The rest of the contraction, as the factors of X and of X*, and the arms' sum of squares."""
        first, other = (plane.length for plane in self._others)
        rows = np.moveaxis(core, 2 + self._axis, 2)
        shared = (rows * (first[..., :, None] * other[..., None, :])[:, :, None]).sum(axis=(3, 4))
        # The arm's own part inside the plane gives way to the core's.
        within = self._plane.basis.mT @ self._sums
        amounts = as_complex(self._plane.basis @ (as_real(shared[..., None]) - within @ self._length))[..., 0]
        real, imaginary = amounts[..., 0] / 2, 0.5j * amounts[..., 1]
        return real - imaginary, real + imaginary, self._power - float(np.vdot(within, within))


def draw_projected_noise(truth: Factors, weights: Weights, rng: np.random.Generator) -> ProjectedNoise:
    _, n_h, n_q = truth.alpha.shape
    (i, j), root_weight = np.triu_indices(n_h, 1), np.sqrt(weights.channel)
    pairs, m = (Pairs(), pointing_pairs(weights)), truth.m[:, :, i, j].mT * root_weight
    planes = []
    for over, field in zip(pairs, truth.fields, strict=True):
        plain, twice = (np.array([over.hermitian_gram(square(s, x))[i, j] for x in field]) for s in range(2))
        planes.append(_Plane(plain, twice))
    planes.append(_Plane(square(0, m).sum(axis=-1), square(1, m).sum(axis=-1)))
    visits = truth.beta.shape[-1] if weights.is_uniform else np.count_nonzero(weights.measured, axis=2)[i, j]
    axes = [_Axis(planes, axis, size) for axis, size in enumerate((n_q, visits, m.shape[-1]))]

    slopes = truth.zeros()
    core, arm = _draw(truth, weights, axes, slopes, rng)
    inside = np.einsum("...a,...b,...c->...abc", *(plane.real for plane in planes))
    core *= inside
    by_m = axes[2].take(slice(None), m, arm)
    *of_fields, of_m = parts = [axis.finish(core) for axis in axes]

    # A slope is the contraction times X, so what the arms left out is a sum of X² and |X|² over the partners.
    for over, field, slope, (by_x, by_conjugate, _) in zip(
        pairs, truth.fields, slopes.fields, of_fields, strict=True
    ):
        for plane, s in np.ndindex(2, 2):
            matrix, squares = np.zeros((n_h, n_h), complex), square(s, field[plane])
            matrix[i, j] = (by_x if s else by_conjugate)[plane]
            slope[plane] += squares * over.sums(spreads=[(plus_adjoint(matrix), squares)])[1][0]
    by_m += of_m[0][..., None] * m + of_m[1][..., None] * m.conj()
    slopes.m[:, :, i, j] = (by_m * root_weight).mT

    drawn = float(np.vdot(core, core)) + sum(power for *_, power in parts)
    count = int(inside.sum()) + sum(axis.count for axis in axes)
    unseen = rng.gamma(max(weights.data_count(n_q) - count, 0) / 2, 2)
    return ProjectedNoise(drawn + unseen, Factors(2 * slopes.alpha, 2 * slopes.beta, plus_adjoint(slopes.m)))


def _draw(
    truth: Factors, weights: Weights, axes: list[_Axis], slopes: Factors, rng: np.random.Generator
) -> tuple[Real, Real]:
    """All the normals. The arms along q and p go into `slopes`. Returns the cores and the arms along c."""
    (_, n_h, n_q), n_p = truth.alpha.shape, truth.beta.shape[-1]
    shape, done = (2, baseline_count(n_h)), 0
    core, along_c = np.empty((*shape, 2, 2, 2)), np.empty((*shape, len(weights.channel), 2))
    conjugates, at_j = [x.conj() for x in truth.fields], [np.zeros(x.shape, complex) for x in truth.fields]
    for i in range(n_h - 1):
        # These blocks set the order of the random numbers, and so what a seed gives.
        for block in blocks(n_h - 1 - i, 2 * (n_q + n_p), budget=2**16):
            j = slice(i + 1 + block.start, i + 1 + block.stop)
            baselines = slice(done, done := done + block.stop - block.start)
            core[:, baselines] = rng.standard_normal(core[:, baselines].shape)
            for k, field in enumerate(truth.fields):
                factor = field[:, i, None] * conjugates[k][:, j]
                arm = rng.standard_normal((*factor.shape, 2))
                if k and not weights.is_uniform:
                    measured = weights.measured[i, j]
                    factor *= measured if measured.dtype == bool else np.sqrt(measured)
                    arm.view(complex)[..., 0] *= measured > 0
                factor *= axes[k].take(baselines, factor, arm)
                slopes.fields[k][:, i] += factor.sum(axis=1)
                at_j[k][:, j] += factor
            along_c[:, baselines] = rng.standard_normal(along_c[:, baselines].shape)
    for slope, more in zip(slopes.fields, at_j, strict=True):
        slope += more.conj()
    return core, along_c
