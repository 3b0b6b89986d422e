"""The source's distance, over the nominal one."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class SourceDistance(Kind):
    name, dims = "source_distance_ratio", ()
    acts_on, is_relative, is_on_sky = "beta", True, False

    def nominal(self, given: Setup) -> Array:
        return np.ones(())

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return replace(setup, source_distance=setup.source_distance * float(value)), parameters

    def slope(self, model: Model) -> Array:
        return model.reception.by_log_distance
