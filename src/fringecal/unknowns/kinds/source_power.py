"""The source's power at each pointing, relative to its Stokes I."""

import math
from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.optics import Instrument, beam_curvature
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import Kind, Parts, Symmetry, Values
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model


class Taper(Symmetry):
    """Wider beams, and a source that is dimmer off the axis."""

    convention = "the mean of 1/fwhm^2 is as given"
    moves = ("primary_fwhm", "source_power")
    broken_by = (
        "common_beam_width",
        "beam_tilt",
        "common_beam_tilt",
        "beam_ellipticity",
        "common_beam_ellipticity",
        "beam_skirt",
    )

    def holds(self, unknowns: Unknowns) -> bool:
        return unknowns.given.instrument.primary_profile is None and math.isinf(
            unknowns.given.source_distance
        )

    def directions(self, model: Model) -> list[Parts]:
        curvature = beam_curvature(model.setup.instrument.primary_fwhm)
        squared = (model.parameters.pointing_direction**2).sum(axis=1)
        return [{"primary_fwhm": -1 / (2 * curvature), "source_power": squared}]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"primary_fwhm": model.setup.instrument.primary_fwhm**-2 * anchors.port}]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        fwhm, squared = values["primary_fwhm"], (values["pointing_direction"] ** 2).sum(axis=1)
        shift = (design.primary_fwhm**-2 - fwhm**-2)[anchors.port].mean()
        return {
            "primary_fwhm": np.maximum(fwhm**-2 + shift, 1e-6) ** -0.5,
            "source_power": values["source_power"] * np.exp(beam_curvature(1.0) * shift * squared),
        }


class Brightness(Symmetry):
    """A brighter source, and lower gains."""

    convention = "the geometric mean of the source's power is as given"
    moves = ("source_power",)

    def directions(self, model: Model) -> list[Parts]:
        return [{"source_power": 1, "alpha": -0.5}]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"source_power": anchors.pointing}]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        mean = np.exp(np.log(values["source_power"]).mean(where=anchors.pointing))
        return {"source_power": values["source_power"] / mean, "alpha": values["alpha"] * np.sqrt(mean)}


class SourcePower(Kind):
    name, dims = "source_power", ("pointing",)
    acts_on, is_relative, is_on_sky = "beta", True, False
    symmetries = (Taper(), Brightness())

    def nominal(self, given: Setup) -> Array:
        return np.ones(len(given.pointing_direction))

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        power = value if setup.source_power is None else value * setup.source_power
        return replace(setup, source_power=power), parameters

    def slope(self, model: Model) -> Array:
        return np.array(0.5)
