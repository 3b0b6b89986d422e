"""The Fisher matrix of both planes and the priors, scaled and made regular, as both linear solvers use it."""

from collections.abc import Iterable

import numpy as np

from fringecal.arrays import Array, Index, Mask, Real, shares
from fringecal.kernels.derivatives import PlaneFisher
from fringecal.kernels.fisher import plane_fisher
from fringecal.kernels.fisher_by_baseline import fisher_by_baseline
from fringecal.kernels.weights import Weights
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import null_directions
from fringecal.unknowns.model import Model, ResidualHessian


class System:
    """The null directions are given a stiffness that a gradient never meets, so no fringe changes.

    The fitted numbers of `Step.rest` are at `free`, in units of `unit`: first the `horn_size` that belong to
    the horns or are shared, then each pointing's. `columns[plane]` picks those that a plane sees.

    alpha: (plane, detector, 2 n_h, 2 n_h). coupling: (plane, detector, 2 n_h, columns).
    horn_rows: (horn_size, free). pointing: (pointing, k, k).
    Those hold the data's part, plus `null` nullᵀ with null: (free, ·), plus `diagonal`: (free,), which has
    the `prior` and stiffens what nothing depends on. Such an α is stiffened too.
    With `pooled`, all detectors change α alike and count as one, and the weights are taken as a product.
    """

    def __init__(self, model: Model, weights: Weights, pooled: bool = False) -> None:
        self.unknowns = unknowns = model.unknowns
        indices, self.planes = unknowns.indices, weights.planes
        by_plane = [
            np.concatenate([own.ravel(), indices.shared_beta, rows.ravel(), indices.coherence])
            for own, rows in zip(indices.own_beta, indices.rows, strict=True)
        ]
        self.free: Index = np.concatenate([np.union1d(*by_plane), indices.pointing.ravel()])
        self.horn_size = len(self.free) - indices.pointing.size
        self.place = np.full(unknowns.size, -1)  # the inverse of `free`
        self.place[self.free] = np.arange(len(self.free))
        self.columns: Index = self.place[
            [np.concatenate([own, indices.pointing.ravel()]) for own in by_plane]
        ]

        seen = Anchors.seen(weights, model.parameters.alpha.shape[-1])
        seen_alpha = seen.alpha.max(axis=2, keepdims=True) if pooled else seen.alpha
        measured = range(2)[weights.planes]
        if weights.blocks and not (pooled or weights.is_exact):
            own = model.factors.of_planes(weights.planes), model.derivatives.of_planes(weights.planes)
            planes = fisher_by_baseline(*own, weights.blocks())
        else:
            planes = (plane_fisher(model.factors, model.derivatives, weights, k, pooled) for k in measured)
        self._gather(zip(measured, planes, strict=True), *seen_alpha.shape[1:])
        self.residual_hessian: ResidualHessian = ()
        self._scale()
        self._stiffen(model, seen)
        self._stiffen_alpha(seen_alpha)

    def _gather(self, planes: Iterable[tuple[int, PlaneFisher]], n_h: int, n_q: int) -> None:
        n_p, each = self.unknowns.indices.pointing.shape
        self.horn_rows, self.pointing = (
            np.zeros((self.horn_size, len(self.free))),
            np.zeros((n_p, each, each)),
        )
        self.alpha = np.zeros((2, n_q, 2 * n_h, 2 * n_h))
        self.coupling = np.zeros((2, n_q, 2 * n_h, self.columns.shape[1]))
        for plane, fisher in planes:
            columns = self.columns[plane]
            self.horn_rows[np.ix_(columns[: len(fisher.rest)], columns)] += fisher.rest
            self.pointing += fisher.pointing
            self.alpha[plane], self.coupling[plane] = fisher.alpha, fisher.coupling

    def _scale(self) -> None:
        """Each kind has one unit. An entry's own diagonal can vanish: the plate's do, for a linear source."""
        diagonal = np.concatenate([self.horn_rows.diagonal(), np.einsum("paa->pa", self.pointing).ravel()])
        diagonal += self.unknowns.precision[self.free]
        self.unit = np.empty(len(self.free))
        for kind in self.unknowns.fitted:
            own = self.place[self.unknowns.spans[kind.name]]
            if len(own := own[own >= 0]):
                self.unit[own] = (diagonal[own].mean() or 1.0) ** -0.5
        by_pointing = self.by_pointing(self.unit)
        self.horn_rows *= np.outer(self.unit[: self.horn_size], self.unit)
        self.pointing *= by_pointing[:, :, None] * by_pointing[:, None]
        self.coupling[self.planes] *= self.unit[self.columns[self.planes]][:, None, None]

    def _stiffen(self, model: Model, seen: Anchors) -> None:
        """A null direction is held at the horns, or if it moves none, at one pointing."""
        unknowns, size, first = self.unknowns, self.horn_size, int(seen.pointing.argmax())
        is_seen, self.prior = unknowns.anchored(seen)[self.free], unknowns.precision[self.free] * self.unit**2
        self.diagonal = np.where(is_seen | (self.prior > 0), self.prior, 1)
        null = self.free_step(null_directions(model).rest) * is_seen
        moves_horns, at_first = null[:, :size].any(axis=1), self.by_pointing(np.arange(len(self.free)))[first]
        self.null = np.zeros(null.T.shape)
        for indices, chosen in ((np.arange(size), moves_horns), (at_first, ~moves_horns)):
            if chosen.any():
                basis = np.linalg.qr(null[chosen][:, indices].T)[0]
                self.null[indices[:, None], np.flatnonzero(chosen)[: basis.shape[1]]] = basis
        self.horn_rows[:, :size] += self.null[:size] @ self.null[:size].T
        np.einsum("kk->k", self.horn_rows[:, :size])[...] += self.diagonal[:size]
        self.pointing[first] += self.null[at_first] @ self.null[at_first].T
        np.einsum("paa->pa", self.pointing)[...] += self.by_pointing(self.diagonal)

    def _stiffen_alpha(self, seen: Mask) -> None:
        """Each detector's mean phase, and any α without data."""
        n_h = seen.shape[1]
        diagonal = np.einsum("eqkk->eqk", self.alpha).reshape(2, -1, n_h, 2).mean(axis=-1)
        self.alpha_scale = np.repeat(positive(diagonal), 2, axis=-1)
        seen = np.repeat(seen.mT, 2, axis=-1)
        phase = self.alpha_scale * seen * np.tile([0, 1], n_h)
        self.alpha += phase[..., :, None] * shares(phase, -1)[..., None, :]
        np.einsum("eqkk->eqk", self.alpha)[...] += self.alpha_scale * ~seen

    def set_residual_hessian(self, residual_hessian: ResidualHessian) -> None:
        """Add `Model.residual_hessian`, in place of any earlier ones."""
        scaled = ((self.place[indices], matrix) for indices, matrix in residual_hessian)
        old, self.residual_hessian = (
            self.residual_hessian,
            tuple((at, x * np.outer(self.unit[at], self.unit[at])) for at, x in scaled),
        )
        for sign, some in ((-1, old), (1, self.residual_hessian)):
            for at, matrix in some:
                self.horn_rows[np.ix_(at, at)] += sign * matrix

    @property
    def weakest_prior(self) -> float:
        """Its stiffness, which may be all that holds a direction; 1 if there is none."""
        return float(self.prior.min(initial=1, where=self.prior > 0))

    def by_pointing(self, free: Array) -> Array:
        """The pointings' part of (..., free), as (..., pointing, k)."""
        return free[..., self.horn_size :].reshape(*free.shape[:-1], *self.pointing.shape[:2])

    # A step and a gradient scale in opposite ways between `Step.rest` and the free unknowns.

    def free_step(self, rest: Real) -> Real:
        return rest[..., self.free] / self.unit

    def free_gradient(self, rest: Real) -> Real:
        return rest[..., self.free] * self.unit

    def full_step(self, free: Real) -> Real:
        """Held unknowns get zero."""
        rest = np.zeros((*free.shape[:-1], self.unknowns.size))
        rest[..., self.free] = free * self.unit
        return rest

    def full_gradient(self, free: Real) -> Real:
        return self.full_step(free / self.unit**2)


def positive(diagonal: Real) -> Real:
    """A horn that was never measured has zeros on the diagonal; damping must still hold it."""
    return np.where(diagonal > 0, diagonal, diagonal.max())
