"""J_hwp: the half-wave plate's h and ξ (Eq. 5)."""

import numpy as np

from fringecal.arrays import Array, Real
from fringecal.instrument.measurement import jones_rows
from fringecal.instrument.optics import Instrument
from fringecal.polarimetry.jones import diagonal, off_diagonal, rotation
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import TURN, Parameter, Parts, Symmetry, Values
from fringecal.unknowns.kinds.horn_jones import turned_horns
from fringecal.unknowns.model import Model

_PARTS = (1, 1j)


class Mixing(Symmetry):
    """J_hwp → R(φ) J_hwp with J_horn → J_horn R(−φ), for a complex φ. Eq. 26 fixes it."""

    convention = "the horns' mean complex polarisation angle is zero (sum of e_x - e_y = 0 to first order)"
    moves, count = ("hwp_jones", "horn_jones"), 2

    def directions(self, model: Model) -> list[Parts]:
        step = turned_horns(model.parameters.horn_jones) | {"hwp_jones": TURN @ model.parameters.hwp_jones}
        return [{name: z * change for name, change in step.items()} for z in _PARTS]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        rows = jones_rows(model.parameters)
        # The slope of a port's angle, arctan(row_y / row_x).
        slope = rows @ TURN / (rows**2).sum(axis=-1, keepdims=True) * anchors.port[..., None]
        return [{"horn_jones": z * slope.swapaxes(0, 1).conj()} for z in _PARTS]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        horn = values["horn_jones"]
        angles = np.arctan(off_diagonal(horn) / diagonal(horn)) * [1, -1]
        mixing = rotation(angles[anchors.port.T].mean())
        return {"hwp_jones": mixing @ values["hwp_jones"], "horn_jones": horn @ mixing.T}


class Transmission(Symmetry):
    """A complex factor between the plate and α."""

    convention = "h_x = h_y"
    moves, count = ("hwp_jones",), 2

    def directions(self, model: Model) -> list[Parts]:
        plate = model.parameters.hwp_jones
        return [{"hwp_jones": plate, "alpha": -1}, {"hwp_jones": 1j * plate}]

    def conditions(self, model: Model, anchors: Anchors) -> list[Parts]:
        return [{"hwp_jones": np.diag([z, -z])} for z in _PARTS]

    def fix(self, values: Values, design: Instrument, anchors: Anchors) -> Values:
        plate = values["hwp_jones"]
        scale = (plate[0, 0] - plate[1, 1]) / 2
        return {"hwp_jones": plate / scale, "alpha": values["alpha"] * abs(scale)}


class Plate(Parameter):
    name, dims = "hwp_jones", ("row", "col")
    acts_on = "coherence"
    symmetries = (Mixing(), Transmission())

    def slope(self, model: Model) -> Array:
        return model.setup.terms.coherence_slope(model.parameters.hwp_jones)

    def hessian(self, model: Model, by_coherence: Array) -> Real:
        """W is a Hermitian form in J_hwp. That matters only for what the source sees in no other way."""
        form = 2 * np.tensordot(model.setup.terms.kernel, by_coherence, 3)
        unseen = model.unknowns.given.modulation.unseen_by_ideal_horns
        return (
            unseen.T @ unseen @ (np.kron(form.real, np.eye(2)) + np.kron(form.imag, TURN)) @ unseen.T @ unseen
        )
