"""The Fisher matrix as an operator on changes of the factors. It costs the same whatever the data's size."""

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.instrument.measurement import Factors
from fringecal.kernels.interface import Weights
from fringecal.kernels.pairs import Array, Pairs, plus_adjoint, pointing_pairs, second, square


def product_flops(n_h: int, n_q: int, n_p: int) -> int:
    """BLAS operations in one product with all baselines measured.

    For each plane, and for α and β, there are three complex matrix products and three half-real ones.
    """
    return 2 * (3 * 8 + 3 * 4) * n_h**2 * (n_q + n_p)


class FisherProduct:
    def __init__(self, model: Factors, weights: Weights) -> None:
        self._terms = [[_Term(model, weights, plane, s) for s in range(2)] for plane in range(2)]

    @property
    def alpha_diagonal(self) -> Real:
        """The mean of the diagonal entries of the two parts of each δα/α: (plane, horn, detector)."""
        return np.array([2 * plain.squares[0] * plain.pulls[0] for plain, _ in self._terms])

    def __call__(self, change: Factors) -> Factors:
        """The slopes (see `Data.compare`) of data that differ from the model by δα/α, δβ/β and δm."""
        slopes = Factors(np.zeros_like(change.alpha), np.zeros_like(change.beta), np.zeros_like(change.m))
        for plane, terms in enumerate(self._terms):
            for term in terms:
                alpha, beta, m = term(change.alpha[plane], change.beta[plane], change.m[plane])
                slopes.alpha[plane] += alpha
                slopes.beta[plane] += beta
                slopes.m[plane] += m
        return slopes


class _Term:
    """One of the scalar product's two terms, in one plane. Lists hold α's item and then β's."""

    def __init__(self, model: Factors, weights: Weights, plane: int, s: int) -> None:
        self.s, self.pairs = s, [Pairs(), pointing_pairs(weights)]
        self.squares = [square(s, model.alpha[plane]), square(s, model.beta[plane])]
        self.sums = [pairs.hermitian_gram(x) for pairs, x in zip(self.pairs, self.squares, strict=True)]
        self.channel = weights.channel[:, None, None]
        self.weighted_m = self.channel * model.m[plane]
        self.m_sum = np.tensordot(weights.channel, square(s, model.m[plane]), 1)
        self.others = [self.sums[1] * self.m_sum, self.sums[0] * self.m_sum]
        self.pulls = [self.pairs[k].spread(self.others[k], self.squares[k]) for k in range(2)]
        self.both = self.sums[0] * self.sums[1]

    def __call__(self, alpha: Complex, beta: Complex, m: Complex) -> tuple[Array, Array, Array]:
        changed = [self.squares[k] * second(self.s, x) for k, x in enumerate((alpha, beta))]
        sums = [plus_adjoint(self.pairs[k].gram(changed[k], self.squares[k])) for k in range(2)]
        m = second(self.s, m)
        m_sum = np.einsum("cij,cij->ij", self.weighted_m, m)
        fields = []
        for k, pairs in enumerate(self.pairs):
            others = sums[1 - k] * self.m_sum + self.sums[1 - k] * m_sum
            slope = pairs.spread(self.others[k], changed[k])
            slope += pairs.spread(others, self.squares[k])
            slope *= self.squares[k]
            slope += changed[k] * self.pulls[k]
            slope *= 2
            fields.append(slope)
        by_m = m * (self.channel * self.both)
        by_m += second(self.s, self.weighted_m) * (sums[0] * self.sums[1] + self.sums[0] * sums[1])
        return fields[0], fields[1], by_m
