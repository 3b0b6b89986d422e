"""θ_s: the angle of each step of the plate."""

from dataclasses import replace

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class PlateSteps(Kind):
    name, dims, unit = "hwp_angle", ("step",), "rad"
    acts_on = "coherence"

    def nominal(self, given: Setup) -> Array:
        return given.modulation.angle

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return replace(setup, modulation=replace(setup.modulation, angle=value)), parameters

    def slope(self, model: Model) -> Array:
        return model.setup.terms.angle_slope(model.parameters.hwp_jones)
