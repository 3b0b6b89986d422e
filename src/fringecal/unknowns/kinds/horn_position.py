"""x_i: where each horn is, in the phase of β (Eq. 29)."""

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.optics import Instrument
from fringecal.polarimetry.jones import rotation
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import TURN, Parameter, Parts, Symmetry, Values
from fringecal.unknowns.model import Model


class Shift(Symmetry):
    convention = "horns have no mean shift from nominal"
    moves, count = ("horn_position",), 2

    def directions(self, model: Model) -> list[Parts]:
        return [{"horn_position": axis} for axis in np.eye(2)]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"horn_position": anchors.horn[:, None] * axis} for axis in np.eye(2)]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        position = values["horn_position"]
        return {"horn_position": position - anchors.centre(position) + anchors.centre(design.horn_position)}


class Rotation(Symmetry):
    convention = "horns have no mean rotation from nominal"
    moves = ("horn_position", "pointing_direction")

    def directions(self, model: Model) -> list[Parts]:
        return [{name: model.value(name) @ TURN for name in self.moves}]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"horn_position": anchors.lever(model.unknowns.given.instrument) @ TURN}]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        centre, nominal = anchors.centre(values["horn_position"]), anchors.lever(design)
        position = values["horn_position"] - centre
        turn = rotation(np.arctan2(np.vdot(nominal, position @ TURN), np.vdot(nominal, position))).real
        return {
            "horn_position": position @ turn + centre,
            "pointing_direction": values["pointing_direction"] @ turn,
        }


class HornPosition(Parameter):
    name, dims, unit = "horn_position", ("horn", "axis"), "m"
    acts_on = "beta"
    symmetries = (Shift(), Rotation())

    def slope(self, model: Model) -> Array:
        return 1j * model.setup.instrument.wavenumber * model.parameters.pointing_direction.T
