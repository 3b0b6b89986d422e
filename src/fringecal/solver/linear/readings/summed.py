"""The Fisher matrix of readings as a whole, summed from the rows of their Jacobian. For small problems.

A *place* names a real number: those of `Step.rest` come first, then those of α by plane and detector.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Index, Real, blocks
from fringecal.data.readings.stored import response_of
from fringecal.instrument.combining import at_pointings
from fringecal.kernels.reading_rows import reading_rows
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_FEWEST_SLOPES, _MOST_SLOPES = 2**22, 2**25  # that are gathered for one product


class Columns(NamedTuple):
    """The place of each column of `reading_rows`, in their order; −1 for a number that is held.

    own: (plane that is read, detector, ·), of α, κ and the offset. shared: (plane that is read, ·).
    pointing: (pointing, ·).
    """

    own: Index
    shared: Index
    pointing: Index


def indices_of(unknowns: Unknowns, name: str, *shape: int) -> Index:
    return np.r_[unknowns.spans[name]].reshape(shape) if name in unknowns.spans else np.full(shape, -1)


def reading_columns(unknowns: Unknowns, planes: slice, of_alpha: int | None = None) -> Columns:
    """of_alpha: how many numbers a detector's α has, if not two for each horn."""
    (_, n_h, n_q), indices = unknowns.nominal["alpha"].shape, unknowns.indices
    alpha = unknowns.size + np.arange(2 * n_q * (of_alpha or 2 * n_h)).reshape(2, n_q, -1)
    others = (indices_of(unknowns, name, 2, n_q, 1) for name in ("compression", "detector_offset"))
    leaks = indices_of(unknowns, "switch_leak", 2 * n_h)
    shared = [
        np.r_[own.ravel(), indices.shared_beta, rows.ravel(), indices.coherence, leaks]
        for own, rows in zip(indices.own_beta, indices.rows, strict=True)
    ]
    return Columns(
        np.concatenate([alpha, *others], axis=-1)[planes], np.array(shared)[planes], indices.pointing
    )


class ReadingFisher:
    """JᵀWJ, with each reading's source power eliminated under the prior `weights.jitter`.

    changed: takes the slopes of `reading_rows` to those of other `columns`.
    keeps_ties: whether to hold the source steady instead, and keep what its elimination would need.
    levers: (reading,), the entry of each reading's own source power.
    """

    def __init__(
        self,
        model: Model,
        weights: ReadingWeights,
        columns: Columns,
        changed: Callable[[Real], Real] = np.asarray,
        keeps_ties: bool = False,
    ) -> None:
        # The sums run over the detectors' own numbers, the shared ones, the pointings', and one that is zero.
        shared, count = np.unique(columns.shared), len(weights.patterns)
        self._places = np.r_[columns.own.ravel(), shared, columns.pointing.ravel()]
        self._own, self._fixed = columns.own.shape[-1], columns.own.size + len(shared)
        self._shared = columns.own.size + np.searchsorted(shared, columns.shared)
        self._width, side = self._own + columns.shared.shape[1], len(self._places) + 1
        self._matrix, self._jitter = np.zeros((side, side)), 0.0 if keeps_ties else weights.jitter
        self._ties, self.levers = np.zeros((side, count)) if keeps_ties else None, np.zeros(count)
        self._by_own = np.zeros((*columns.own.shape, self._width))
        self._by_shared = np.zeros((*columns.shared.shape, columns.shared.shape[1]))
        self._held: list[Real] = []
        self._taken: list[Real] = []

        response, by = response_of(model, weights), model.derivatives.of_planes(weights.planes)
        coherence, each = at_pointings(response.setup, by.shared_coherence), columns.pointing.shape[1]
        slopes = columns.own[..., 0].size * (2 * response.optics.alpha.shape[1] + columns.shared.shape[1])
        budget = min(max(self._fixed**2 // 4, _FEWEST_SLOPES), _MOST_SLOPES)
        for pointing, readings in weights.patterns.by_pointing():
            at = slice(self._fixed + each * pointing, self._fixed + each * (pointing + 1))
            for part in blocks(readings.stop - readings.start, slopes, budget):
                run = slice(readings.start + part.start, readings.start + part.stop)
                rows, lever = reading_rows(response, by, coherence[:, pointing], run)
                self._add(changed(rows), lever, run, at)
                # Few readings at each pointing would make thin products, so they are gathered first.
                if sum(one.size for one in self._held) > budget / 2:
                    self._add_gathered()
        self._add_gathered()
        self._lay_out()

    def _spread(self, values: Real) -> Real:
        """From (plane, detector, column, n) to the numbers that no pointing owns, (·, n)."""
        result, own = np.zeros((self._fixed, values.shape[-1])), values[:, :, : self._own]
        result[: own[..., 0].size] = own.reshape(-1, values.shape[-1])
        for at, some in zip(self._shared, values[:, :, self._own : self._width].sum(axis=1), strict=True):
            result[at] += some
        return result

    def _add(self, rows: Real, lever: Real, run: slice, at: slice) -> None:
        """at: the numbers of these readings' pointing, whose part is summed at once."""
        self._held.append(rows[:, :, : self._width])
        self.levers[run], fixed = (lever**2).sum(axis=(0, 1)), slice(self._fixed)
        if at.stop > at.start:
            product = rows @ rows[:, :, self._width :].mT
            self._matrix[at, fixed] += self._spread(product).T
            self._matrix[at, at] += product[:, :, self._width :].sum(axis=(0, 1))
        if self._jitter:
            lever = lever / np.sqrt(self.levers[run] + self._jitter**-2)
        elif self._ties is None:
            return
        rows = rows * lever[:, :, None]
        first, last = self._spread(rows), rows[:, :, self._width :].sum(axis=(0, 1))
        if self._ties is not None:
            self._ties[fixed, run], self._ties[at, run] = first, last
            return
        self._taken.append(first)
        self._matrix[at, fixed] -= last @ first.T
        self._matrix[at, at] -= last @ last.T

    def _add_gathered(self) -> None:
        if self._held:
            (planes, n_q, *_), count = self._by_own.shape, sum(one.shape[-1] for one in self._held)
            rows = np.empty((planes, self._width, n_q, count))
            np.concatenate(self._held, axis=-1, out=rows.swapaxes(1, 2))
            self._held.clear()
            own, shared = rows[:, : self._own].swapaxes(1, 2), rows[:, self._own :]
            self._by_own[..., : self._own] += own @ own.mT
            self._by_own[..., self._own :] += own @ shared.swapaxes(1, 2).mT
            for total, some in zip(self._by_shared, shared, strict=True):
                total += (flat := some.reshape(len(some), -1)) @ flat.T
        if self._taken:
            first = np.concatenate(self._taken, axis=-1)
            self._matrix[: self._fixed, : self._fixed] -= first @ first.T
            self._taken.clear()

    def _lay_out(self) -> None:
        matrix, (_, n_q, size, _) = self._matrix, self._by_own.shape
        matrix[: self._fixed, self._fixed :] = matrix[self._fixed :, : self._fixed].T
        for plane, shared in enumerate(self._shared):
            matrix[np.ix_(shared, shared)] += self._by_shared[plane]
            for number, block in enumerate(self._by_own[plane], plane * n_q):
                own = slice(number * size, (number + 1) * size)
                matrix[own, own] += block[:, :size]
                matrix[own, shared] += block[:, size:]
                matrix[shared, own] += block[:, size:].T
        del self._by_own, self._by_shared

    def _found(self, indices: Index) -> Index:
        """A number that no reading depends on gets the last row, which is zero."""
        numbers = np.full(max(self._places.max(), indices.max()) + 2, len(self._places))
        numbers[self._places] = np.arange(len(self._places))
        return numbers[indices]

    def matrix(self, indices: Index) -> Real:
        found = self._found(indices)
        return self._matrix[np.ix_(found, found)]

    def ties(self, indices: Index) -> Real:
        """(reading, place): the rows of the readings' source powers."""
        assert self._ties is not None
        return self._ties[self._found(indices)].T
