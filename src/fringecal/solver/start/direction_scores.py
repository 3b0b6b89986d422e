"""Two scores of how well readings agree with each offset of a detector's or a pointing's direction.

The fields of the horns make a plane wave, whose direction is the sum of those two.

`Periodogram`: closing horn i changes an amplitude by about −Re(u* a_i), where a_i is that horn's field and u
the phase of all. That shows the wave whatever u is, and is the stronger score when few horns close. A mirror
image of the peak moves with both directions, and so averages away.

`Templates`: the amplitudes that an ideal detector would see from each direction are matched to the measured
ones. That is the stronger score when many horns close, and the only one when none does.
"""

import math
from typing import Protocol

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real, blocks, ratio
from fringecal.data.readings.stored import ReadingData
from fringecal.instrument.combining import at_pointings
from fringecal.instrument.layouts import disc_grid
from fringecal.instrument.optics import Instrument
from fringecal.unknowns.model import Model

_LEAST_GRID_STEPS, _MOST_GRID_STEPS = 24, 60  # on each side
_POINTINGS, _READINGS = 12, 1000  # the brightest, for a detector
_DETECTORS, _FOR_A_POINTING = 48, 24  # for a pointing; the second counts readings
_AS_GOOD, _WORTH_A_TRY = 0.75, 0.3  # of the highest peak, if one or several are asked for
_OUTLIER = 5.0  # times a detector's typical change
PEAKS = 4


class Grid:
    """offsets: (n, 2), nearest first, and `steps` the same in units of `spacing`."""

    def __init__(self, instrument: Instrument, radius: float) -> None:
        self.fringe = 2 * math.pi / (instrument.wavenumber * np.ptp(instrument.horn_position, axis=0).max())
        reach = abs(instrument.detector_direction).max()
        self.spacing = max(
            min(self.fringe / 3, radius / _LEAST_GRID_STEPS),
            radius / _MOST_GRID_STEPS,
            reach / _MOST_GRID_STEPS / 2,
        )
        offsets = disc_grid(radius + self.spacing / 2, self.spacing)
        self.offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")]
        self.steps, self._instrument = np.rint(self.offsets / self.spacing).astype(int), instrument
        self.waves = self.waves_of(self.offsets)

    def waves_of(self, directions: Real) -> Complex:
        """(horn, direction)."""
        return np.exp(
            1j * (self._instrument.wavenumber * self._instrument.horn_position @ directions.T).astype("f4")
        )

    def peaks(self, scores: Real, count: int) -> Real:
        """The separate peaks that are about as good as the highest, nearest first: (n, count, 2)."""
        scores, rows, found, heights = scores.copy(), np.arange(len(scores)), [], []
        for _ in range(PEAKS):
            found.append(at := scores.argmax(axis=1))
            heights.append(scores[rows, at])
            apart = sum((self.offsets[:, axis] - self.offsets[at, axis, None]) ** 2 for axis in range(2))
            scores[apart < (0.7 * self.fringe) ** 2] = -np.inf
        indices = np.sort(
            np.where(
                np.array(heights) >= (_AS_GOOD if count == 1 else _WORTH_A_TRY) * heights[0], found, found[0]
            ),
            axis=0,
        ).T
        return self.offsets[indices[:, :count]]


def root(values: Real) -> Real:
    return np.sign(values) * np.sqrt(abs(values))


class Amplitudes:
    """Readings in memory, as changes of their amplitudes: from the mean of their pointing and channel, or
    where no switch moves, from that of the detectors. Arrays are (plane, reading, detector).
    """

    def __init__(self, data: ReadingData, model: Model) -> None:
        self.data, self.patterns, planes = data, data.weights.patterns, np.arange(2)[data.weights.planes]
        self.used, self.by_pointing = data.usable(slice(None)) > 0, dict(self.patterns.by_pointing())
        self.measured = root(data.power[:] - model.value("detector_offset")[planes, None]) * self.used
        self.moves: Mask = np.zeros(data.weights.n_p, bool)
        for pointing, run in self.by_pointing.items():
            self.moves[pointing] = np.count_nonzero(abs(self.states(run)).max(axis=0) > 1e-9) > 1
        strength = at_pointings(model.setup, model.derivatives.coherence)[..., planes, planes].real
        self.channel: Real = root(strength[self.patterns.pointing, self.patterns.channel].T)
        self.level = (
            abs(self.channel) * abs(model.reception.beta[planes]).mean(axis=1)[:, self.patterns.pointing]
        )
        self.changes = self.changes_of(self.measured)

    def _same(self, run: slice) -> Real:
        channel = self.patterns.channel[run]
        return 1.0 * (channel[:, None] == np.unique(channel))

    def states(self, run: slice) -> Real:
        same, horn_open = self._same(run), 1.0 * self.patterns.horn_open[run]
        return horn_open - same @ (same.T @ horn_open / same.sum(axis=0)[:, None])

    def changes_of(self, amplitudes: Real) -> Real:
        """With each detector's gain taken out, and weighed towards the bright readings."""
        changes = ratio(
            amplitudes * self.used,
            ratio((abs(amplitudes) * self.used).sum(axis=1), (self.level[..., None] * self.used).sum(axis=1))[
                :, None
            ],
        )
        for pointing, run in self.by_pointing.items():
            own, used, same = changes[:, run], self.used[:, run], self._same(run)
            if self.moves[pointing]:
                own -= same @ ratio(same.T @ own, same.T @ used) * used
            else:
                own -= ratio(own.sum(axis=2), used.sum(axis=2))[..., None] * used
        changes *= np.sqrt(self.level[..., None])
        limit = (
            _OUTLIER
            * ratio(abs(changes).sum(axis=1), (self.level[..., None] ** 1.5 * self.used).sum(axis=1))[:, None]
        )
        limit = limit * self.level.max() ** 1.5
        return changes.clip(-limit, limit).astype("f4")


class Scores(Protocol):
    def of_detectors(self, model: Model, detectors: Index) -> Real:
        """(plane × detector, offset)."""

    def of_pointing(self, model: Model, pointing: int) -> Real:
        """(offset,)."""


def _some_detectors(changes: Real) -> Index:
    live = np.flatnonzero(changes.any(axis=(0, 1)))
    return np.random.default_rng(0).permutation(live)[:_DETECTORS]


class Periodogram:
    def __init__(self, amplitudes: Amplitudes, grid: Grid) -> None:
        self._amplitudes, self._grid = amplitudes, grid
        bright = {
            p: amplitudes.level[:, run].sum()
            for p, run in amplitudes.by_pointing.items()
            if amplitudes.moves[p]
        }
        self._brightest = sorted(bright, key=lambda pointing: -bright[pointing])[:_POINTINGS]

    def _power(self, model: Model, pointing: int, detectors: Index) -> Real:
        """Less its mean: (plane, detector, offset)."""
        amplitudes, planes = self._amplitudes, self._amplitudes.data.weights.planes
        run = amplitudes.by_pointing[pointing]
        slope = (
            amplitudes.changes[:, run][..., detectors] * np.sign(amplitudes.channel[:, run, None])
        ).mT @ amplitudes.states(run)
        slope = ratio(slope, np.linalg.norm(slope, axis=-1, keepdims=True))
        field = (
            model.value("alpha")[planes][..., detectors].mT * model.reception.beta[planes, None, :, pointing]
        )
        both = ((slope * ratio(field, abs(field))).astype("c8") @ self._grid.waves).view("f4") ** 2
        return both[..., 0::2] + both[..., 1::2] - slope.any(axis=-1, keepdims=True)

    def of_detectors(self, model: Model, detectors: Index) -> Real:
        total = np.zeros((len(self._amplitudes.used), len(detectors), len(self._grid.offsets)), "f4")
        for pointing in self._brightest:
            total += self._power(model, pointing, detectors)
        return total.reshape(-1, total.shape[-1])

    def of_pointing(self, model: Model, pointing: int) -> Real:
        detectors = _some_detectors(self._amplitudes.changes[:, self._amplitudes.by_pointing[pointing]])
        return self._power(model, pointing, detectors).sum(axis=(0, 1))


class Templates:
    def __init__(self, amplitudes: Amplitudes, grid: Grid) -> None:
        self._amplitudes, self._grid = amplitudes, grid

    def _match(self, model: Model, readings: Index, detectors: Index) -> Real:
        """(plane, detector, offset). Detectors that lie near one another share their templates."""
        amplitudes, grid, instrument = self._amplitudes, self._grid, model.setup.instrument
        planes, patterns, scores = amplitudes.data.weights.planes, amplitudes.patterns[readings], []
        for number, plane in enumerate(range(2)[planes]):
            relative = (model.value("alpha")[plane] / instrument.nominal_alpha)[:, detectors]
            tilts = (
                grid.steps[abs(relative.T.astype("c8", order="C").conj() @ grid.waves).argmax(axis=1)]
                if abs(np.angle(relative)).max() > 0.1
                else 0
            )
            indices = (np.rint(instrument.detector_direction[detectors] / grid.spacing).astype(int) + tilts)[
                :, None
            ] + grid.steps
            low, side = indices.min(), np.ptp(indices) + 1
            flat, is_used = (indices - low) @ [side, 1], np.zeros(side**2, bool)
            is_used[flat] = True
            cells, column = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[flat]
            entering = (patterns.horn_open * model.reception.beta[plane].T[patterns.pointing]).astype("c8")
            changes = (
                amplitudes.changes[number, readings][:, detectors]
                * amplitudes.channel[number, readings, None]
            ).astype("f4")
            match = np.empty((len(detectors), len(cells)), "f4")
            for some in blocks(len(cells), len(readings) + len(entering.T), 2**22):
                directions = grid.spacing * (np.column_stack(np.divmod(cells[some], side)) + low)
                match[:, some] = changes.T @ abs(entering @ grid.waves_of(directions))
            scores.append(np.take_along_axis(match, column, axis=1))
        return np.array(scores)

    def _bright(self, readings: slice, count: int) -> Index:
        """Whole groups of one pointing and channel, as the changes in each add up to zero."""
        level, start = self._amplitudes.level.sum(axis=0)[readings], readings.start
        return start + np.flatnonzero(level >= np.sort(level)[-min(count, len(level))])

    def of_detectors(self, model: Model, detectors: Index) -> Real:
        scores = self._match(
            model, self._bright(slice(0, len(self._amplitudes.patterns)), _READINGS), detectors
        )
        return scores.reshape(-1, scores.shape[-1])

    def of_pointing(self, model: Model, pointing: int) -> Real:
        run = self._amplitudes.by_pointing[pointing]
        detectors = _some_detectors(self._amplitudes.changes[:, run])
        if not len(detectors):
            return np.zeros(len(self._grid.offsets))
        return self._match(model, self._bright(run, _FOR_A_POINTING), detectors).sum(axis=(0, 1))
