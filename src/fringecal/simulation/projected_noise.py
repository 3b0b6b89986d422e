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

from fringecal.arrays import Complex, Mask, Real, as_complex, as_real, blocks
from fringecal.instrument.measurement import Factors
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

    @classmethod
    def of(cls, parts: Real) -> "_Plane":
        """parts: (..., n, 2), the real and imaginary parts of X."""
        gram = parts.mT @ parts
        xx, xy, yy = gram[..., 0, 0], gram[..., 0, 1], gram[..., 1, 1]
        return cls(xx + yy, xx - yy + 2j * xy)


def draw_projected_noise(truth: Factors, weights: Weights, rng: np.random.Generator) -> ProjectedNoise:
    slopes = truth.zeros()
    _, n_h, n_q = truth.alpha.shape
    root_weight = np.sqrt(weights.channel)
    alpha, beta = truth.alpha.conj(), truth.beta.conj()
    drawn, count = 0.0, 0
    for i in range(n_h - 1):
        for block in blocks(n_h - 1 - i, 2 * (n_q + beta.shape[-1]), budget=2**16):
            j = slice(i + 1 + block.start, i + 1 + block.stop)
            measured = weights.measured[i, j] if not weights.is_uniform else None
            u, v = truth.alpha[:, i, None] * alpha[:, j], truth.beta[:, i, None] * beta[:, j]
            if measured is not None:
                v *= measured if measured.dtype == bool else np.sqrt(measured)
                measured = measured > 0
            (by_u, by_v, by_m), power, used = _draw_baselines(
                [u, v, truth.m[:, :, i, j].mT * root_weight], [None, measured, None], rng
            )
            for total, by, factor in ((slopes.alpha, by_u, u), (slopes.beta, by_v, v)):
                by *= factor
                total[:, i] += by.sum(axis=1)
                total[:, j] += np.conjugate(by, out=by)
            slopes.m[:, :, i, j] = (by_m * root_weight).mT
            slopes.m[:, :, j, i] = slopes.m[:, :, i, j].conj()
            drawn, count = drawn + power, count + used
    unseen = rng.gamma(max(weights.data_count(n_q) - count, 0) / 2, 2)
    return ProjectedNoise(drawn + unseen, Factors(2 * slopes.alpha, 2 * slopes.beta, slopes.m))


def _draw_baselines(
    factors: list[Complex], masks: list[Mask | None], rng: np.random.Generator
) -> tuple[list[Complex], float, int]:
    """The three contractions, and the sum of squares and the number of the normals that made them."""
    parts = [as_real(factor[..., None]) for factor in factors]
    planes = [_Plane.of(part) for part in parts]
    inside = np.einsum("...a,...b,...c->...abc", *(plane.real for plane in planes))
    core = rng.standard_normal(inside.shape) * inside
    power, count, contractions = float(np.vdot(core, core)), int(inside.sum()), []
    for axis, (part, plane, mask) in enumerate(zip(parts, planes, masks, strict=True)):
        first, second = planes[:axis] + planes[axis + 1 :]
        shared = np.einsum(
            "...abc,...b,...c->...a", np.moveaxis(core, 2 + axis, 2), first.length, second.length
        )
        fibre = _Plane(first.plain * second.plain, first.twice * second.twice)
        arm = rng.standard_normal(part.shape)
        if mask is not None:
            arm *= mask[..., None]
        if not fibre.real.all():
            arm *= fibre.real[..., None, :]
        # The arm's own part inside the plane gives way to the core's.
        within = plane.basis.mT @ (part.mT @ arm)
        length = as_real(fibre.length[..., None])
        contraction = arm @ length
        contraction += part @ (plane.basis @ (as_real(shared[..., None]) - within @ length))
        contractions.append(as_complex(contraction)[..., 0])
        size = part.shape[-2] if mask is None else mask.sum(axis=-1)
        power += float(np.einsum("abcd,abcd->", arm, arm) - np.vdot(within, within))
        count += int(((size - plane.real.sum(axis=-1)) * fibre.real.sum(axis=-1)).sum())
    return contractions, power, count
