"""The covariance of the unknowns at a minimum: the inverse of the Fisher matrix and priors, in the gauge."""

from typing import Protocol

import numpy as np

from fringecal.arrays import Array, Mask
from fringecal.unknowns.kind import Parts


class Covariance(Protocol):
    """extra_degeneracies: free directions beyond those of the gauge.
    sigma_samples: independent estimates whose mean square is `sigma()`; none if that is exact.
    loose_detectors: (plane, detector), loose_ports: (plane, horn) and loose_horns: (horn,) are free even
    with the rest of the instrument held.
    """

    extra_degeneracies: int
    sigma_samples: list[dict[str, Array]]
    loose_detectors: Mask
    loose_ports: Mask
    loose_horns: Mask

    def sigma(self) -> dict[str, Array]:
        """σ of each kind's values. A complex entry holds that of the real part and that of the imaginary."""

    def deviation(self, gradient: Parts) -> float:
        """σ of a function of the unknowns that feels none of α's own null directions."""

    def draw(self, rng: np.random.Generator) -> dict[str, Array]:
        """An error of each kind's values, in the gauge, such as other noise could have left."""
