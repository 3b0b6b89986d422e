"""What a detector makes of the power P that it absorbs: P (1 − κ P / P_max), plus an offset."""

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Setup
from fringecal.unknowns.kind import OfReadings


class Compression(OfReadings):
    """κ, where P_max is that detector's brightest reading."""

    name, dims = "compression", ("plane", "detector")

    def nominal(self, given: Setup) -> Array:
        return np.zeros((2, len(given.instrument.detector_position)))


class Offset(Compression):
    """In the data's unit."""

    name = "detector_offset"
