"""The plate's other minima in a fit to readings, as they would be if all horns were alike."""

import numpy as np

from fringecal.kernels.derivatives import Effects
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.solver.descent.identical_horns import PlateStart, Quadratic, plate_starts
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.plate_valley import plate_metric


def reading_plates(minimum: Descent, weights: ReadingWeights) -> list[PlateStart]:
    model, slopes = minimum.model, minimum.slopes
    assert isinstance(slopes, Effects)
    pull = np.zeros((2, len(slopes.coherence)))
    pull[weights.planes] = np.einsum("cee->ec", slopes.coherence).real[weights.planes]
    ports = weights.seen_alpha(0).max(axis=2)
    return plate_starts(model, Quadratic(ports, *plate_metric(model, weights), pull))
