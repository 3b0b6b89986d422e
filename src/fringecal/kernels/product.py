"""The Fisher matrix as an operator on changes of the factors. It costs the same whatever the data's size."""

from functools import cached_property

import numpy as np

from fringecal.arrays import Real
from fringecal.instrument.measurement import Factors
from fringecal.kernels.pairs import Pairs, plus_adjoint, pointing_pairs, second, square
from fringecal.kernels.weights import Weights


def product_flops(n_h: int, n_q: int, n_p: int) -> int:
    """BLAS operations in one product with all baselines measured.

    For each plane, and for α and β, there are three complex matrix products and three half-real ones.
    """
    return 2 * (3 * 8 + 3 * 4) * n_h**2 * (n_q + n_p)


class FisherProduct:
    def __init__(self, model: Factors, weights: Weights) -> None:
        model = weights.weighted(model)
        self._shape = model.alpha.shape
        self._terms = [
            _Term(model, weights, plane, s, *pair)
            for plane in range(2)[weights.planes]
            for s in range(2)
            for pair in model.term_pairs
        ]

    @cached_property
    def alpha_diagonal(self) -> Real:
        """The mean of the diagonal entries of the two parts of each δα/α: (plane, horn, detector)."""
        diagonal = np.zeros(self._shape)
        for term in self._terms:
            if term.s == 0:
                diagonal[term.plane] += term.squares[0] * term.pulls[0].real
        return diagonal

    def __call__(self, change: Factors) -> Factors:
        """The slopes (see `Data.compare`) of data that differ from the model by δα/α, δβ/β and δm."""
        slopes = change.zeros()
        for term in self._terms:
            term.add(change, slopes)
        return slopes


class _Term:
    """One of the scalar product's two terms, in one plane, for one of `Factors.term_pairs`.

    Lists hold α's item and then β's.
    """

    def __init__(
        self,
        model: Factors,
        weights: Weights,
        plane: int,
        s: int,
        own: slice,
        other: slice,
        roll: Real | None,
    ) -> None:
        self.plane, self.s, self.pairs = plane, s, [Pairs(), pointing_pairs(weights, by_pointing=roll)]
        self.own, self.other = own, other
        self.squares = [square(s, model.alpha[plane]), square(s, model.beta[plane])]
        self.sums = [pairs.hermitian_gram(x) for pairs, x in zip(self.pairs, self.squares, strict=True)]
        self.channel, self.own_m, self.m = (
            weights.channel,
            model.m[plane, own],
            second(s, model.m[plane, other]),
        )
        # The sums over c are doubled, because each horn's field enters as U_ij and as U_ji.
        self.m_sum = 2 * np.tensordot(
            self.channel, square(s, self.own_m) if own == other else self.own_m * self.m, 1
        )
        self.others = [self.sums[1] * self.m_sum, self.sums[0] * self.m_sum]
        self.pulls = [self.pairs[k].spread(self.others[k], self.squares[k]) for k in range(2)]
        self.both = self.sums[0] * self.sums[1]

    def add(self, change: Factors, slopes: Factors) -> None:
        plane, s = self.plane, self.s
        changed = [x * second(s, field[plane]) for x, field in zip(self.squares, change.fields, strict=True)]
        sums = [plus_adjoint(self.pairs[k].gram(changed[k], self.squares[k])) for k in range(2)]
        both = sums[0] * self.sums[1] + self.sums[0] * sums[1]
        m_sum = np.zeros_like(both)
        # One channel at a time, which stays in the cache.
        channels = self.channel, self.own_m, self.m, change.m[plane, self.other], slopes.m[plane, self.own]
        for weight, own, m, dm, slope in zip(*channels, strict=True):
            dm = second(s, dm)
            m_sum += 2 * weight * own * dm
            slope += weight * (dm * self.both + m * both)
        for k, pairs in enumerate(self.pairs):
            slope = pairs.spread(self.others[k], changed[k])
            slope += pairs.spread(sums[1 - k] * self.m_sum + self.sums[1 - k] * m_sum, self.squares[k])
            slope *= self.squares[k]
            changed[k] *= self.pulls[k]
            slopes.fields[k][plane] += np.add(slope, changed[k], out=slope)
