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

# The sums of some columns, each (i, l, ·, j): with the change at horn i, or at both horns for a shared
# number; and for the horns' own numbers, which come first, with the change at horn j.
Sides = tuple[Array, Array]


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
    for horns in blocks(n_h, (n_q + sum(numbers) + 1) * (8 * n_h + (1 + each) * n_p), budget=2**21):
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
    return _flat(as_real(left)) @ _flat(as_real(2 * right.conj())).mT


def _contract_pairs(left: Complex, right: Complex) -> Real:
    """The same, with j kept: (i, k, j, l)."""
    product = as_real(left.transpose(0, 3, 1, 2)) @ as_real(2 * right.conj().transpose(0, 3, 1, 2)).mT
    return product.swapaxes(1, 2)


class _Fields:
    """What one plane's sums are made of. `beta` is 1 and then each δ ln β: (horn, 1 + k, pointing)."""

    def __init__(self, model: Factors, by: Derivatives, weights: Weights, plane: int, pooled: bool) -> None:
        alpha, beta = model.alpha[plane], model.beta[plane]
        self.weights, self.m, self.rows = weights, model.m[plane], by.rows[plane]
        self.halves, self.pointing = by.halves[plane].copy(), by.pointing[plane]
        self.own_beta, self.own_rows = by.own_beta.shape[2], by.own_rows.shape[2]
        self.halves[:, self.own_rows :] *= 2  # a shared number changes m alike at both horns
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

        self.row_dm = self._changes_of_m(row)
        self.column_dm = self.row_dm if row == column else self._changes_of_m(column)
        self.channel_weight = fields.weights.channel[:, None]
        self.sm, own, partner = self._over_channels(
            row, fields.m[column, horns].swapaxes(0, 1)[:, None], *self.column_dm
        )
        self.m_sides: Sides = own, partner
        changed = self.su * _second(own if row == column else self._over_channels(column, self.row_dm[0])[0])

        count, by_detector = fields.own_rows, [self.uu * self.sm] if uu.shape[1] > 1 else []
        by_horn = np.concatenate([self.su * self.sm, changed[:, :count], *by_detector], axis=1)
        self.vv, self.pull, by_pointing, of_shared = self._over_pointings(by_horn, changed[:, count:])
        self.beta_pointing = by_pointing[:, :1]
        self.m_pointing = np.concatenate([by_pointing[:, 1 : 1 + count].real, of_shared], axis=1)
        self.alpha_pointing = by_pointing[:, 1 + count :] if by_detector else self.beta_pointing

        self.sv, at_i, at_j = self.vv[:, :1, 0], _second(self.vv[:, 1:, 0]), self.vv[:, 0, 1:]
        at_i[:, fields.own_beta :] += at_j[:, fields.own_beta :]
        self.v_sides: Sides = at_i, at_j[:, : fields.own_beta]

    def _changes_of_m(self, term: slice) -> Sides:
        """δm, with the channels as the third axis."""
        rows, halves = self.fields.rows, self.fields.halves[:, :, term]
        at_i, own = halves[self.horns], halves[:, : self.fields.own_rows]
        at_j = rows[self.horns] @ own.conj().transpose(3, 1, 2, 0).reshape(2, -1)
        return (
            (at_i.reshape(-1, 2) @ rows.conj().T).reshape(*at_i.shape[:3], len(rows)),
            at_j.reshape(len(at_j), *own.shape[1:3], len(rows)),
        )

    def _over_channels(self, term: slice, *others: Complex) -> list[Complex]:
        """Σ_c of one term of m with each of some arrays (i, l, channel, j): (i, l, s, j)."""
        weighted, horns = self.fields.m[term, self.horns].swapaxes(0, 1) * self.channel_weight, self.horns
        weighted[np.arange(len(weighted)), :, np.arange(horns.start, horns.stop)] = 0  # not its own partner
        lefts = weighted.conj(), weighted
        return [_terms(*(np.einsum("icj,ilcj->ilj", left, other) for left in lefts)) for other in others]

    def _over_pointings(
        self, by_horn: Complex, shared: Complex
    ) -> tuple[Complex, list[Complex], Complex, Real]:
        """Every sum that has V in it. The arguments are rows of sums over q and c: (i, k, s, j).

        Returns Σ_p with horn i's β changed by number a and horn j's by b, where 0 is no change:
        (i, a, b, s, j). Then for each s, Σ_j of the first row with V unchanged: (i, 1, p). Last, for each
        argument, twice Σ_sj with V changed by each of a pointing's numbers: (i, k, p, l). Rows of `shared`
        have their own change at both horns and will be added up over i, so theirs is at horn i alone.
        """
        fields, horns, (count, own) = self.fields, self.horns, by_horn.shape[:2]
        slopes, numbers = fields.pointing[horns], fields.beta.shape[1]
        vv, pulls = np.empty((count, numbers, numbers, 2, len(fields.rows)), complex), []
        columns = np.zeros((slopes.shape[1], count, own, slopes.shape[2]), complex)
        of_shared = np.zeros((slopes.shape[1], *shared.shape[:2], slopes.shape[2]))
        for s, squares in enumerate(fields.beta_squares):
            left, doubled = fields.beta[horns] * squares[horns, None], 2 * squares[horns, None]
            matrix = np.ascontiguousarray(by_horn[:, :, s])
            grams, (plain, *changed) = self.pairs.sums(
                [(left, right) for right in (squares, *fields.by_horn[s])],
                [
                    (np.concatenate([matrix, shared[:, :, s]], axis=1), squares),
                    *((matrix, field) for field in fields.by_pointing[s]),
                ],
            )
            for b, gram in enumerate(grams):
                vv[:, :, b, s] = gram
            pulls.append(doubled * plain[:, :1])
            for number, at_j in enumerate(changed):
                at_i = plain * (doubled * second(s, slopes[:, number, None]))
                columns[number] += at_i[:, :own]
                columns[number] += np.multiply(at_j, doubled, out=at_j)
                of_shared[number] += at_i[:, own:].real
        return vv, pulls, columns.transpose(1, 2, 3, 0), of_shared.transpose(1, 2, 3, 0)

    def _arranged(self, summed: Real, by_partner: Real) -> Real:
        """Columns from (i, k, l) over all l, and (i, k, j, l) over the horns' own, which lacks j = i."""
        own = by_partner.shape[-1]
        by_partner[np.arange(len(summed)), :, np.arange(self.horns.start, self.horns.stop)] = summed[
            ..., :own
        ]
        return np.concatenate([_flat(by_partner), summed[..., own:]], axis=-1)

    def _columns(self, left: Complex, *groups: Sides) -> list[Real]:
        """Rows (i, k, ·, j) against each group of numbers."""
        at_i, at_j = (
            np.concatenate(side, axis=1) if len(side) > 1 else side[0] for side in zip(*groups, strict=True)
        )
        summed, by_partner, columns = _contract(left, at_i), _contract_pairs(left, at_j), []
        for numbers, own in ((sides[0].shape[1], sides[1].shape[1]) for sides in groups):
            columns.append(self._arranged(summed[..., :numbers], by_partner[..., :own]))
            summed, by_partner = summed[..., numbers:], by_partner[..., own:]
        return columns

    def for_alpha(self) -> list[Complex]:
        """What `alpha_rows` takes, once it is added up over the terms."""
        by_beta, by_m = [side * self.sm for side in self.v_sides], [side * self.sv for side in self.m_sides]
        return [self.sv * self.sm, self.alpha_pointing, *by_beta, *by_m]

    def alpha_rows(self, plain: Complex, by_pointing: Complex, *sides: Complex) -> Real:
        """(detector, i, 2, column), the columns being that detector's α and then all others."""
        count, n_q, _, n_h = self.uu.shape
        left = (self.uu[:, :, None] * _PARTS).reshape(count, -1, 2, n_h)
        parts = _both(_PARTS[:, 0])
        of_alpha = plain * parts, plain * parts.conj()
        columns = self._columns(left, of_alpha, (sides[0], sides[1]), (sides[2], sides[3]))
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
            *self._columns(self.su * self.vv[:, 1:, 0], self.m_sides),
            _flat((slopes[..., None] * self.beta_pointing).real),
        ]
        return np.concatenate(columns, axis=-1)

    def m_rows(self) -> Real:
        """(i, k, column), for the numbers that change m, from their own columns on."""
        scale = (self.su * self.sv)[:, :, :, None] * self.channel_weight
        at_i, at_j = (scale[:, :, 0] * dm.conj() + scale[:, :, 1] * dm for dm in self.column_dm)
        (columns,) = self._columns(self.row_dm[0], (at_i, at_j))
        columns[:, self.fields.own_rows :] /= 2  # a row takes the change at one horn
        return np.concatenate([columns, _flat(self.m_pointing)], axis=-1)

    def pointing_blocks(self) -> Real:
        return np.einsum("iap,ipb->pab", self.fields.pointing[self.horns], self.beta_pointing[:, 0]).real
