"""α: the field at each detector from a unit field in each horn (Eq. 28), a free complex number."""

import numpy as np

from fringecal.arrays import Array
from fringecal.unknowns.kind import Parameter
from fringecal.unknowns.model import Model


class Alpha(Parameter):
    """It is a factor itself, and so numerous that a `Step` holds it apart. It takes no prior.

    Its null directions, a phase for each detector and a factor for each port, are too many to list:
    `fringecal.unknowns.gain_split` takes them out.
    """

    name, dims = "alpha", ("plane", "horn", "detector")
    acts_on, is_relative = "alpha", True

    def slope(self, model: Model) -> Array:
        return np.array([1, 1j])

    def moved(self, value: Array, step: Array) -> Array:
        """A small change is exp(δα/α), so that one of phase leaves the amplitude alone.

        A large one is added, so that α can pass through zero.
        """
        return value * np.exp(step, out=1 + step, where=abs(step) < 0.5)
