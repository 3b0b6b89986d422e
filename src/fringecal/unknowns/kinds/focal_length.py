"""f: the combiner's focal length. With it among the unknowns, α is tied to ideal optics."""

import math
from dataclasses import replace

import numpy as np

from fringecal.arrays import Array
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.optics import ideal_phase, ideal_phase_slope
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model


class FocalLength(Kind):
    """It sets α's phases to k x_i·d_q at the fitted horns, and leaves α one gain for each detector."""

    name, dims, unit = "focal_length", (), "m"
    acts_on, is_relative = "optics", True
    reach = math.log(10)  # the samples across a face grow without bound as f shrinks

    def nominal(self, given: Setup) -> Array:
        return np.array(given.instrument.focal_length)

    def apply(self, value: Array, setup: Setup, parameters: Parameters) -> tuple[Setup, Parameters]:
        instrument = replace(setup.instrument, focal_length=float(value))
        alpha = abs(parameters.alpha) * np.exp(1j * ideal_phase(instrument, parameters.horn_position))
        return replace(setup, instrument=instrument), replace(parameters, alpha=alpha)

    def slope(self, model: Model) -> Array:
        """Of α's phase: (horn, detector)."""
        return ideal_phase_slope(model.setup.instrument, model.parameters.horn_position)
