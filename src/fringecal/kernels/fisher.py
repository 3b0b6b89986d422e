"""The Fisher matrix JᵀWJ, assembled from factorised sums. No Jacobian is formed.

A change of any one unknown changes a baseline's fringes by 2 Re(U'_q V'_p m'_c), and the scalar product of
two such changes has the two terms that `fringecal.kernels.pairs` describes.

Arrays here carry the two terms on an axis `s`. They run over ordered pairs of horns, with axes
(i, ..., s, j), and seen from horn i an unknown is its own, its partner j's, or shared by all horns.
Sums over s and j are matrix products.
"""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Real, as_real, blocks
from fringecal.kernels.pairs import Pairs, square
from fringecal.kernels.weights import Weights
from fringecal.unknowns.model import Model

_PARTS = np.array([1, 1j])  # a unit change of a real part, and of an imaginary part


@dataclass(frozen=True)
class PlaneFisher:
    """One focal plane's share of the Fisher matrix. The α of different detectors do not couple.

    alpha: (detector, 2 n_h, 2 n_h), over the real and imaginary part of each horn's δα/α.
    coupling: (detector, 2 n_h, n), between those and the n numbers of `plane_columns`.
    rest: (n − 2 n_p, n), the rows of all those but the pointings. pointing: (pointing, 2, 2).
    """

    alpha: Real
    coupling: Real
    rest: Real
    pointing: Real


def plane_fisher(model: Model, weights: Weights, plane: int, pooled: bool = False) -> PlaneFisher:
    """With `pooled`, all detectors change α alike, and the result has one detector."""
    alpha, beta = weights.weighted(model.factors).alpha[plane], model.factors.beta[plane]
    n_h, n_p = beta.shape
    n_q, layout = 1 if pooled else alpha.shape[1], _Layout(n_h, n_p)
    if pooled:
        summed = np.stack([Pairs().hermitian_gram(square(s, alpha)) for s in range(2)], axis=1)
    alpha_squares, beta_squares = _squares(alpha), _squares(beta)
    alpha_rows = np.zeros((n_q, n_h, 2, 2 * n_h + layout.pointing.stop))
    rest, pointing = np.zeros((layout.rows.stop, layout.pointing.stop)), np.zeros((n_p, 2, 2))
    for horns in blocks(n_h, n_h * (2 * n_p + 16 * n_q + 160)):
        uu = summed[horns, None] if pooled else _pair_products(alpha_squares, horns)
        sums = _PairSums(model, weights, plane, horns, uu, _pair_products(beta_squares, horns))
        alpha_rows[:, horns] = sums.alpha_rows()
        sums.add_position_rows(rest, layout)
        sums.add_pointing_columns(rest, pointing, layout)
        sums.add_jones_rows(rest, layout)
    alpha_rows = alpha_rows.reshape(n_q, 2 * n_h, -1)
    rest[:, : len(rest)] = np.triu(rest[:, : len(rest)]) + np.triu(rest[:, : len(rest)], 1).T
    return PlaneFisher(alpha_rows[..., : 2 * n_h], alpha_rows[..., 2 * n_h :], rest, pointing)


def row_changes(model: Model, plane: int) -> Complex:
    """δm_c[i, j] for the four real numbers of horn i's row, the same for every i: (4, channel, horn j)."""
    slope = model.row_slope[plane]
    return (_PARTS[:, None, None] * slope.swapaxes(0, 1)[:, None]).reshape(4, -1, slope.shape[-1])


class _Layout:
    """The order of `plane_columns`."""

    def __init__(self, n_h: int, n_p: int) -> None:
        self.position = slice(0, 2 * n_h)
        self.plate = slice(2 * n_h, 2 * n_h + 8)
        self.rows = slice(self.plate.stop, self.plate.stop + 4 * n_h)
        self.pointing = slice(self.rows.stop, self.rows.stop + 2 * n_p)


def _both(values: Complex) -> Complex:
    """The second factor of the two terms: (..., j) to (..., s, j)."""
    return np.stack([values.conj(), values], axis=-2)


def _squares(field: Complex) -> Complex:
    """The conjugates of |α|² and α² from α (horn, detector), or the same from β: (·, s, horn)."""
    return np.ascontiguousarray((field.T[:, None] * _both(field.T)).conj())


def _pair_products(squares: Complex, horns: slice) -> Complex:
    """|U|² and U², or the same of V: (i, ·, s, j)."""
    return np.multiply(np.moveaxis(squares[..., horns], -1, 0)[..., None].conj(), squares, order="C")


def _contract(left: Complex, right: Complex) -> Real:
    """2 Re Σ over the last two axes: (i, k, ·, j) and (i, l, ·, j) give (i, k, l)."""
    flat_left = as_real(2 * left.conj()).reshape(*left.shape[:2], -1)
    return flat_left @ as_real(right).reshape(*right.shape[:2], -1).mT


def _contract_pairs(left: Complex, right: Complex) -> Real:
    """The same, with j kept: (i, k, j, l)."""
    product = as_real(2 * left.conj().transpose(0, 3, 1, 2)) @ as_real(right.transpose(0, 3, 1, 2)).mT
    return product.swapaxes(1, 2)


class _PairSums:
    """The sums over q, p and c for the baselines that start at some horns, and the rows that they give."""

    def __init__(
        self, model: Model, weights: Weights, plane: int, horns: slice, uu: Complex, vv: Complex
    ) -> None:
        self.horns = horns
        factors, parameters = model.factors, model.parameters
        self.ik = 1j * model.setup.instrument.wavenumber
        self.directions = parameters.pointing_direction
        n_p = len(self.directions)

        self.uu, self.su, self.vv = uu, uu.sum(axis=1), vv
        if not weights.is_uniform:
            vv *= weights.measured[horns].mT[:, :, None]
        else:
            vv[np.arange(len(vv)), :, :, np.arange(horns.start, horns.stop)] = 0
        # A horn's position changes ln V by i k n_p, so moments in (1, n_x, n_y) are all that it needs.
        powers = np.column_stack([np.ones(n_p), self.directions])
        outer = np.einsum("pa,pb->abp", powers, powers).reshape(9, n_p)
        count, n_h = len(self.su), self.su.shape[-1]
        moments = outer @ as_real(self.vv).reshape(count, n_p, -1)
        self.moments = moments.view(complex).reshape(count, 3, 3, 2, n_h)

        # δm for horn i's row (4), the plate (8) and horn j's row (4): (i, 16, channel, j).
        by_row, rows = row_changes(model, plane), model.rows[plane]
        self.dm = np.empty((count, 16, *by_row.shape[1:]), complex)
        self.dm[:, :4] = by_row
        self.dm[:, 4:12] = np.tensordot(rows[horns], model.coherence_slope @ rows.conj().T, axes=(1, 2))
        self.dm[:, 12:] = np.moveaxis(by_row[..., horns].conj(), -1, 0)[..., None]
        self.channel_weight = weights.channel[:, None]
        m = factors.m[plane, :, horns].swapaxes(0, 1)
        weighted = m * self.channel_weight
        self.sm = np.stack([(weighted * m.conj()).sum(axis=1), (weighted * m).sum(axis=1)], axis=1)
        self.m_dm = np.stack(
            [
                np.einsum("icj,ilcj->ilj", weighted.conj(), self.dm).conj(),
                np.einsum("icj,ilcj->ilj", weighted, self.dm),
            ],
            axis=2,
        )

        # A pointing changes ln V by Σ_f feature_f[i, j] × lever[p, f, axis].
        curvature, position = model.curvature[plane], parameters.horn_position
        self.features = np.empty((count, 3, n_h), complex)
        self.features[:, 0] = -(curvature[horns, None] + curvature)
        self.features[:, 1:] = self.ik * (position[horns, :, None] - position.T)
        self.alpha_left = (uu[:, :, None] * _PARTS[:, None, None]).reshape(count, -1, 2, n_h)
        self.by_pointing = self._pointing_columns()
        self.lever = np.concatenate([self.directions[:, None], np.tile(np.eye(2), (n_p, 1, 1))], axis=1)

    def alpha_rows(self) -> Real:
        """(detector, i, 2, column), the columns being that detector's α and then `plane_columns`."""
        count, n_q = self.uu.shape[:2]
        alpha, position, plate, rows = self._columns(self.alpha_left, 0)
        pointing = self.by_pointing["alpha"].reshape(count, 2 * n_q, -1)
        joined = np.concatenate([alpha, position, plate, rows, pointing], axis=-1)
        return joined.reshape(count, n_q, 2, -1).swapaxes(0, 1)

    def add_position_rows(self, rest: Real, layout: _Layout) -> None:
        left = self.ik * self.su[:, None]
        for axis in range(2):
            _, position, plate, rows = self._columns(left, 1 + axis)
            moved = (self.by_pointing["position"] * self.directions[:, axis, None]).reshape(len(left), 1, -1)
            joined = np.concatenate([position, plate, rows, moved], axis=-1)
            rest[layout.position][axis::2][self.horns] = joined[:, 0]

    def add_pointing_columns(self, rest: Real, pointing: Real, layout: _Layout) -> None:
        # A shared unknown meets each baseline twice among the ordered pairs, hence the halves.
        pointing += self.lever.mT @ self.by_pointing["pointing"].sum(axis=0).swapaxes(0, 1) / 2
        jones = self.by_pointing["jones"].reshape(len(self.su), 12, -1)
        rest[layout.plate, layout.pointing] += jones[:, 4:].sum(axis=0) / 2
        rest[self._own_rows(layout), layout.pointing] = jones[:, :4].reshape(4 * len(jones), -1)

    def add_jones_rows(self, rest: Real, layout: _Layout) -> None:
        scale = (self.su * self.moments[:, 0, 0])[:, None, :, None] * self.channel_weight
        image = scale[:, :, 0] * self.dm.conj() + scale[:, :, 1] * self.dm
        summed = _contract(self.dm[:, :12], image[:, :12])
        rest[layout.plate, layout.plate] += summed[:, 4:, 4:].sum(axis=0) / 2
        rest[layout.plate, self._own_rows(layout)] = summed[:, :4, 4:].reshape(-1, 8).T
        rows = self._with_own(_contract_pairs(self.dm[:, :4], image[:, 12:]), summed[:, :4, :4])
        rest[self._own_rows(layout), layout.rows] = rows.reshape(4 * len(rows), -1)

    def _own_rows(self, layout: _Layout) -> slice:
        return slice(layout.rows.start + 4 * self.horns.start, layout.rows.start + 4 * self.horns.stop)

    def _with_own(self, by_partner: Real, own: Real) -> Real:
        """Put horn i's own columns (i, k, l) at j = i among its partners' (i, k, j, l)."""
        by_partner[np.arange(len(own)), :, np.arange(self.horns.start, self.horns.stop)] = own
        return by_partner

    def _columns(self, left: Complex, power: int) -> tuple[Real, Real, Real, Real]:
        """Columns of α, positions, the plate and the horns' rows, each (i, k, ·).

        They belong to unknowns k that multiply V by (1, n_x, n_y)[power] and leave m alone; `left` is
        their Σ_q U' U.
        """
        plain = self.moments[:, power, :1]
        alpha = self.sm[:, None] * plain
        position = self.sm[:, None] * self.moments[:, power, 1:] * _both(np.array([self.ik]))
        jones = plain * self.m_dm
        own = [alpha * _both(_PARTS[:, None]), position, jones[:, :12]]
        partner = [alpha * _both(_PARTS.conj()[:, None]), -position, jones[:, 12:]]
        summed = _contract(left, np.concatenate(own, axis=1))
        pairs = self._with_own(_contract_pairs(left, np.concatenate(partner, axis=1)), summed[..., :8])
        flat = (*left.shape[:2], -1)
        return (
            pairs[..., :2].reshape(flat),
            pairs[..., 2:4].reshape(flat),
            summed[..., 8:],
            pairs[..., 4:].reshape(flat),
        )

    def _pointing_columns(self) -> dict[str, Real]:
        """Columns (i, k, pointing, axis) for each class of unknowns k, in one pass over the pointings."""
        plain = (self.su * self.sm)[:, None]
        dm_m = np.stack([self.m_dm[:, :12, 0].conj(), self.m_dm[:, :12, 1]], axis=2)
        products_over_q_and_c = {
            "alpha": self.alpha_left * self.sm[:, None],
            "position": self.ik * plain,
            "pointing": plain * self.features[:, :, None],
            "jones": self.su[:, None] * dm_m,
        }
        left = np.concatenate(list(products_over_q_and_c.values()), axis=1)
        count, size, _, n_h = left.shape
        by_feature = (left[:, :, None] * _both(self.features)[:, None]).reshape(count, 3 * size, 2, n_h)
        summed = _contract(by_feature, self.vv).reshape(count, size, 3, -1)
        columns = summed[:, :, 0, :, None] * self.directions + summed[:, :, 1:].mT
        ends = np.cumsum([part.shape[1] for part in products_over_q_and_c.values()])
        return dict(zip(products_over_q_and_c, np.split(columns, ends[:-1], axis=1), strict=True))
