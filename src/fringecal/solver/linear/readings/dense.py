"""The normal equations of few readings, solved with their whole matrix."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fringecal.arrays import Real, shares
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.solver.linear.readings.free_parameters import FreeParameters, Stiffness
from fringecal.solver.linear.readings.summed import ReadingFisher, reading_columns
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step


def dense_cost(unknowns: Unknowns, weights: ReadingWeights) -> tuple[int, float]:
    """The side of the matrix, and about how many operations it takes."""
    free, (count, planes, n_q) = FreeParameters(unknowns, weights), weights.weight.shape
    side, pointings = free.is_free.size + len(free.indices), unknowns.indices.pointing.size
    width = free.is_free.shape[-1] + len(free.indices) - pointings
    blocks = planes * n_q * width**2 * (count + 20 * weights.n_p)
    ties = (side - pointings) ** 2 * (count + 20 * weights.n_p) * bool(weights.jitter)
    return side, blocks + 300.0 * planes * n_q * width * count + ties + side**3 / 3


class DenseEquations:
    """matrix: over the local numbers that are free and then the others, in units of `unit`. It is regular, as
    that of `System` is. prior: the priors' part of its diagonal.
    """

    def __init__(self, model: Model, weights: ReadingWeights, residual_hessian: ResidualHessian = ()) -> None:
        self.free = free = FreeParameters(model.unknowns, weights)
        columns, self.local_size = reading_columns(model.unknowns, weights.planes), int(free.is_free.sum())
        fisher = ReadingFisher(model, weights, columns).matrix(np.r_[columns.own[free.is_free], free.indices])
        local_prior = free.priors(model.unknowns).local
        own: Real = np.zeros_like(local_prior)
        own[free.is_free] = fisher.diagonal()[: self.local_size]
        own[..., :-2] = np.repeat(own[..., :-2:2] + own[..., 1:-2:2], 2, axis=-1) / 2
        own = (own + local_prior).clip(1e-100)
        others = free.units(fisher.diagonal()[self.local_size :])
        self.unit = np.r_[own[free.is_free] ** -0.5, others]
        fisher *= self.unit
        fisher *= self.unit[:, None]

        stiffness = Stiffness(free, others, model, residual_hessian)
        stiffness.add_to(fisher[self.local_size :, self.local_size :])
        self.prior = np.r_[(local_prior / own)[free.is_free], stiffness.prior]
        np.einsum("kk->k", fisher)[: self.local_size] += self.prior[: self.local_size]
        phase = free.is_free * own * np.r_[np.tile([0, 1], own.shape[-1] // 2 - 1), 0, 0]
        for at, direction, kept in zip(
            self.blocks,
            np.sqrt(shares(phase, -1)).reshape(-1, own.shape[-1]),
            free.is_free.reshape(-1, own.shape[-1]),
            strict=True,
        ):
            fisher[at, at] += np.outer(direction[kept], direction[kept])
        self.matrix = fisher
        self._factor: tuple[float, tuple[Real, bool]] | None = None

    @property
    def blocks(self) -> list[slice]:
        """Each plane's and detector's part of the matrix."""
        sizes = self.free.is_free.sum(axis=-1).ravel()
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def vector(self, gradient: Step) -> Real:
        local, others = self.free.split(gradient)
        return np.r_[local[self.free.is_free], others] * self.unit

    def step(self, vector: Real) -> Step:
        """Takes a batch."""
        vector, local = vector * self.unit, np.zeros((*vector.shape[:-1], *self.free.is_free.shape))
        local[..., self.free.is_free] = vector[..., : self.local_size]
        return self.free.joined(local, vector[..., self.local_size :])

    def solve(self, gradient: Step, damping: float) -> Step:
        if self._factor is None or self._factor[0] != damping:
            damped = self.matrix.copy().T
            np.einsum("kk->k", damped)[...] += damping
            self._factor = damping, cho_factor(damped, overwrite_a=True, check_finite=False)
        return self.step(cho_solve(self._factor[1], self.vector(gradient), check_finite=False))
