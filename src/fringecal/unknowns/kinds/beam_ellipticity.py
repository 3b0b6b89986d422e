"""Each beam's ratio of axes less 1, along x and at 45°: a horn's own part, and one that all share."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class BeamEllipticity(Kind):
    name = "beam_ellipticity"
    dims: tuple[str, ...] = ("horn", "ellipse")
    acts_on = "beta"

    def nominal(self, given: Setup) -> Array:
        return np.zeros(given.instrument.horn_position.shape[-len(self.dims) :])

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        before = setup.instrument.beam_ellipticity
        total = np.atleast_2d(value) + (0 if before is None else before)
        return replace(setup, instrument=replace(setup.instrument, beam_ellipticity=total)), parameters

    def slope(self, model: Model) -> Array:
        return model.reception.by_ellipticity


class CommonBeamEllipticity(BeamEllipticity):
    name, dims = "common_beam_ellipticity", ("ellipse",)
