"""The plate's other minima in a fit to readings, as they would be if all horns were alike."""

import numpy as np

from fringecal.data.readings.plate_valley import plate_metric
from fringecal.data.readings.stored import response_of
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
    metric, differences = plate_metric(model, response_of(model, weights))
    return plate_starts(model, Quadratic(ports, metric, differences, pull))
