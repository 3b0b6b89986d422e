"""The source's degree of polarisation, relative to the nominal one."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class SourceDegree(Kind):
    name, dims = "source_degree", ()
    acts_on, is_relative, is_on_sky = "coherence", True, False

    def nominal(self, given: Setup) -> Array:
        return np.ones(())

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        stokes = setup.modulation.stokes * np.array([1, value, value, value])
        return replace(setup, modulation=replace(setup.modulation, stokes=stokes)), parameters

    def slope(self, model: Model) -> Array:
        modulation = model.setup.terms
        polarised = replace(modulation, stokes=modulation.stokes * [0, 1, 1, 1])
        return polarised.coherence(model.parameters.hwp_jones)[None]
