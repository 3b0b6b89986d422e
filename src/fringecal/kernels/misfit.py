"""χ² between two sets of factors, and its slopes, exactly and without cancellation.

At full size the fringes' own (signal/noise)² is 10¹⁸ or more, so ⟨t, t⟩ − 2⟨t, m⟩ + ⟨m, m⟩ would lose every
digit that matters. Here each sum is taken over the differences of the factors, and no large term is formed.
"""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Array, Complex
from fringecal.instrument.measurement import Factors
from fringecal.kernels.pairs import Pairs, plus_adjoint, pointing_pairs, second, square
from fringecal.kernels.scheduled import Operands
from fringecal.kernels.weights import Weights


@dataclass(frozen=True)
class _Overlap:
    """⟨X, X⟩, ⟨X, Δ⟩ and ⟨Δ, Δ⟩ in term s, for a factor that is X in the model and X + Δ in the data."""

    s: int
    model: Array
    cross: Array
    difference: Array

    def weighing(self, other: "_Overlap") -> tuple[Array, Array]:
        """⟨X, X⟩ and ⟨X, Δ⟩ of `times`, which are all that slopes need."""
        return self.model * other.model, self.cross * (other.model + other.cross) + self.model * other.cross

    def times(self, other: "_Overlap") -> "_Overlap":
        """The same for a product of factors, whose difference is Δ (Y + Δ_Y) + X Δ_Y."""
        return _Overlap(self.s, *self.weighing(other), self.squared_difference(other))

    def squared_difference(self, other: "_Overlap") -> Array:
        """⟨Δ, Δ⟩ of `times`."""
        with_data = other.model + other.cross
        data_with_difference = other.cross + other.difference
        mixed = second(self.s, self.cross) * data_with_difference
        return (
            self.difference * (with_data + second(self.s, data_with_difference))
            + (mixed + second(self.s, mixed))
            + self.model * other.difference
        )


class _Field:
    """α or β. With a the model's and d the data's difference from it, ΔU = a_i d_j* + d_i a_j* + d_i d_j*.

    So all sums are over products of a², a d and d². `grams` and `spreads` are what `overlap` and `slope`
    need of `Pairs.sums`.
    """

    def __init__(self, s: int, model: Complex, data: Complex) -> None:
        difference = data - model
        self.s, self.plain, self.changed = s, square(s, model), model * second(s, difference)
        apart = square(s, difference)
        self.grams: Operands = [
            (self.plain, self.plain),
            (self.plain + self.changed / 2, self.changed),
            (square(s, data) - apart / 2, apart),
            # Term 0 has Re Σ (a d*)_i (a d*)_j, which is two real sums.
            *(
                (x, x)
                for x in ([self.changed] if s else [self.changed.real.copy(), self.changed.imag.copy()])
            ),
        ]

    def overlap(self, grams: list[Array]) -> _Overlap:
        plain, cross, alike, *parts = grams
        unlike = parts[0] if self.s else parts[0] - parts[1]
        return _Overlap(self.s, plain, plus_adjoint(cross), plus_adjoint(alike) + 2 * unlike)

    def spreads(self, model: Array, cross: Array) -> Operands:
        """From the `weighing` of the other two factors."""
        with_data = model + cross
        return [(with_data, self.changed), (with_data, self.plain), (cross, self.plain)]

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
        grams, spreads = pointing_pairs(weights).sums(beta.grams, beta.spreads(*over_q.weighing(channels)))
        over_p = beta.overlap(grams)
        fields = over_q.times(over_p)
        chi2 += float(fields.squared_difference(channels).real.sum())
        slopes.alpha[plane] += alpha.slope(Pairs().sums(spreads=alpha.spreads(*over_p.weighing(channels)))[1])
        slopes.beta[plane] += beta.slope(spreads)
        by_m = second(s, dm) * (fields.model + fields.cross) + second(s, m) * fields.cross
        slopes.m[plane] += weights.channel[:, None, None] * by_m
    return chi2, slopes
