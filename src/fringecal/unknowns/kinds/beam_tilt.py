"""Where each horn's beam points, in direction cosines: its own part, and one that all horns share."""

from fringecal.arrays import Array
from fringecal.unknowns.kind import BeamPair
from fringecal.unknowns.model import Model


class BeamTilt(BeamPair):
    name, unit = "beam_tilt", "rad"
    dims: tuple[str, ...] = ("horn", "axis")
    adds_to = "beam_tilt"

    def slope(self, model: Model) -> Array:
        return model.reception.by_tilt


class CommonBeamTilt(BeamTilt):
    name, dims = "common_beam_tilt", ("axis",)
