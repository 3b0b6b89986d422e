"""χ² between two sets of factors, and its slopes, exactly and without cancellation.

At full size the fringes' own (signal/noise)² is 10¹⁸ or more, so ⟨t, t⟩ − 2⟨t, m⟩ + ⟨m, m⟩ would lose every
digit that matters. Here each sum is taken over the differences of the factors, and no large term is formed.
"""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Array, Complex
from fringecal.instrument.measurement import Factors
from fringecal.kernels.pairs import Operands, Pairs, plus_adjoint, pointing_pairs, second, square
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
    """α or β. With ā midway between model and data, and d their difference, ΔU = d_i ā_j* + ā_i d_j*.

    `grams` and `spreads` are what `overlap` and `slope` need of `Pairs.sums`.
    """

    def __init__(self, s: int, model: Complex, data: Complex) -> None:
        difference = data - model
        middle = model + difference / 2
        self.s, self.plain, self.changed = s, square(s, model), model * second(s, difference)
        mixed = difference * second(s, middle)
        self.grams: Operands = [
            (self.plain, self.plain),
            (self.plain + self.changed / 2, self.changed),
            (square(s, difference), square(s, middle)),
            # Term 0 has Re Σ mixed_i mixed_j, which is two real sums.
            *((x, x) for x in ([mixed] if s else [mixed.real.copy(), mixed.imag.copy()])),
        ]

    def overlap(self, grams: list[Array]) -> _Overlap:
        plain, cross, alike, *parts = grams
        unlike = parts[0] if self.s else parts[0] - parts[1]
        return _Overlap(self.s, plain, plus_adjoint(cross), plus_adjoint(alike) + 2 * unlike)

    def spreads(self, others: _Overlap) -> Operands:
        with_data = others.model + others.cross
        return [(with_data, self.changed), (with_data, self.plain), (others.cross, self.plain)]

    def slope(self, spreads: list[Array]) -> Array:
        of_change, of_data, of_cross = spreads
        return 2 * (self.changed * (of_change + of_data) + self.plain * (of_change + of_cross))


def misfit(model: Factors, data: Factors, weights: Weights) -> tuple[float, Factors]:
    """`Data.compare` for noise-free data. The closer the factors are, the more accurate it is."""
    chi2 = 0.0
    slopes = model.zeros()
    for plane, s in np.ndindex(2, 2):
        alpha, beta = (_Field(s, x[plane], y[plane]) for x, y in zip(model.fields, data.fields, strict=True))
        m, dm = model.m[plane], data.m[plane] - model.m[plane]
        sums = (np.tensordot(weights.channel, x, 1) for x in (square(s, m), m * second(s, dm), square(s, dm)))
        channels, over_q = _Overlap(s, *sums), alpha.overlap(Pairs().sums(alpha.grams)[0])
        grams, spreads = pointing_pairs(weights).sums(beta.grams, beta.spreads(over_q.times(channels)))
        over_p = beta.overlap(grams)
        fields = over_q.times(over_p)
        chi2 += float(fields.times(channels).difference.real.sum())
        slopes.alpha[plane] += alpha.slope(Pairs().sums(spreads=alpha.spreads(over_p.times(channels)))[1])
        slopes.beta[plane] += beta.slope(spreads)
        by_m = second(s, dm) * (fields.model + fields.cross) + second(s, m) * fields.cross
        slopes.m[plane] += weights.channel[:, None, None] * by_m
    return chi2, slopes
