"""n_p: the direction cosines of the source at each pointing, in the beam and the phase of β (Eq. 29)."""

from fringecal.arrays import Array
from fringecal.unknowns.kind import Parameter
from fringecal.unknowns.model import Model


class Pointing(Parameter):
    name, dims = "pointing_direction", ("pointing", "axis")
    acts_on, is_on_sky = "beta", False

    def slope(self, model: Model) -> Array:
        return model.reception.by_pointing
