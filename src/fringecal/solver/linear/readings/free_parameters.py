"""The numbers that a fit to readings changes, as plain vectors."""

from typing import NamedTuple

import numpy as np

from fringecal.arrays import Index, Mask, Real, as_complex, as_real
from fringecal.kernels.reading_rows import local_size
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import null_directions
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step

_OF_A_DETECTOR = ("compression", "detector_offset")


class Vector(NamedTuple):
    """A step or a gradient, as `FreeParameters` holds it."""

    local: Real
    others: Real

    def dot(self, other: "Vector") -> float:
        return float(np.vdot(self.local, other.local) + self.others @ other.others)

    def plus(self, other: "Vector", times: float = 1.0) -> "Vector":
        return Vector(self.local + times * other.local, self.others + times * other.others)


class FreeParameters:
    """`local` numbers are (plane, detector, `local_size`), for the planes that are read; `is_free` marks
    those that change. `indices` are those in `Step.rest` of all other fitted numbers that have data.
    """

    def __init__(self, unknowns: Unknowns, weights: ReadingWeights) -> None:
        self.unknowns, self.planes, (_, n_h, n_q) = unknowns, weights.planes, unknowns.nominal["alpha"].shape
        self.seen = Anchors.seen(weights, n_q)
        others = (unknowns.widths > 0) & unknowns.anchored(self.seen)
        self.unseen: Mask = (unknowns.widths > 0) & ~others
        self.is_free: Mask = np.zeros((len(range(2)[self.planes]), n_q, local_size(n_h)), bool)
        self.is_free[..., :-2] = np.repeat(self.seen.alpha[self.planes].mT, 2, axis=-1)
        self._detectors: dict[int, Index] = {}
        for column, name in enumerate(_OF_A_DETECTOR, -2):
            if span := unknowns.spans.get(name):
                self._detectors[column] = own = np.arange(span.start, span.stop).reshape(2, n_q)[self.planes]
                self.is_free[..., column], others[span] = others[own], False
        self.indices: Index = np.flatnonzero(others)

    def split(self, step: Step) -> Vector:
        local = np.zeros(self.is_free.shape)
        local[..., :-2] = as_real(step.alpha[self.planes].mT)
        for column, indices in self._detectors.items():
            local[..., column] = step.rest[indices]
        return Vector(local * self.is_free, step.rest[self.indices])

    def joined(self, local: Real, others: Real) -> Step:
        """The inverse of `split`. Takes a batch."""
        batch, (_, n_q, size) = others.shape[:-1], self.is_free.shape
        step = Step(
            np.zeros((*batch, 2, size // 2 - 1, n_q), complex), np.zeros((*batch, self.unknowns.size))
        )
        step.alpha[..., self.planes, :, :], step.rest[..., self.indices] = (
            as_complex(local[..., :-2]).mT,
            others,
        )
        for column, indices in self._detectors.items():
            step.rest[..., indices] = local[..., column]
        return step

    def priors(self, unknowns: Unknowns) -> Vector:
        """The precisions of these unknowns, or of the same with other widths."""
        return self.split(Step(np.zeros(unknowns.nominal["alpha"].shape, complex), unknowns.precision))

    def units(self, diagonal: Real) -> Real:
        """One for each kind, as in `System`, from the Fisher matrix's diagonal over `indices`."""
        unit, diagonal = np.empty(len(self.indices)), diagonal + self.unknowns.precision[self.indices]
        for span in self.unknowns.spans.values():
            if (own := (self.indices >= span.start) & (self.indices < span.stop)).any():
                unit[own] = max(diagonal[own].mean(), 1e-100) ** -0.5
        return unit


class Stiffness:
    """All but the data's part of the matrix over `FreeParameters.indices`, in units: the priors, the
    residual Hessian, and a stiffness along the null directions.
    """

    def __init__(
        self, free: FreeParameters, unit: Real, model: Model, residual_hessian: ResidualHessian = ()
    ) -> None:
        self.prior = model.unknowns.precision[free.indices] * unit**2
        self._null = np.linalg.qr((null_directions(model).rest[:, free.indices] / unit).T)[0]
        found = ((np.searchsorted(free.indices, indices), matrix) for indices, matrix in residual_hessian)
        self._residual_hessian = [(at, matrix * np.outer(unit[at], unit[at])) for at, matrix in found]

    def add_to(self, matrix: Real) -> None:
        if self._null.size:
            matrix += self._null @ self._null.T
        np.einsum("kk->k", matrix)[...] += self.prior
        for at, set_residual_hessian in self._residual_hessian:
            matrix[np.ix_(at, at)] += set_residual_hessian

    def __call__(self, step: Real) -> Real:
        image = self.prior * step + self._null @ (step @ self._null)
        for at, set_residual_hessian in self._residual_hessian:
            image[at] += set_residual_hessian @ step[at]
        return image
