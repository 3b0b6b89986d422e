"""An error s of all beams' skirts: ln B changes by −4 ln2 s (sin θ / fwhm)⁴."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class BeamSkirt(Kind):
    name, dims = "beam_skirt", ()
    acts_on = "beta"

    def nominal(self, given: Setup) -> Array:
        return np.zeros(())

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return replace(setup, instrument=replace(setup.instrument, beam_skirt=float(value))), parameters

    def slope(self, model: Model) -> Array:
        return model.reception.by_skirt
