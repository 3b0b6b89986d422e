"""What a campaign's data alone say of the unknowns: their Fisher matrix, for any time on each setting."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Index, Mask, Real, blocks
from fringecal.data.readings.stored import response_of
from fringecal.instrument.combining import SmearingModes
from fringecal.kernels.disk_backed import DiskBackedArray
from fringecal.kernels.reading_weights import ReadingWeights, left_by_fit
from fringecal.kernels.weights import Weights
from fringecal.simulation.recording import Recording
from fringecal.solver.linear.direct import Elimination
from fringecal.solver.linear.readings.free_parameters import FreeParameters
from fringecal.solver.linear.readings.summed import ReadingFisher, reading_columns
from fringecal.solver.linear.system import System
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.model import Model


class Fisher(NamedTuple):
    """jitter: (reading, number), the pull on the fit from a 1σ change of each reading's source power."""

    matrix: Real
    jitter: Real | None = None


class Information(ABC):
    """The matrix runs over `local` numbers of α, and then over the `indices` of `Step.rest`.

    diagonal: its typical entry for each number at t = 1 s, before anything is eliminated.
    whitener: (plane × detector, 2 n_h, 2 n_h), whose rows are one detector's own scatter of α at t = 1 s.
    is_loose: whether the data leave some α free even with all else held.
    """

    local: int
    indices: Index
    diagonal: Real
    whitener: Real
    is_loose: bool
    seen: Anchors
    data_count: int
    jitter: float = 0.0

    @abstractmethod
    def at(self, t: float) -> Fisher:
        """For t seconds on each baseline at each pointing, or on each reading."""

    @abstractmethod
    def rows(self, alpha: Real, rest: Real) -> tuple[Real, float]:
        """Rows over the matrix's numbers, and the variance at t = 1 s of what they leave out."""

    def whitened(self, alpha: Real) -> Real:
        """Rows over α, as (detector, 2 n_h, row), by independent numbers of unit variance."""
        return self.whitener @ alpha.T.reshape(*self.whitener.shape[:2], -1)


class OfFringes(Information):
    """α is eliminated. weights: for t = 1 s."""

    def __init__(self, model: Model, weights: Weights) -> None:
        system, planes = System(model, weights), weights.planes
        elimination = Elimination(system, 0.0)
        self.seen = Anchors.seen(weights, model.parameters.alpha.shape[-1])
        kept: Mask = model.unknowns.anchored(self.seen)[system.free]
        self.local, self.indices, self.diagonal = 0, system.free[kept], system.unit[kept] ** -2
        self._matrix = (elimination.schur / np.outer(system.unit, system.unit))[np.ix_(kept, kept)]
        whitener, self.is_loose = elimination.whitener[planes], bool(elimination.free_alpha.any())
        self.whitener = whitener.reshape(-1, *whitener.shape[2:])
        coupling = np.zeros((*whitener.shape[:3], len(kept)))
        for own, columns, part in zip(
            coupling, system.columns[planes], whitener @ system.coupling[planes], strict=True
        ):
            own[..., columns] = part / system.unit[columns]
        self._coupling = coupling.reshape(-1, len(kept))[:, kept]
        self.data_count = weights.visits * len(weights.channel) * len(self.whitener)

    def at(self, t: float) -> Fisher:
        return Fisher(t * self._matrix)

    def rows(self, alpha: Real, rest: Real) -> tuple[Real, float]:
        own = self.whitened(alpha).reshape(len(self._coupling), -1)
        return rest[:, self.indices] - own.T @ self._coupling, float(np.sum(own**2))


class OfReadings(Information):
    """Each reading's source power ties the detectors together, so α stays in the matrix.

    How much of a reading that power takes up depends on the time, so it is eliminated only for a given one.
    recording: of the model, for t = 1 s. weight: how many detectors each stands for.
    """

    def __init__(self, model: Model, recording: Recording, weight: float, jitter: float) -> None:
        weights = _weights(model, recording, weight)
        free, (_, n_h, _) = FreeParameters(model.unknowns, weights), model.parameters.alpha.shape
        self.seen, self.jitter, self.data_count = free.seen, jitter, weights.data_count()
        self.indices = np.flatnonzero((model.unknowns.widths > 0) & ~free.unseen)
        columns, self.local = reading_columns(model.unknowns, weights.planes), 2 * n_h * weights.totals.size
        summed = ReadingFisher(model, weights, columns, keeps_ties=True)
        numbers = np.r_[columns.own[..., :-2].ravel(), self.indices]
        self._matrix, self._ties, self._levers = summed.matrix(numbers), summed.ties(numbers), summed.levers

        diagonal = self._matrix.diagonal().copy()
        for span in model.unknowns.spans.values():
            kind = self.local + np.flatnonzero((self.indices >= span.start) & (self.indices < span.stop))
            diagonal[kind] = diagonal[kind].sum() / max(len(kind), 1)
        phase, whiteners, self.is_loose = np.tile([0.0, n_h**-0.5], n_h), [], False
        for own in blocks(self.local, 1, 2 * n_h):
            diagonal[own] = diagonal[own].mean()
            self._matrix[own, own] += diagonal[own.start] * np.outer(phase, phase)  # which changes no power
            values, vectors = np.linalg.eigh(self._matrix[own, own])
            self.is_loose |= bool(values[0] <= 1e-13 * values[-1])
            whiteners.append((vectors / np.sqrt(values.clip(1e-13 * values[-1] + 1e-300))).T)
        self.diagonal, self.whitener = diagonal, np.array(whiteners)

    def at(self, t: float) -> Fisher:
        if not self.jitter:
            return Fisher(t * self._matrix)
        known = (t * self._levers + self.jitter**-2)[:, None]
        ties = self._ties * (t / np.sqrt(known))
        return Fisher(t * self._matrix - ties.T @ ties, ties / (self.jitter * np.sqrt(known)))

    def rows(self, alpha: Real, rest: Real) -> tuple[Real, float]:
        return np.hstack([alpha, rest[:, self.indices]]), 0.0


def _weights(model: Model, recording: Recording, weight: float) -> ReadingWeights:
    planes, patterns = recording.physics.instrument.read_planes, recording.patterns
    blank = recording.blank()
    assert blank.sigma is not None
    inverse = weight / np.broadcast_to(blank.sigma[:], blank.power.shape)[:, planes].swapaxes(0, 1) ** 2
    weights = ReadingWeights(
        patterns=patterns,
        weight=DiskBackedArray.of(inverse),
        planes=planes,
        jitter=0.0,
        brightest=np.ones(inverse.shape[::2]),
        smearing=SmearingModes.of(model.setup, model.parameters, planes, left_by_fit(patterns)),
        n_p=len(model.setup.pointing_direction),
        is_signed=True,  # which keeps both modes of the polarisation, at any size
        signal=0.0,
    )
    brightest = np.max(
        [abs(block.power).max(axis=1) for block in response_of(model, weights).blocks()], axis=0
    )
    return replace(weights, brightest=brightest)
