"""The source's power in each reading, as the preconditioner of many readings treats it."""

import threading
from itertools import pairwise

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve

from fringecal.arrays import Index, Real, ratio
from fringecal.instrument.combining import at_pointings
from fringecal.kernels.response import Response
from fringecal.kernels.threads import one_blas_thread
from fringecal.unknowns.model import Model

_MOST_NUMBERS, _LARGEST_BLOCK = 20_000_000, 1024
_RIDGE = 1e-4  # covers the rounding of what the detectors take


class SourcePowers:
    """information: (reading,), what the data and the prior say of each, with all else held.

    patterns: (reading, ·), with the precision matrix `prior`. They hold those that can stand in for another
    unknown: a factor for each pointing, and what a change of the plate or the source does to each channel.
    Those are solved for with the other unknowns. All others meet only the α of the few detectors that are
    bright, and so only other readings at their own pointing.
    """

    def __init__(self, model: Model, response: Response) -> None:
        weights, self.jitter = response.weights, response.weights.jitter
        own = np.zeros(len(weights.patterns))
        for run, _, _, power in response.blocks():
            own[run] = (weights.weight[run] * ((1 - 2 * response.compression * power) * power) ** 2).sum(
                axis=(0, 2)
            )
        self.information = own + (self.jitter**-2 if self.jitter else np.inf)
        self.patterns = _patterns(model, response, own / self.information)
        gram = (self.patterns.T @ self.patterns).toarray()  # they overlap, so it may be singular
        self.prior = (gram + _RIDGE * np.eye(len(gram))) / (self.jitter or 1) ** 2
        self.shares = own / own.sum()

        largest, self._ends = int(np.clip(_MOST_NUMBERS // len(own), 1, _LARGEST_BLOCK)), [0]
        for _, readings in weights.patterns.by_pointing() if self.jitter and largest > 16 else ():
            if readings.stop - self._ends[-1] > largest // 4:
                count = -(-(readings.stop - self._ends[-1]) // largest)
                self._ends += (
                    np.linspace(self._ends[-1], readings.stop, count + 1).round().astype(int)[1:].tolist()
                )
        self._blocks = [np.diag(self.information[a:b] * (1 + _RIDGE)) for a, b in pairwise(self._ends)]
        self._lock = threading.Lock()
        self._factors: list[tuple[Real, bool]] = []

    def take(self, readings: Index, rows: Real) -> None:
        """Take out what a detector's own numbers can mimic; see `Sketch.bright`."""
        block = np.searchsorted(self._ends, readings, "right") - 1
        for number in np.unique(block[block < len(self._blocks)]):
            at, own = readings[block == number] - self._ends[number], rows[block == number]
            padded = np.zeros((np.ptp(at) + 1, own.shape[1]), own.dtype)
            padded[at - at[0]] = own
            taken = padded @ padded.T
            with self._lock:
                self._blocks[number][at[0] : at[-1] + 1, at[0] : at[-1] + 1] -= taken

    @one_blas_thread()
    def factorise(self) -> None:
        while self._blocks:
            block, start = self._blocks.pop(0), self._ends[len(self._factors)]
            try:
                self._factors.append(cho_factor(block, check_finite=False))
            except np.linalg.LinAlgError:
                self._factors.append((np.diag(np.sqrt(self.information[start : start + len(block)])), False))

    @one_blas_thread()
    def solve(self, gradient: Real) -> Real:
        step = gradient / self.information
        for (start, stop), factor in zip(pairwise(self._ends), self._factors, strict=True):
            step[start:stop] = cho_solve(factor, gradient[start:stop], check_finite=False)
        return step

    @one_blas_thread()
    def variance(self, readings: Index, slopes: Real) -> Real:
        """Of each of some sums over these readings' powers. slopes: (reading, sum)."""
        block = np.searchsorted(self._ends, readings, "right") - 1
        alone = block == len(self._factors)
        variance = np.sum(slopes[alone] ** 2 / self.information[readings[alone], None], axis=0)
        for number in np.unique(block[~alone]):
            factor, own = self._factors[number], block == number
            padded = np.zeros((len(factor[0]), slopes.shape[1]))
            padded[readings[own] - self._ends[number]] = slopes[own]
            variance += np.sum(padded * cho_solve(factor, padded, check_finite=False), axis=0)
        return variance


def _patterns(model: Model, response: Response, share: Real) -> "scipy.sparse.csr_array":
    """share: (reading,), how much of a common change of a reading's powers its source power takes up."""
    weights, count = response.weights, len(share)
    if not weights.jitter:
        return scipy.sparse.csr_array((count, 0))
    pointing, channel = weights.patterns.pointing, weights.patterns.channel
    norm = np.sqrt(np.bincount(pointing, share**2))
    by_pointings = scipy.sparse.csr_array((ratio(share, norm[pointing]), (np.arange(count), pointing)))[
        :, np.flatnonzero(norm)
    ]

    planes, setup = np.arange(2)[weights.planes], model.setup
    power = at_pointings(setup, model.derivatives.coherence)[..., planes, planes].real[pointing, channel]
    roll = np.ones((count, 1)) if setup.roll is None else setup.roll.T[pointing]
    relative = (
        ratio(power * share[:, None], (power**2).sum(axis=1, keepdims=True))[..., None] * roll[:, None]
    ).reshape(count, -1)
    parts = [by_pointings]
    for readings in (np.flatnonzero(channel == one) for one in np.unique(channel)):
        vectors, values, _ = np.linalg.svd(relative[readings], full_matrices=False)
        rows, columns = np.indices((own := vectors[:, values > 1e-6 * values[0]]).shape)
        parts.append(
            scipy.sparse.csr_array(
                (own.ravel(), (readings[rows.ravel()], columns.ravel())), (count, own.shape[1])
            )
        )
    return scipy.sparse.csr_array(scipy.sparse.hstack(parts))
