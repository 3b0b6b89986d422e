"""J_horn: each horn's gains 1 − g and cross-polarisation e (Eq. 6). Row η feeds focal plane η."""

import numpy as np

from fringecal.arrays import Array, Complex, Mask
from fringecal.polarimetry.jones import diagonal
from fringecal.unknowns.kind import TURN, Parameter
from fringecal.unknowns.model import Model

_OFF_DIAGONAL = ~np.eye(2, dtype=bool)


class HornJones(Parameter):
    """Only e is fitted. α stands in for 1 − g, which `fringecal.unknowns.gain_split` takes out of it."""

    name, dims = "horn_jones", ("horn", "row", "col")
    acts_on = "rows"

    @property
    def owner(self) -> tuple[str, ...]:
        return "horn", "plane"

    def fitted(self, nominal: Array) -> Mask:
        return np.broadcast_to(_OFF_DIAGONAL, nominal.shape)

    def slope(self, model: Model) -> Array:
        return np.array([[1], [1j]]) * _OFF_DIAGONAL[:, None, None]


def turned_horns(jones: Complex) -> dict[str, Complex]:
    """The step of J_horn → J_horn R(−φ) for a unit φ, with α taking over the change of the diagonal."""
    change = -jones @ TURN
    gain = (diagonal(change) / diagonal(jones))[..., None]
    return {"horn_jones": change - gain * jones, "alpha": gain.swapaxes(0, 1)}
