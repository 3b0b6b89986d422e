"""χ² between two sets of factors, and its slopes, exactly and without cancellation.

At full size the fringes' own (signal/noise)² is 10¹⁸ or more, so ⟨t, t⟩ − 2⟨t, m⟩ + ⟨m, m⟩ would lose every
digit that matters. Here each sum is taken over the differences of the factors, and no large term is formed.
"""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Array, Complex
from fringecal.instrument.measurement import Factors
from fringecal.kernels.pairs import Pairs, plus_adjoint, pointing_pairs, second, square
from fringecal.kernels.weights import Weights


@dataclass(frozen=True)
class _Overlap:
    """⟨X, X⟩, ⟨X, Δ⟩ and ⟨Δ, Δ⟩ in term s, for a factor that is X in the model and X + Δ in the data."""

    s: int
    model: Array
    cross: Array
    difference: Array

    def times(self, other: "_Overlap") -> "_Overlap":
        """The same for a product of factors, whose difference is Δ (Y + Δ_Y) + X Δ_Y."""
        with_data = other.model + other.cross
        data_with_difference = other.cross + other.difference
        mixed = second(self.s, self.cross) * data_with_difference
        return _Overlap(
            self.s,
            self.model * other.model,
            self.cross * with_data + self.model * other.cross,
            self.difference * (with_data + second(self.s, data_with_difference))
            + (mixed + second(self.s, mixed))
            + self.model * other.difference,
        )


class _Field:
    """α or β. With ā midway between model and data, and d their difference, ΔU = d_i ā_j* + ā_i d_j*."""

    def __init__(self, s: int, pairs: Pairs, model: Complex, data: Complex) -> None:
        difference, middle = data - model, (data + model) / 2
        self.pairs, self.plain = pairs, square(s, model)
        self.changed, self.midway = model * second(s, difference), model * second(s, middle)
        mixed = difference * second(s, middle)
        alike = plus_adjoint(pairs.gram(square(s, difference), square(s, middle)))
        unlike = 2 * pairs.hermitian_gram(mixed) if s else 2 * pairs.gram(mixed, mixed.conj()).real
        cross = plus_adjoint(pairs.gram(self.changed, self.midway))
        self.overlap = _Overlap(s, pairs.hermitian_gram(self.plain), cross, alike + unlike)

    def slope(self, others: _Overlap) -> Array:
        with_data, spread = others.model + others.cross, self.pairs.spread
        return 2 * (
            self.changed * spread(with_data, self.midway)
            + self.midway * spread(with_data, self.changed)
            + self.plain * spread(others.cross, self.plain)
        )


def misfit(model: Factors, data: Factors, weights: Weights) -> tuple[float, Factors]:
    """`Data.compare` for noise-free data. The closer the factors are, the more accurate it is."""
    chi2 = 0.0
    slopes = model.zeros()
    for plane, s in np.ndindex(2, 2):
        alpha = _Field(s, Pairs(), model.alpha[plane], data.alpha[plane])
        beta = _Field(s, pointing_pairs(weights), model.beta[plane], data.beta[plane])
        m, dm = model.m[plane], data.m[plane] - model.m[plane]
        sums = (np.tensordot(weights.channel, x, 1) for x in (square(s, m), m * second(s, dm), square(s, dm)))
        channels, fields = _Overlap(s, *sums), alpha.overlap.times(beta.overlap)
        chi2 += float(fields.times(channels).difference.real.sum())
        slopes.alpha[plane] += alpha.slope(beta.overlap.times(channels))
        slopes.beta[plane] += beta.slope(alpha.overlap.times(channels))
        by_m = second(s, dm) * (fields.model + fields.cross) + second(s, m) * fields.cross
        slopes.m[plane] += weights.channel[:, None, None] * by_m
    return chi2, slopes
