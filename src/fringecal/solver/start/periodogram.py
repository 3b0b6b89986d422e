"""From which direction each detector sees the source, by how its power changes as single horns close.

Closing horn i changes a power by about −2 Re(F* a_i), where a_i is that horn's field and F that of all. Over
the horns that is a plane wave, whose direction is the sum of the detector's and the source's. Neither the
gain nor F need be known, so it shows an offset of either from nominal. A mirror image of the peak moves with
both, and so averages away over the detectors of a pointing, and over the pointings of a detector.
"""

import math

import numpy as np

from fringecal.arrays import Complex, Index, Real, blocks, ratio
from fringecal.data.readings.stored import ReadingData
from fringecal.instrument.combining import at_pointings
from fringecal.instrument.layouts import disc_grid
from fringecal.unknowns.model import Model

_MOST_GRID_STEPS = 60  # on each side
_ENOUGH = 24  # detectors for a pointing, or pointings for a detector
_MOST_READINGS = 4000  # of one pointing
_SIGNIFICANT = 5.0  # standard deviations of a sum of noise
_AS_GOOD = 0.75  # of the highest peak
_PEAKS = 4


class Periodogram:
    """offsets: (n, 2), the grid that is searched, nearest first."""

    def __init__(self, data: ReadingData, model: Model, radius: float) -> None:
        instrument, self._planes = data.setup.instrument, data.weights.planes
        self.fringe = 2 * math.pi / (instrument.wavenumber * np.ptp(instrument.horn_position, axis=0).max())
        spacing = min(max(self.fringe / 4, radius / _MOST_GRID_STEPS), radius)
        grid = disc_grid(radius + spacing / 2, spacing)
        self.offsets = grid[np.argsort(np.linalg.norm(grid, axis=1), kind="stable")]
        self._waves = np.exp(1j * instrument.wavenumber * instrument.horn_position @ self.offsets.T).astype(
            "c8"
        )
        self.pointings, self._changes = _changes(data, model)

    def _scores(self, model: Model, pointings: Index, detectors: Index, axes: tuple[int, ...]) -> Real:
        """In standard deviations of noise, summed over some axes of (plane, pointing, detector)."""
        alpha, beta = (
            np.exp(1j * np.angle(field[self._planes])).mT.astype("c8")
            for field in (model.value("alpha"), model.reception.beta)
        )
        changes = self._changes[:, pointings][:, :, detectors]
        waves: Complex = changes * alpha[:, None, detectors] * beta[:, self.pointings[pointings], None]
        both = (waves.reshape(-1, waves.shape[-1]) @ self._waves).view("f4")
        both *= both
        power = (
            both.reshape(*waves.shape[:3], -1).sum(axis=axes).reshape(-1, len(self.offsets), 2).sum(axis=-1)
        )
        count = changes.any(axis=-1).sum(axis=axes).reshape(-1, 1)
        return ratio(power - count, np.sqrt(count))

    def _peaks(self, scores: Real, count: int) -> Real:
        """The separate peaks that are as good as the highest, nearest first, and zero if there is none that is
        significant or if no offset will do: (n, count, 2).
        """
        scores, rows = scores.copy(), np.arange(len(scores))
        best, found, heights = scores.max(axis=1), [], []
        stays = (best < _SIGNIFICANT) | (scores[:, 0] > _AS_GOOD * best)
        for _ in range(_PEAKS):
            found.append(at := scores.argmax(axis=1))
            heights.append(scores[rows, at])
            scores[((self.offsets - self.offsets[at, None]) ** 2).sum(axis=-1) < self.fringe**2] = -np.inf
        places = np.sort(np.where(np.array(heights) >= _AS_GOOD * best, found, found[0]), axis=0).T
        places[stays, 0] = 0
        places[best < _SIGNIFICANT] = 0
        return self.offsets[places[:, :count]]

    def tilts(self, model: Model) -> Real:
        """The offset of each detector's direction from the model's: (plane, detector, 2)."""
        planes, _, n_q, _ = self._changes.shape
        strength = abs(model.reception.beta).mean(axis=(0, 1))[self.pointings] * (self._changes != 0).mean(
            axis=(0, 2, 3)
        )
        chosen = np.argsort(-strength, kind="stable")[:_ENOUGH]
        tilts = np.zeros((2, n_q, 2))
        for some in blocks(n_q, planes * len(chosen) * len(self.offsets), 2**23) if len(chosen) else ():
            scores = self._scores(model, chosen, np.arange(n_q)[some], (1,))
            tilts[self._planes, some] = self._peaks(scores, 1).reshape(planes, -1, 2)
        return tilts

    def shifts(self, model: Model) -> Real:
        """The likely offsets of each pointing from the model's, which are aliases: (pointing, peak, 2)."""
        planes, count, _, _ = self._changes.shape
        live = np.flatnonzero(self._changes.any(axis=(0, 1, 3)))
        chosen = live[np.unique(np.linspace(0, len(live) - 1, _ENOUGH).astype(int))] if len(live) else live
        shifts = np.zeros((len(model.parameters.pointing_direction), _PEAKS, 2))
        for some in blocks(count, planes * len(chosen) * len(self.offsets), 2**23):
            shifts[self.pointings[some]] = self._peaks(
                self._scores(model, np.arange(count)[some], chosen, (0, 2)), _PEAKS
            )
        return shifts


def _changes(data: ReadingData, model: Model) -> tuple[Index, Real]:
    """The pointings at which switches move, and for them the slope of each power by each horn's state, to unit
    length: (plane, pointing, detector, horn).
    """
    patterns, planes = data.weights.patterns, np.arange(2)[data.weights.planes]
    strength = at_pointings(model.setup, model.derivatives.coherence)[..., planes, planes].real
    pointings, changes = (
        [],
        [np.zeros((len(planes), 0, data.power.shape[2], patterns.horn_open.shape[1]), "f4")],
    )
    for pointing, readings in patterns.by_pointing():
        run = slice(readings.start, min(readings.stop, readings.start + _MOST_READINGS))
        channel, used = patterns.channel[run], data.usable(run) > 0
        same = channel[:, None] == np.unique(channel)
        state = patterns.horn_open[run] - same @ (
            same.T @ (1.0 * patterns.horn_open[run]) / same.sum(axis=0)[:, None]
        )
        if np.count_nonzero(abs(state).max(axis=0) > 1e-9) < 4:
            continue
        power = data.power[run]
        apart = (power - same @ ratio(same.T @ (power * used), same.T @ (1.0 * used))) * used
        limit = (
            8 * ratio(np.sqrt(abs(apart)).sum(axis=1, keepdims=True), used.sum(axis=1, keepdims=True)) ** 2
        )
        slope = (apart.clip(-limit, limit) * strength[pointing, channel].T[..., None]).mT @ state
        pointings.append(pointing)
        changes.append(ratio(slope, np.linalg.norm(slope, axis=-1, keepdims=True)).astype("f4")[:, None])
    return np.array(pointings, int), np.concatenate(changes, axis=1)
