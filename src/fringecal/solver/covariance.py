"""The covariance of the unknowns at a minimum: the inverse of the Fisher matrix and priors, in the gauge."""

from typing import Protocol

import numpy as np

from fringecal.arrays import Array, Mask
from fringecal.unknowns.kind import Parts
from fringecal.unknowns.step import Step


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

    def draws(self, rng: np.random.Generator, count: int, free: bool = False) -> Step:
        """Errors in the gauge, such as other noise could have left; or with `free`, steps that nothing
        constrains.
        """
