"""The Fisher matrix where α is tied to the optics, from the rows of the Jacobian.

Its unknowns are the numbers of `Step.rest`, followed by ln |α| of each plane and detector. The cost goes with
the data and not with the horns, which suits a few baselines of a large array.
"""

import numpy as np

from fringecal.arrays import Array, Index, Mask, Real
from fringecal.instrument.measurement import with_baseline_power
from fringecal.instrument.optics import ideal_alpha_slope
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.readings.summed import ReadingFisher, indices_of, reading_columns
from fringecal.unknowns.layout import Indices
from fringecal.unknowns.model import Model


def _phase_slopes(model: Model) -> tuple[Real, Real]:
    """Of α, by the focal length, (horn, detector), and by its horn's position, (2, detector)."""
    by_position = ideal_alpha_slope(model.setup.instrument)[0].imag.T
    return model.unknowns.by_name["focal_length"].slope(model), by_position


class _Sum:
    """The matrix over the numbers that are `kept`. All others fall on one more row and column."""

    def __init__(self, model: Model, kept: Mask) -> None:
        unknowns, (_, n_h, n_q) = model.unknowns, model.parameters.alpha.shape
        self._size = int(kept.sum())
        self.matrix = np.zeros((self._size + 1,) * 2)
        self._place = np.append(np.where(kept, np.cumsum(kept) - 1, self._size), self._size)
        self._unknowns = unknowns
        self.indices = Indices(*(self._place[group] for group in unknowns.indices))
        self.gains = self._place[unknowns.size : -1].reshape(2, n_q)
        self.focal_length, self.position = self.of("focal_length", 1), self.of("horn_position", n_h, 2)
        self.by_focal_length, self.by_position = _phase_slopes(model)
        self.power = with_baseline_power(model.setup, np.ones(model.factors.m.shape[1:]))
        kind = unknowns.by_name.get("baseline_power")
        self.numbers = kind.slope(model) if kind else None

    def of(self, name: str, *shape: int) -> Index:
        """The places of a kind's numbers."""
        return self._place[indices_of(self._unknowns, name, *shape)]

    def add(self, rows: Index, columns: Index, values: Real, mirrored: bool = False) -> None:
        """Places may repeat."""
        np.add.at(self.matrix, (rows, columns), values)
        if mirrored:
            np.add.at(self.matrix, (columns, rows), values)


def tied_fisher(model: Model, weights: Weights | ReadingWeights, kept: Mask) -> Real:
    if isinstance(weights, ReadingWeights):
        return _of_readings(model, weights, kept)
    total = _Sum(model, kept)
    _add_fringes(total, model, weights)
    return total.matrix[:-1, :-1]


def _add_fringes(total: _Sum, model: Model, weights: Weights) -> None:
    assert weights.blocks is not None
    factors, planes = model.factors.of_planes(weights.planes), range(2)[weights.planes]
    for i, j, fringe, weight, _ in weights.blocks():
        u, v, m = factors.on_baselines(i, j)
        roots = np.broadcast_to(np.sqrt(weight), fringe.shape)
        for e, b in np.argwhere(roots.any(axis=(2, 3, 4))):
            visited = np.flatnonzero(roots[e, b].any(axis=(1, 2)))
            z = (v[e, b, :, None] * m[e, b])[visited]
            _add_baseline(total, model, (planes[e], i[b], j[b]), visited, u[e, b], z, roots[e, b, visited])


def _add_baseline(
    total: _Sum, model: Model, where: tuple[int, int, int], visited: Index, u: Array, z: Array, root: Real
) -> None:
    """Its fringes in one plane are 2 Re(u_q z_pc), at the `visited` pointings. root: of their weights."""
    (e, i, j), by, indices, factors = where, model.derivatives, total.indices, model.factors
    v = (factors.beta[e, i] * factors.beta[e, j].conj())[:, None]

    def of_beta(slopes: Array) -> Array:
        return slopes[:, visited, None] * z

    def of_m(slopes: Array) -> Array:
        return (v * factors.at_pointings(slopes * total.power[:, i, j]))[:, visited]

    own = by.own_rows.shape[2]
    first, other = by.halves[e, i] @ by.rows[e, j].conj(), by.halves[e, j].conj() @ by.rows[e, i]  # δm
    # Each is (k, pointing, channel). The pointings' come last.
    changes = [
        (indices.own_beta[e, i], of_beta(by.own_beta[e, i])),
        (indices.own_beta[e, j], of_beta(by.own_beta[e, j].conj())),
        (indices.shared_beta, of_beta(by.shared_beta[e, i] + by.shared_beta[e, j].conj())),
        (indices.rows[e, i], of_m(first[:own])),
        (indices.rows[e, j], of_m(other[:own])),
        (indices.coherence, of_m(first[own:] + other[own:])),
    ]
    if total.numbers is not None:
        numbers = total.numbers[: z.shape[1], i, j]
        distinct = np.unique(numbers[numbers >= 0])
        changes.append((total.of("baseline_power", -1)[distinct], z * (numbers == distinct[:, None, None])))
    changed = np.concatenate(
        [z[None], *(x for _, x in changes), of_beta(by.pointing[e, i] + by.pointing[e, j].conj())]
    )
    by_phase = np.stack(
        [total.by_focal_length[i] - total.by_focal_length[j], *total.by_position, *-total.by_position]
    )
    columns = np.concatenate([total.focal_length, *total.position[[i, j]], *(at for at, _ in changes)])

    def fringes(of_z: Array, of_u: Array) -> Real:
        return np.stack([of_z.real, -of_z.imag], axis=-1) @ np.stack([of_u.real, of_u.imag]) * 2

    rest = fringes(changed.swapaxes(0, 1), u)
    rows = (
        np.concatenate([fringes(1j * z, u)[:, None] * by_phase[:, None], rest[:, 1:]], axis=1) * root[:, None]
    )
    by_gain, flat, count = 2 * rest[:, 0] * root, rows.reshape(*rows.shape[:2], -1), len(columns)
    gram, crossed = flat @ flat.mT, np.einsum("pkcq,pcq->pkq", rows, by_gain)
    gains, pointings = total.gains[e], indices.pointing[visited][..., None]
    total.add(columns[:, None], columns, gram[:, :count, :count].sum(axis=0))
    total.add(pointings, columns, gram[:, count:, :count], mirrored=True)
    total.add(pointings, pointings.mT, gram[:, count:, count:])
    total.add(columns[:, None], gains, crossed[:, :count].sum(axis=0), mirrored=True)
    total.add(pointings, gains, crossed[:, count:], mirrored=True)
    total.add(gains, gains, (by_gain**2).sum(axis=(0, 1)))


def _of_readings(model: Model, weights: ReadingWeights, kept: Mask) -> Real:
    """The slopes by a detector's α become those by its gain, the focal length and the horns' positions."""
    unknowns, n_h = model.unknowns, model.parameters.alpha.shape[1]
    columns = reading_columns(unknowns, weights.planes, of_alpha=1)
    focal_length = indices_of(unknowns, "focal_length", 1)
    columns = columns._replace(shared=np.insert(columns.shared, 0, focal_length, axis=1))
    is_position = np.isin(columns.shared[0], indices_of(unknowns, "horn_position", -1))
    positions = columns.own.shape[-1] + np.flatnonzero(is_position)
    by_focal_length, by_position = _phase_slopes(model)

    def tied(rows: Real) -> Real:
        by_log, by_phase, rest = rows[:, :, : 2 * n_h : 2], rows[:, :, 1 : 2 * n_h : 2], rows[:, :, 2 * n_h :]
        focused = by_focal_length.T[:, None] @ by_phase
        rows = np.concatenate([by_log.sum(axis=2, keepdims=True), rest[:, :, :2], focused, rest[:, :, 2:]], 2)
        if len(positions):
            for axis, slope in enumerate(by_position):
                rows[:, :, positions[axis::2]] += by_phase * slope[:, None, None]
        return rows

    return ReadingFisher(model, weights, columns, tied).matrix(np.flatnonzero(kept))
