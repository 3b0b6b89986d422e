"""Each beam's ratio of axes less 1, along x and at 45°: a horn's own part, and one that all share."""

from fringecal.arrays import Array
from fringecal.unknowns.kind import BeamPair
from fringecal.unknowns.model import Model


class BeamEllipticity(BeamPair):
    name = "beam_ellipticity"
    dims: tuple[str, ...] = ("horn", "ellipse")
    adds_to = "beam_ellipticity"

    def slope(self, model: Model) -> Array:
        return model.reception.by_ellipticity


class CommonBeamEllipticity(BeamEllipticity):
    name, dims = "common_beam_ellipticity", ("ellipse",)
