"""n_p: the direction cosines of the source at each pointing, in the beam and the phase of β (Eq. 29)."""

from fringecal.arrays import Array
from fringecal.instrument.optics import beam_curvature
from fringecal.unknowns.kind import Parameter
from fringecal.unknowns.model import Model


class Pointing(Parameter):
    name, dims = "pointing_direction", ("pointing", "axis")
    acts_on, is_on_sky = "beta", False

    def slope(self, model: Model) -> Array:
        instrument, parameters = model.setup.instrument, model.parameters
        beam = -beam_curvature(instrument.primary_fwhm)[..., None, None] * parameters.pointing_direction.T
        return beam + 1j * instrument.wavenumber * parameters.horn_position[..., None]
