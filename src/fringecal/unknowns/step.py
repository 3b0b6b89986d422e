"""A small change of the unknowns, or a gradient with respect to one."""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Real


@dataclass(frozen=True)
class Step:
    """Split where the normal equations split. Leading axes hold a batch.

    alpha: (..., plane, horn, detector), the relative change δα/α. With one detector, all change alike.
    rest: (..., n), the real numbers of all other kinds; `Unknowns.view` finds them by name.
    A gradient has the same form, with ∂/∂Re + i ∂/∂Im for a complex number.
    """

    alpha: Complex
    rest: Real

    def __getitem__(self, index: int) -> "Step":
        return Step(self.alpha[index], self.rest[index])

    def dot(self, other: "Step") -> float:
        return float(np.vdot(self.alpha, other.alpha).real + self.rest @ other.rest)

    def plus(self, other: "Step", times: float = 1.0) -> "Step":
        return Step(self.alpha + times * other.alpha, self.rest + times * other.rest)
