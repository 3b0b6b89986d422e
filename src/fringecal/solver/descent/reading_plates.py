"""The plate's other minima in a fit to readings, as they would be if all horns were alike."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Real
from fringecal.data.readings.stored import response_of
from fringecal.instrument.combining import Polarisation, at_pointings
from fringecal.kernels.derivatives import Effects
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.solver.descent.identical_horns import PlateStart, Quadratic, plate_starts
from fringecal.solver.descent.levenberg_marquardt import Descent


def reading_plates(minimum: Descent, weights: ReadingWeights) -> list[PlateStart]:
    model, slopes = minimum.model, minimum.slopes
    assert isinstance(slopes, Effects)
    pull = np.zeros((2, len(slopes.coherence)))
    pull[weights.planes] = np.einsum("cee->ec", slopes.coherence).real[weights.planes]
    ports = weights.seen_alpha(0).max(axis=2)
    return plate_starts(model, Quadratic(ports, *_metric(minimum, weights), pull))


def _metric(minimum: Descent, weights: ReadingWeights) -> tuple[Real, float]:
    """A reading is then m times the power N of a unit m, and its source power takes up part of any change."""
    model, planes = minimum.model, np.arange(2)[weights.planes]
    response, m = (
        response_of(model, weights).roughly(0.1),
        at_pointings(model.setup, model.derivatives.coherence),
    )
    shape = (len(planes), *m.shape[:2], 1)
    vector = np.broadcast_to(np.eye(2)[planes, None, None, None], (*shape, 2))
    unit = Polarisation(np.ones(shape), vector, np.zeros((*shape, 2, 4)))
    norm, by_horn = np.zeros((len(weights.patterns), 2)), np.zeros(m.shape[1])
    for run, drive, _, power in replace(response, light=replace(response.light, polarisation=unit)).lit():
        weighted = weights.weight[run] * power
        norm[run, weights.planes] = (weighted * power).sum(axis=2).T
        alone = abs(drive.field[:, :, 0]) ** 2 @ abs(response.light.alpha) ** 2 * response.gain
        by_horn += np.bincount(drive.patterns.channel, (weighted * alone).sum(axis=(0, 2)), len(by_horn))

    pointing, channel = weights.patterns.pointing, weights.patterns.channel
    own = np.einsum("ree->re", m[pointing, channel]).real
    taken = (
        norm
        * own
        * weights.jitter
        / np.sqrt(1 + weights.jitter**2 * (norm * own**2).sum(axis=1, keepdims=True))
    )
    by_plane = norm[..., None] * np.eye(2) - taken[..., None] * taken[:, None]
    by_visit = np.zeros((*m.shape[:2], 2, 2))
    np.add.at(by_visit, (pointing, channel), by_plane)
    roll = np.ones((1, weights.n_p)) if model.setup.roll is None else model.setup.roll
    metric = np.einsum("pcef,tp,up->cetfu", by_visit, roll, roll, optimize=True)
    return metric.reshape(len(metric), 2 * len(roll), -1), float(by_horn.max())
