"""The Fisher matrix as an operator on changes of the factors. It costs the same whatever the data's size."""

from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.instrument.measurement import Factors
from fringecal.kernels.pairs import Pairs, plus_adjoint, pointing_pairs, second, square
from fringecal.kernels.scheduled import Operands
from fringecal.kernels.weights import Weights


def product_flops(n_h: int, n_q: int, n_p: int) -> int:
    """BLAS operations in one product with all baselines measured.

    For each plane, and for α and β, there are three complex matrix products and three half-real ones.
    """
    return 2 * (3 * 8 + 3 * 4) * n_h**2 * (n_q + n_p)


class FisherProduct:
    def __init__(self, model: Factors, weights: Weights) -> None:
        self._model, self._weights = weights.weighted(model), weights
        self._first_terms = self._terms_of(0)

    def _terms_of(self, s: int) -> list["_Term"]:
        model, weights = self._model, self._weights
        planes = range(2)[weights.planes]
        return [_Term(model, weights, plane, s, *pair) for plane in planes for pair in model.term_pairs]

    @cached_property
    def _terms(self) -> list["_Term"]:
        """A descent's last step needs only the diagonal, and so only term 0."""
        return self._first_terms + self._terms_of(1)

    @cached_property
    def alpha_diagonal(self) -> Real:
        """The mean of the diagonal entries of the two parts of each δα/α: (plane, horn, detector)."""
        diagonal = np.zeros(self._model.alpha.shape)
        for term in self._first_terms:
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
        self.channel, self.own_m, self.m = (
            weights.channel,
            model.m[plane, own],
            second(s, model.m[plane, other]),
        )
        # The sums over c are doubled, because each horn's field enters as U_ij and as U_ji.
        self.m_sum = 2 * np.tensordot(
            self.channel, square(s, self.own_m) if own == other else self.own_m * self.m, 1
        )
        (alpha, beta), (over_q, over_p) = self.squares, self.pairs
        alpha_sum = over_q.hermitian_gram(alpha)
        for_beta = alpha_sum * self.m_sum
        (beta_sum,), (beta_pull,) = over_p.sums([(beta, beta)], [(for_beta, beta)])
        self.sums, self.others = [alpha_sum, beta_sum], [beta_sum * self.m_sum, for_beta]
        self.pulls = [*over_q.sums(spreads=[(self.others[0], alpha)])[1], beta_pull]
        self.both = alpha_sum * beta_sum

    def add(self, change: Factors, slopes: Factors) -> None:
        plane, s = self.plane, self.s
        changed = [x * second(s, field[plane]) for x, field in zip(self.squares, change.fields, strict=True)]
        dm, m_sum = second(s, change.m[plane, self.other]), np.zeros(self.both.shape, complex)
        # One channel at a time, which stays in the cache.
        for weight, own, one in zip(self.channel, self.own_m, dm, strict=True):
            m_sum += 2 * weight * own * one

        def pull(k: int, other_sum: Complex, grams: Operands = ()) -> list[Complex]:
            """Add the slopes of field k, given the change of the other's sum. Returns the `grams`."""
            matrix = other_sum * self.m_sum + self.sums[1 - k] * m_sum
            sums, (slope, more) = self.pairs[k].sums(
                grams, [(self.others[k], changed[k]), (matrix, self.squares[k])]
            )
            slope += more
            slope *= self.squares[k]
            slope += np.multiply(changed[k], self.pulls[k], out=more)
            slopes.fields[k][plane] += slope
            return sums

        alpha_sum = plus_adjoint(self.pairs[0].sums([(changed[0], self.squares[0])])[0][0])
        beta_sum = plus_adjoint(pull(1, alpha_sum, [(changed[1], self.squares[1])])[0])
        pull(0, beta_sum)
        both = alpha_sum * self.sums[1] + self.sums[0] * beta_sum
        for weight, m, one, slope in zip(self.channel, self.m, dm, slopes.m[plane, self.own], strict=True):
            slope += weight * (one * self.both + m * both)
