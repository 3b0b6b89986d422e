"""The field that each horn's switch passes when it is closed."""

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Setup
from fringecal.unknowns.kind import OfReadings


class SwitchLeak(OfReadings):
    name, dims = "switch_leak", ("horn",)

    def nominal(self, given: Setup) -> Array:
        return np.zeros(len(given.instrument.horn_position), complex)
