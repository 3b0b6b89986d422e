"""The Fisher matrix JᵀWJ, assembled from factorised sums. No Jacobian is formed.

A change of any one unknown changes a baseline's fringes by 2 Re(U'_q V'_p m'_c), and the scalar product of
two such changes has the two terms that `fringecal.kernels.pairs` describes.

Arrays here carry the two terms on an axis `s`. They run over ordered pairs of horns, with axes
(i, ..., s, j). A row of the matrix takes the change at horn i alone, and counts twice. A column takes it at
horn i, if the number is that horn's own; at its partner j; or at both, if all horns share the number.
"""

import numpy as np

from fringecal.arrays import Array, Complex, Real, as_real, blocks
from fringecal.instrument.measurement import Factors
from fringecal.kernels.derivatives import Derivatives, PlaneFisher
from fringecal.kernels.pairs import Pairs, pointing_pairs, second, square
from fringecal.kernels.weights import Weights

_PARTS = np.array([1, 1j])[:, None, None]  # a unit change of a real part, and of an imaginary part

Sides = tuple[Array, Array]  # a column's sums with the change at horn i, and at horn j: (i, l, ·, j)


def plane_fisher(
    model: Factors, derivatives: Derivatives, weights: Weights, plane: int, pooled: bool = False
) -> PlaneFisher:
    """With `pooled`, all detectors change α alike, and the result has one detector."""
    fields = _Fields(weights.weighted(model), derivatives, weights, plane, pooled)
    (n_h, each, n_p), n_q = fields.pointing.shape, len(fields.alpha_squares) if not pooled else 1
    numbers, owns = (fields.beta.shape[1] - 1, fields.halves.shape[1]), (fields.own_beta, fields.own_rows)
    of_beta, of_m = (own * n_h + count - own for count, own in zip(numbers, owns, strict=True))
    size = of_beta + of_m
    alpha, rest = np.empty((n_q, n_h, 2, 2 * n_h + size + each * n_p)), np.zeros((size, size + each * n_p))
    pointing = np.zeros((n_p, each, each))
    for horns in blocks(n_h, (n_q + sum(numbers) + 1) * (8 * n_h + (1 + each) * n_p), budget=2**20):
        uu = fields.uu(horns)
        for_alpha: list[Complex] = []
        for pair in model.term_pairs:
            sums = _PairSums(fields, horns, uu, *pair)
            _add_rows(rest[:of_beta], sums.beta_rows(), horns, fields.own_beta)
            _add_rows(rest[of_beta:, of_beta:], sums.m_rows(), horns, fields.own_rows)
            pointing += sums.pointing_blocks()
            more = sums.for_alpha()
            for_alpha = [a + b for a, b in zip(for_alpha, more, strict=True)] if for_alpha else more
        alpha[:, horns] = sums.alpha_rows(*for_alpha)
    rest[of_beta:, :of_beta] = rest[:of_beta, of_beta:size].T
    alpha = alpha.reshape(n_q, 2 * n_h, -1)
    return PlaneFisher(alpha[..., : 2 * n_h], alpha[..., 2 * n_h :], rest, pointing)


def _add_rows(matrix: Real, rows: Real, horns: slice, own: int) -> None:
    """rows: (i, k, column). The first `own` of k are each horn's, and the others add up over the horns."""
    matrix[own * horns.start : own * horns.stop] += rows[:, :own].reshape(own * len(rows), rows.shape[-1])
    matrix[len(matrix) + own - rows.shape[1] :] += rows[:, own:].sum(axis=0)


def _terms(first: Complex, other: Complex) -> Complex:
    """(..., j) twice to (..., s, j), with the first conjugated."""
    both = np.empty((*first.shape[:-1], 2, first.shape[-1]), complex)
    np.conjugate(first, out=both[..., 0, :])
    both[..., 1, :] = other
    return both


def _both(values: Complex) -> Complex:
    """The second factor of the two terms."""
    return _terms(values, values)


def _second(sums: Complex) -> Complex:
    """Sums (..., s, j) with the change moved from the first factor to the second."""
    return _terms(sums[..., 0, :], sums[..., 1, :])


def _flat(values: Array) -> Array:
    return values.reshape(*values.shape[:2], values.shape[2] * values.shape[3])


def _contract(left: Complex, right: Complex) -> Real:
    """2 Re Σ over the last two axes: (i, k, ·, j) and (i, l, ·, j) give (i, k, l)."""
    return _flat(as_real(2 * left.conj())) @ _flat(as_real(right)).mT


def _contract_pairs(left: Complex, right: Complex) -> Real:
    """The same, with j kept: (i, k, j, l)."""
    product = as_real(2 * left.conj().transpose(0, 3, 1, 2)) @ as_real(right.transpose(0, 3, 1, 2)).mT
    return product.swapaxes(1, 2)


class _Fields:
    """What one plane's sums are made of. `beta` is 1 and then each δ ln β: (horn, 1 + k, pointing)."""

    def __init__(self, model: Factors, by: Derivatives, weights: Weights, plane: int, pooled: bool) -> None:
        alpha, beta = model.alpha[plane], model.beta[plane]
        self.weights, self.m, self.rows = weights, model.m[plane], by.rows[plane]
        self.halves, self.pointing = by.halves[plane], by.pointing[plane]
        self.own_beta, self.own_rows = by.own_beta.shape[2], by.own_rows.shape[2]
        one = np.ones((len(beta), 1, beta.shape[1]))
        self.beta = np.concatenate([one, by.own_beta[plane], by.shared_beta[plane]], axis=1)
        self.alpha_squares = np.ascontiguousarray((alpha.T[:, None] * _both(alpha.T)).conj())
        self.pooled = (
            np.stack([Pairs().hermitian_gram(square(s, alpha)) for s in range(2)], 1) if pooled else None
        )
        self.beta_squares = [square(s, beta) for s in range(2)]
        # The partner's β², changed by each number.
        self.by_horn, self.by_pointing = (
            [
                [squares * second(s, x) for x in slopes.swapaxes(0, 1)]
                for s, squares in enumerate(self.beta_squares)
            ]
            for slopes in (self.beta[:, 1:], self.pointing)
        )

    def uu(self, horns: slice) -> Complex:
        """|U|² and U²: (i, detector, s, j)."""
        if self.pooled is not None:
            return self.pooled[horns, None]
        own = self.alpha_squares[..., horns].transpose(2, 0, 1)[..., None].conj()
        return np.multiply(own, self.alpha_squares, order="C")


class _PairSums:
    """The sums over q, p and c for the baselines that start at some horns, and the rows that they give."""

    def __init__(
        self, fields: _Fields, horns: slice, uu: Complex, row: slice, column: slice, roll: Real | None
    ) -> None:
        """row, column, roll: one of `Factors.term_pairs`."""
        self.fields, self.horns = fields, horns
        self.pairs = pointing_pairs(fields.weights, horns, roll)
        self.uu = uu
        self.su = self.uu.sum(axis=1, keepdims=True)

        # Σ_p with horn i's β changed by number a, and horn j's by b; 0 is no change: (i, a, b, s, j).
        count, numbers = fields.beta[horns].shape[:2]
        self.vv = np.empty((count, numbers, numbers, 2, len(fields.rows)), complex)
        for s, squares in enumerate(fields.beta_squares):
            left = fields.beta[horns] * squares[horns, None]
            for b, right in enumerate([squares, *fields.by_horn[s]]):
                self.vv[:, :, b, s] = self.pairs.gram(left, right)
        self.sv = self.vv[:, :1, 0]
        self.v_sides: Sides = _second(self.vv[:, 1:, 0]), self.vv[:, 0, 1:]

        # δm with the change at horn i, and at horn j: (i, k, channel, j).
        rows, halves = fields.rows, fields.halves
        self.row_dm = halves[horns, :, row] @ rows.conj().T
        self.column_dm = (
            self.row_dm if row == column else halves[horns, :, column] @ rows.conj().T,
            np.tensordot(rows[horns], halves[:, :, column].conj().transpose(3, 1, 2, 0), 1),
        )
        self.channel_weight = fields.weights.channel[:, None]
        self.sm, own, partner = self._over_channels(
            row, fields.m[column, horns].swapaxes(0, 1)[:, None], *self.column_dm
        )
        self.m_sides: Sides = own, partner
        changed = _second(own if row == column else self._over_channels(column, self.row_dm)[0])

        over_q_and_c = np.concatenate([self.su * self.sm, self.su * changed, self.uu * self.sm], axis=1)
        self.pull, by_pointing = self._pointing_columns(over_q_and_c)
        end = 1 + own.shape[1]
        self.beta_pointing, self.m_pointing = by_pointing[:, :1], by_pointing[:, 1:end]
        self.alpha_pointing = by_pointing[:, end:]

    def _over_channels(self, term: slice, *others: Complex) -> list[Complex]:
        """Σ_c of one term of m with each of some arrays (i, l, channel, j): (i, l, s, j)."""
        weighted, horns = self.fields.m[term, self.horns].swapaxes(0, 1) * self.channel_weight, self.horns
        weighted[np.arange(len(weighted)), :, np.arange(horns.start, horns.stop)] = 0  # not its own partner
        lefts = weighted.conj(), weighted
        return [_terms(*(np.einsum("icj,ilcj->ilj", left, other) for left in lefts)) for other in others]

    def _pointing_columns(self, over_q_and_c: Complex) -> tuple[list[Complex], Complex]:
        """For each s, Σ_j of the first row with V unchanged: (i, 1, p). And twice Σ_sj of every row, with V
        changed by each of a pointing's numbers: (i, k, p, l).
        """
        fields, slopes = self.fields, self.fields.pointing[self.horns]
        pulls, columns = [], np.zeros((slopes.shape[1], *over_q_and_c.shape[:2], slopes.shape[2]), complex)
        for s, squares in enumerate(fields.beta_squares):
            matrix, own = np.ascontiguousarray(over_q_and_c[:, :, s]), 2 * squares[self.horns, None]
            plain = self.pairs.spread(matrix, squares)
            pulls.append(own * plain[:, :1])
            for number, changed in enumerate(fields.by_pointing[s]):
                both = self.pairs.spread(matrix, changed)
                both += plain * second(s, slopes[:, number, None])
                columns[number] += np.multiply(both, own, out=both)
        return pulls, columns.transpose(1, 2, 3, 0)

    def _arranged(self, summed: Real, by_partner: Real) -> Real:
        """Columns from (i, k, l) over all l, and (i, k, j, l) over the horns' own, which lacks j = i."""
        own = by_partner.shape[-1]
        by_partner[np.arange(len(summed)), :, np.arange(self.horns.start, self.horns.stop)] = summed[
            ..., :own
        ]
        return np.concatenate([_flat(by_partner), summed[..., own:]], axis=-1)

    def _columns(self, left: Complex, sides: Sides, own: int) -> Real:
        """Rows (i, k, ·, j) against numbers of which the first `own` are the horns' own."""
        at_i, at_j = sides
        summed = _contract(left, np.concatenate([at_i[:, :own], at_i[:, own:] + at_j[:, own:]], axis=1))
        return self._arranged(summed, _contract_pairs(left, at_j[:, :own]))

    def for_alpha(self) -> list[Complex]:
        """What `alpha_rows` takes, once it is added up over the terms."""
        by_beta, by_m = [side * self.sm for side in self.v_sides], [side * self.sv for side in self.m_sides]
        return [self.sv * self.sm, self.alpha_pointing, *by_beta, *by_m]

    def alpha_rows(self, plain: Complex, by_pointing: Complex, *sides: Complex) -> Real:
        """(detector, i, 2, column), the columns being that detector's α and then all others."""
        (count, n_q, _, n_h), fields = self.uu.shape, self.fields
        left = (self.uu[:, :, None] * _PARTS).reshape(count, -1, 2, n_h)
        parts = _both(_PARTS[:, 0])
        columns = [
            self._columns(left, (plain * parts, plain * parts.conj()), 2),
            self._columns(left, (sides[0], sides[1]), fields.own_beta),
            self._columns(left, (sides[2], sides[3]), fields.own_rows),
        ]
        by_pointing = _flat(by_pointing)
        columns.append(np.concatenate([by_pointing.real, -by_pointing.imag], 2).reshape(count, 2 * n_q, -1))
        return np.concatenate(columns, axis=-1).reshape(count, n_q, 2, -1).swapaxes(0, 1)

    def beta_rows(self) -> Real:
        """(i, k, column), for the numbers that change β."""
        fields, slopes = self.fields, self.fields.beta[self.horns, 1:]
        summed = (slopes @ (self.pull[0] * slopes.conj() + self.pull[1] * slopes).mT).real
        by_partner = 2 * (self.vv[:, 1:, 1:] * (self.su * self.sm)[:, None]).real.sum(axis=3).mT
        summed[..., fields.own_beta :] += by_partner[..., fields.own_beta :].sum(axis=2)
        columns = [
            self._arranged(summed, by_partner[..., : fields.own_beta]),
            self._columns(self.su * self.vv[:, 1:, 0], self.m_sides, fields.own_rows),
            _flat((slopes[..., None] * self.beta_pointing).real),
        ]
        return np.concatenate(columns, axis=-1)

    def m_rows(self) -> Real:
        """(i, k, column), for the numbers that change m, from their own columns on."""
        scale = (self.su * self.sv)[:, :, :, None] * self.channel_weight
        at_i, at_j = (scale[:, :, 0] * dm.conj() + scale[:, :, 1] * dm for dm in self.column_dm)
        columns = self._columns(self.row_dm, (at_i, at_j), self.fields.own_rows)
        return np.concatenate([columns, _flat(self.m_pointing.real)], axis=-1)

    def pointing_blocks(self) -> Real:
        return np.einsum("iap,ipb->pab", self.fields.pointing[self.horns], self.beta_pointing[:, 0]).real
