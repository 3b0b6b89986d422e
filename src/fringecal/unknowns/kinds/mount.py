"""Errors that all pointings share: the mount's zero, and its scale, shear and turn.

No fringe tells them from a tilt of all beams and a stretch of the array, so only tolerances can.
"""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class PointingZero(Kind):
    name, dims, unit = "pointing_zero", ("axis",), "rad"
    acts_on, is_on_sky = "beta", False

    def nominal(self, given: Setup) -> Array:
        return np.zeros(2)

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return setup, replace(parameters, pointing_direction=parameters.pointing_direction + value)

    def slope(self, model: Model) -> Array:
        return model.reception.by_pointing


class PointingScale(Kind):
    """Each pointing moves by this matrix times its nominal direction."""

    name, dims = "pointing_scale", ("row", "col")
    acts_on, is_on_sky = "beta", False

    def nominal(self, given: Setup) -> Array:
        return np.zeros((2, 2))

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        moved = parameters.pointing_direction + setup.pointing_direction @ value.T
        return setup, replace(parameters, pointing_direction=moved)

    def slope(self, model: Model) -> Array:
        by_entry = model.reception.by_pointing[:, :, :, None] * model.setup.pointing_direction.T
        return by_entry.reshape(*by_entry.shape[:2], 4, -1)
