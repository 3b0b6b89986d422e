"""The Fisher matrix of both planes, scaled and made regular, as both linear solvers use it."""

import numpy as np

from fringecal.arrays import Index, Real, shares
from fringecal.kernels.fisher import plane_fisher
from fringecal.kernels.fisher_by_baseline import stored_fisher
from fringecal.kernels.weights import Weights
from fringecal.unknowns.gauge import global_null_directions
from fringecal.unknowns.model import Model
from fringecal.unknowns.nuisance import Nuisance
from fringecal.unknowns.step import plane_columns


class System:
    """F's null directions are taken out in ways that change no fringe: α stands in for the diagonal of
    J_horn, which is held, and the others are given a stiffness that a gradient never meets.

    The free numbers of `Step.rest` are at `free`, in units of `unit`: first the `horn_size` that belong to
    the horns and the plate, then the pointings. `columns[plane]` picks those that a plane sees.

    alpha: (plane, detector, 2 n_h, 2 n_h). coupling: (plane, detector, 2 n_h, columns).
    horn_rows: (horn_size, free). pointing: (pointing, 2, 2). null: (horn_size, 7), the stiffened directions.
    unseen: (free,), true for what no datum depends on. Those numbers are stiffened too, as is such an α.
    Fitted beam widths end the horns' numbers, and a fitted power is a third number of each pointing.
    With `pooled`, all detectors change α alike and count as one, and the weights are taken as a product.
    """

    def __init__(self, model: Model, weights: Weights, pooled: bool = False) -> None:
        (n_h, n_p), nuisance = model.factors.beta.shape[1:], model.nuisance
        shared, widths, each = 2 * n_h + 8, n_h * nuisance.widths, 2 + nuisance.power
        self.horn_size = shared + 4 * n_h + 2 * widths
        size, own_size = self.horn_size + each * n_p, shared + 8 * n_h + 2 * n_p
        self.rest_size = own_size + (2 * n_h + n_p) * bool(nuisance)
        by_plane = [
            (
                shared + 2 * n_h * plane + np.arange(2 * n_h),
                shared + 4 * n_h + n_h * plane + np.arange(widths),
            )
            for plane in (0, 1)
        ]
        self.columns: Index = np.array([np.r_[:shared, *own, self.horn_size : size] for own in by_plane])
        self.free: Index = np.zeros(size, int)
        self.horn_rows, self.pointing = np.zeros((self.horn_size, size)), np.zeros((n_p, each, each))
        seen = weights.seen_alpha(model.factors.alpha.shape[-1])
        seen = seen.max(axis=2, keepdims=True) if pooled else seen
        self.alpha = np.empty((2, seen.shape[-1], 2 * n_h, 2 * n_h))
        self.coupling = np.empty((*self.alpha.shape[:-1], self.columns.shape[1]))
        if weights.blocks and (nuisance or not (pooled or weights.is_exact)):
            planes = stored_fisher(model, weights.blocks())
        else:
            planes = (plane_fisher(model, weights, plane, pooled) for plane in range(2))
        for plane, (columns, fisher) in enumerate(zip(self.columns, planes, strict=True)):
            off_diagonal = np.arange(4 * n_h).reshape(n_h, 2, 2)[:, 1 - plane].ravel()
            kept = np.r_[:shared, shared + off_diagonal, shared + 4 * n_h + np.arange(widths + each * n_p)]
            self.free[columns] = _places(n_h, n_p, plane, nuisance)[kept]
            rows = slice(-each * n_p)
            self.horn_rows[np.ix_(columns[rows], columns)] += fisher.rest[np.ix_(kept[rows], kept)]
            self.pointing += fisher.pointing
            self.alpha[plane], self.coupling[plane] = fisher.alpha, fisher.coupling[..., kept]

        # Each class has one unit. An entry's own diagonal can vanish: the plate's do, for a linear source.
        classes = np.split(self.horn_rows.diagonal(), [2 * n_h, shared, shared + 4 * n_h])
        by_pointing = np.concatenate(
            [_unit(part) for part in np.split(np.einsum("paa->a", self.pointing) / n_p, [2])]
        )
        self.unit = np.concatenate([*map(_unit, classes), np.tile(by_pointing, n_p)])
        self.horn_rows *= np.outer(self.unit[: self.horn_size], self.unit)
        self.pointing *= np.outer(by_pointing, by_pointing)
        self.coupling *= self.unit[self.columns][:, None, None]
        horns, ports = seen.any(axis=(0, 2)), seen.any(axis=2).ravel()
        measured = np.repeat(np.r_[horns, [True] * 4, ports], 2), ports[: 2 * widths]
        self.unseen = ~np.r_[*measured, np.repeat(weights.seen_pointings, each)]
        null = np.pad(global_null_directions(model.parameters), ((0, 0), (0, self.rest_size - own_size)))
        if nuisance.widths:
            null = np.vstack([null, nuisance.null_directions(model.setup, model.parameters).rest[: each - 1]])
        self.null = np.linalg.qr((self.free_step(null) * ~self.unseen)[:, : self.horn_size].T)[0]
        # The null direction of the source's mean power moves no horn, so one pointing's power is stiffened.
        self.pointing[weights.seen_pointings.argmax(), 2:, 2:] += 1
        self.horn_rows[:, : self.horn_size] += self.null @ self.null.T + np.diag(
            self.unseen[: self.horn_size]
        )
        self.pointing[~weights.seen_pointings] = np.eye(each)

        diagonal = np.einsum("eqkk->eqk", self.alpha).reshape(2, -1, n_h, 2).mean(axis=-1)
        self.alpha_scale = np.repeat(positive(diagonal), 2, axis=-1)
        seen = np.repeat(seen.mT, 2, axis=-1)
        phase = self.alpha_scale * seen * np.tile([0, 1], n_h)
        self.alpha += phase[..., :, None] * shares(phase, -1)[..., None, :]
        np.einsum("eqkk->eqk", self.alpha)[...] += self.alpha_scale * ~seen

    # A step and a gradient scale in opposite ways between `Step.rest` and the free unknowns.

    def free_step(self, rest: Real) -> Real:
        return rest[..., self.free] / self.unit

    def free_gradient(self, rest: Real) -> Real:
        return rest[..., self.free] * self.unit

    def full_step(self, free: Real) -> Real:
        """Held unknowns get zero."""
        rest = np.zeros((*free.shape[:-1], self.rest_size))
        rest[..., self.free] = free * self.unit
        return rest

    def full_gradient(self, free: Real) -> Real:
        return self.full_step(free / self.unit**2)


def _places(n_h: int, n_p: int, plane: int, nuisance: Nuisance) -> Index:
    """`plane_columns`, with the widths and the powers where `stored_fisher` has them."""
    horns, pointings = np.split(plane_columns(n_h, n_p, plane), [-2 * n_p])
    widths, powers = np.split(pointings[-1] + 1 + np.arange(2 * n_h + n_p), [2 * n_h])
    pointings = np.column_stack([pointings.reshape(-1, 2), powers])[:, : 2 + nuisance.power]
    return np.r_[horns, widths.reshape(2, -1)[plane, : n_h * nuisance.widths], pointings.ravel()]


def _unit(diagonal: Real) -> Real:
    return np.full(diagonal.size, (diagonal.sum() / max(diagonal.size, 1) or 1.0) ** -0.5)


def positive(diagonal: Real) -> Real:
    """A horn that was never measured has zeros on the diagonal; damping must still hold it."""
    return np.where(diagonal > 0, diagonal, diagonal.max())
