"""The width of each horn's primary beam, in each plane."""

import math
from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.optics import Instrument
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import Kind, Parts, Symmetry, Values
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model


class Stretch(Symmetry):
    """Wider beams and pointings, and a smaller array."""

    convention = "horns have no mean stretch from nominal"
    moves = ("horn_position", "pointing_direction", "primary_fwhm")
    broken_by = ("beam_tilt", "common_beam_tilt")

    def holds(self, unknowns: Unknowns) -> bool:
        return math.isinf(unknowns.given.source_distance)

    def directions(self, model: Model) -> list[Parts]:
        x, n = model.parameters.horn_position, model.parameters.pointing_direction
        return [{"horn_position": -x, "pointing_direction": n, "primary_fwhm": 1}]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"horn_position": anchors.lever(model.unknowns.given.instrument)}]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        position, lever = values["horn_position"], anchors.lever(design)
        centre, stretch = anchors.centre(position), np.vdot(lever, position) / np.vdot(lever, lever)
        wider = {name: values[name] * stretch for name in ("pointing_direction", "primary_fwhm")}
        return wider | {"horn_position": centre + (position - centre) / stretch}


class BeamWidth(Kind):
    name, dims, unit = "primary_fwhm", ("plane", "horn"), "rad"
    acts_on, is_relative = "beta", True
    symmetries = (Stretch(),)

    def nominal(self, given: Setup) -> Array:
        return given.instrument.primary_fwhm

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return replace(setup, instrument=replace(setup.instrument, primary_fwhm=value)), parameters

    def slope(self, model: Model) -> Array:
        return model.reception.by_log_width


class CommonBeamWidth(Kind):
    """A factor on all widths."""

    name, dims = "common_beam_width", ()
    acts_on, is_relative = "beta", True

    def nominal(self, given: Setup) -> Array:
        return np.ones(())

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        return BeamWidth().apply(value * setup.instrument.primary_fwhm, setup, parameters)

    def slope(self, model: Model) -> Array:
        return model.reception.by_log_width
