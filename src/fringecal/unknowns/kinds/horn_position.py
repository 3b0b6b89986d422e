"""x_i: where each horn is, in the phase of β (Eq. 29)."""

import math

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.optics import Instrument
from fringecal.polarimetry.jones import rotation
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import TURN, Parameter, Parts, Symmetry, Values
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

# What turns with the horns, and how fast. The beams' priors have no direction, so they do not hinder it.
_SPINS = {"horn_position": 1, "pointing_direction": 1, "beam_tilt": 1, "common_beam_tilt": 1}
_SPINS |= {"beam_ellipticity": 2, "common_beam_ellipticity": 2}


class Shift(Symmetry):
    """A near source moves with the horns. Its distance then changes by n·shift, too little to see."""

    convention = "horns have no mean shift from nominal"
    moves, count = ("horn_position",), 2

    def holds(self, unknowns: Unknowns) -> bool:
        return math.isinf(unknowns.given.source_distance) or unknowns.is_free("pointing_direction")

    def directions(self, model: Model) -> list[Parts]:
        return [
            {"horn_position": axis, "pointing_direction": axis / model.setup.source_distance}
            for axis in np.eye(2)
        ]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"horn_position": anchors.horn[:, None] * axis} for axis in np.eye(2)]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        shift = anchors.centre(design.horn_position) - anchors.centre(values["horn_position"])
        return {
            "horn_position": values["horn_position"] + shift,
            "pointing_direction": values["pointing_direction"] + shift / anchors.source_distance,
        }


class Rotation(Symmetry):
    convention = "horns have no mean rotation from nominal"
    moves = ("horn_position", "pointing_direction")

    def directions(self, model: Model) -> list[Parts]:
        return [{name: spin * model.value(name) @ TURN for name, spin in _SPINS.items()}]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"horn_position": anchors.lever(model.unknowns.given.instrument) @ TURN}]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        centre, nominal = anchors.centre(values["horn_position"]), anchors.lever(design)
        position = values["horn_position"] - centre
        angle = np.arctan2(np.vdot(nominal, position @ TURN), np.vdot(nominal, position))
        turned = {
            name: values[name] @ rotation(spin * angle).real
            for name, spin in _SPINS.items()
            if name in values
        }
        return turned | {"horn_position": position @ rotation(angle).real + centre}


class HornPosition(Parameter):
    name, dims, unit = "horn_position", ("horn", "axis"), "m"
    acts_on = "beta"
    symmetries = (Shift(), Rotation())

    def slope(self, model: Model) -> Array:
        return model.reception.by_position
