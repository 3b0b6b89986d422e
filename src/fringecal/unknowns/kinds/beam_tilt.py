"""Where each horn's beam points, in direction cosines: its own part, and one that all horns share."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class BeamTilt(Kind):
    name, unit = "beam_tilt", "rad"
    dims: tuple[str, ...] = ("horn", "axis")
    acts_on = "beta"

    def nominal(self, given: Setup) -> Array:
        return np.zeros(given.instrument.horn_position.shape[-len(self.dims) :])

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        before = setup.instrument.beam_tilt
        tilt = np.atleast_2d(value) + (0 if before is None else before)
        return replace(setup, instrument=replace(setup.instrument, beam_tilt=tilt)), parameters

    def slope(self, model: Model) -> Array:
        return model.reception.by_tilt


class CommonBeamTilt(BeamTilt):
    name, dims = "common_beam_tilt", ("axis",)
