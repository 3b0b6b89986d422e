"""How far the source's polarisation is turned from its nominal angle."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.optics import Instrument
from fringecal.polarimetry.jones import rotation
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import TURN, Kind, Parts, Symmetry, Values
from fringecal.unknowns.kinds.horn_jones import turned_horns
from fringecal.unknowns.model import Model


class Frame(Symmetry):
    """The source, the plate and the horns' polarisations turn together."""

    convention = "the source's angle is as given"
    moves = ("source_angle_error", "hwp_jones", "horn_jones")

    def directions(self, model: Model) -> list[Parts]:
        plate, horns = model.parameters.hwp_jones, turned_horns(model.parameters.horn_jones)
        return [horns | {"source_angle_error": -1, "hwp_jones": TURN @ plate - plate @ TURN}]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"source_angle_error": 1}]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        turn = rotation(values["source_angle_error"])
        return {
            "source_angle_error": np.zeros(()),
            "hwp_jones": turn @ values["hwp_jones"] @ turn.T,
            "horn_jones": values["horn_jones"] @ turn.T,
        }


class SourceAngle(Kind):
    name, dims, unit = "source_angle_error", (), "rad"
    acts_on, is_on_sky = "coherence", False
    symmetries = (Frame(),)

    def nominal(self, given: Setup) -> Array:
        return np.zeros(())

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        stokes = setup.modulation.stokes.copy()
        stokes[:, 1:3] = stokes[:, 1:3] @ rotation(2 * value).real
        return replace(setup, modulation=replace(setup.modulation, stokes=stokes)), parameters

    def slope(self, model: Model) -> Array:
        modulation = model.setup.terms
        change = np.zeros_like(modulation.stokes)
        change[:, 1:3] = 2 * modulation.stokes[:, 1:3] @ TURN
        return replace(modulation, stokes=change).coherence(model.parameters.hwp_jones)[None]
