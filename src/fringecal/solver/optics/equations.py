"""The normal equations of a fit of the optics, and the covariance that they give."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fringecal.arrays import Array, Mask, Real, as_complex
from fringecal.errors import InputError
from fringecal.instrument.optics import ideal_alpha_slope
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.kernels.weights import Weights
from fringecal.solver.optics.fisher import tied_fisher
from fringecal.solver.uncertainty.exact import inverse_modes
from fringecal.solver.uncertainty.modes import FromModes
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import Parts
from fringecal.unknowns.kinds.baseline_power import BaselinePower
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step

_MOST_SIDE = 10_000
_HELD = 100.0  # the stiffness that keeps a convention


class TiedEquations:
    """matrix: over the numbers of `tied_fisher` that are `kept`, in units of `unit`. prior: the priors' part
    of its diagonal. conventions: how many directions a convention holds.
    """

    def __init__(
        self, model: Model, weights: Weights | ReadingWeights, residual_hessian: ResidualHessian = ()
    ) -> None:
        unknowns, self._shape = model.unknowns, model.parameters.alpha.shape
        seen = Anchors.seen(weights, self._shape[-1])
        self.kept: Mask = np.append((unknowns.widths > 0) & unknowns.anchored(seen), seen.alpha.any(axis=1))
        if (side := int(self.kept.sum())) > _MOST_SIDE:
            raise InputError(
                f"a fit of the optics would have {side:,} unknowns, above the limit of {_MOST_SIDE:,}; use "
                "fewer data, or solve in full, which gives the focal length too"
            )
        self.matrix, place = tied_fisher(model, weights, self.kept), np.cumsum(self.kept) - 1
        precision = np.pad(unknowns.precision, (0, len(self.kept) - unknowns.size))[self.kept]
        for at, set_residual_hessian in residual_hessian:
            self.matrix[np.ix_(place[at], place[at])] += set_residual_hessian
        diagonal = np.einsum("kk->k", self.matrix)
        diagonal += precision

        # A kind has one unit, as an entry's own diagonal can vanish. Detectors may differ by any factor.
        size = diagonal.copy()
        for name, span in unknowns.spans.items():
            if len(own := place[span][self.kept[span]]) and "detector" not in unknowns.by_name[name].dims:
                size[own] = size[own].mean()
        self.unit = np.where(size > 0, size, 1) ** -0.5
        self.matrix *= self.unit
        self.matrix *= self.unit[:, None]
        self.prior, self.conventions = precision * self.unit**2, 0
        if isinstance(kind := unknowns.by_name.get("baseline_power"), BaselinePower):
            numbers = place[unknowns.spans[kind.name]]
            for group in np.unique(kind.sharing):
                if len(own := numbers[(kind.sharing == group) & (diagonal[numbers] > 0)]):
                    self.matrix[np.ix_(own, own)] += _HELD / len(own)
                    self.conventions += 1

    def vector(self, gradient: Step) -> Real:
        by_gain = np.broadcast_to(gradient.alpha.real, self._shape).sum(axis=1)
        return np.append(gradient.rest, by_gain)[self.kept] * self.unit

    def step(self, vector: Real) -> Step:
        """Takes a batch. α has one horn, which stands for all."""
        batch, n_q = vector.shape[:-1], self._shape[-1]
        whole = np.zeros((*batch, len(self.kept)))
        whole[..., self.kept] = vector * self.unit
        return Step(whole[..., -2 * n_q :].reshape(*batch, 2, 1, n_q) + 0j, whole[..., : -2 * n_q])

    def for_all_horns(self, step: Step) -> Step:
        return Step(np.broadcast_to(step.alpha, (*step.rest.shape[:-1], *self._shape)), step.rest)

    def solve(self, gradient: Step, damping: float) -> Step:
        factor = cho_factor(self.matrix + damping * np.eye(len(self.matrix)), check_finite=False)
        return self.for_all_horns(self.step(cho_solve(factor, self.vector(gradient), check_finite=False)))


class TiedCovariance(FromModes):
    """The exact covariance. A step holds only the gains of α, whose phases follow from the other kinds.

    gain_sigma: (plane, detector), of ln |α|.
    """

    def __init__(self, model: Model, weights: Weights | ReadingWeights) -> None:
        self._model, self._equations = model, TiedEquations(model, weights)
        self._rows, self._is_free = inverse_modes(self._equations.matrix, self._equations.prior)
        self.extra_degeneracies = int(self._is_free.sum()) + self._equations.conventions
        unknowns, (_, n_h, n_q) = model.unknowns, model.parameters.alpha.shape
        self.loose_detectors, self.loose_ports = np.zeros((2, n_q), bool), np.zeros((2, n_h), bool)
        self.loose_horns, self.sigma_samples = np.zeros(n_h, bool), []

        # What has no data keeps the width of its prior.
        sigma = np.append(unknowns.widths, np.full(2 * n_q, np.inf))
        self._unseen = np.nan_to_num(np.where(self._equations.kept, 0, sigma)[: unknowns.size], posinf=0)
        bound, free = ((self._rows[some] ** 2).sum(axis=0) for some in (~self._is_free, self._is_free))
        sigma[self._equations.kept] = np.where(free > bound, np.inf, np.sqrt(bound) * self._equations.unit)
        self._rest_sigma, self.gain_sigma = sigma[: unknowns.size], sigma[unknowns.size :].reshape(2, n_q)

    def _steps(self, rows: Real) -> Step:
        return self._equations.for_all_horns(self._equations.step(rows))

    def sigma(self) -> dict[str, Array]:
        model, unknowns = self._model, self._model.unknowns
        modes = self._equations.step(self._rows[~self._is_free])
        unseen = Step(modes.alpha, self._unseen)
        scale, position = (unknowns.view(modes, name) for name in ("focal_length", "horn_position"))
        by_scale = unknowns.by_name["focal_length"].slope(model)
        by_position = ideal_alpha_slope(model.setup.instrument)[0].imag
        of_phase = (
            scale @ scale * by_scale**2
            + 2 * by_scale * (np.tensordot(scale, position, 1) @ by_position.T)
            + np.einsum(
                "iab,qa,qb->iq", np.einsum("mia,mib->iab", position, position), by_position, by_position
            )
            + unknowns.view(unseen, "horn_position") ** 2 @ by_position.T**2
        )
        alpha, sigmas = model.parameters.alpha, model.sigmas(modes.alpha, self._rest_sigma)
        is_known = np.isfinite(self.gain_sigma + sigmas["focal_length"] + sigmas["horn_position"].max())
        of_gain, parts = (
            np.where(is_known, self.gain_sigma, 0)[:, None] ** 2,
            np.stack([alpha.real, alpha.imag], -1) ** 2,
        )
        variance = parts * of_gain[..., None] + parts[..., ::-1] * abs(of_phase)[..., None]
        return sigmas | {
            "alpha": as_complex(np.where(is_known[:, None, :, None], variance**0.5, np.inf))[..., 0]
        }

    def deviation(self, gradient: Parts) -> float:
        step = self._model.through_optics(self._model.unknowns.step(gradient))
        return self._deviation(self._equations.vector(step), float(np.sum((step.rest * self._unseen) ** 2)))

    def draws(self, rng: np.random.Generator, count: int, free: bool = False) -> Step:
        steps = self._steps(self._drawn(rng, count, free))
        return Step(
            steps.alpha, steps.rest + self._unseen * rng.standard_normal(steps.rest.shape) * (not free)
        )

    def _reduced(self, gradient: Real) -> Real:
        return self._equations.vector(Step(np.zeros(1, complex), gradient))

    def response(self, gradient: Real) -> Step:
        step = super().response(gradient)
        return Step(step.alpha, step.rest + self._unseen**2 * gradient)
