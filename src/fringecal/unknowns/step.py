"""A small change of the parameters, or a gradient with respect to one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fringecal.arrays import Complex, Index, Real, as_complex, as_real
from fringecal.instrument.measurement import Parameters


@dataclass(frozen=True)
class Step:
    """The unknowns of Eq. 36, split where the normal equations split. Leading axes hold a batch.

    alpha: (..., plane, horn, detector), the relative change δα/α.
    rest: (..., 10 n_h + 2 n_p + 8) real numbers: horn positions, J_hwp, for each plane its row of every
    J_horn, and the pointings. A gradient has the same form: in `alpha`, ∂/∂Re + i ∂/∂Im.
    """

    alpha: Complex
    rest: Real

    @classmethod
    def of(cls, alpha: Complex, position: Real, pointing: Real, plate: Complex, rows: Complex) -> Self:
        """position: (..., horn, 2). pointing: (..., pointing, 2). plate: (..., 2, 2). rows: as below."""
        batch = alpha.shape[:-3]
        parts = (position, as_real(plate), as_real(rows), pointing)
        flat = [part.reshape(*batch, int(np.prod(part.shape[len(batch) :]))) for part in parts]
        return cls(alpha, np.concatenate(flat, axis=-1))

    def parts(self) -> tuple[Real, Real, Complex, Complex]:
        """Position, pointing, plate, and rows as (..., plane, horn, 2)."""
        batch, n_h = self.rest.shape[:-1], self.alpha.shape[-2]
        position, plate, rows, pointing = np.split(self.rest, [2 * n_h, 2 * n_h + 8, 10 * n_h + 8], axis=-1)
        return (
            position.reshape(*batch, n_h, 2),
            pointing.reshape(*batch, pointing.shape[-1] // 2, 2),
            as_complex(plate).reshape(*batch, 2, 2),
            as_complex(rows).reshape(*batch, 2, n_h, 2),
        )

    def __getitem__(self, index: int) -> "Step":
        return Step(self.alpha[index], self.rest[index])

    def dot(self, other: "Step") -> float:
        return float(np.vdot(self.alpha, other.alpha).real + self.rest @ other.rest)

    def plus(self, other: "Step", times: float = 1.0) -> "Step":
        return Step(self.alpha + times * other.alpha, self.rest + times * other.rest)


def plane_columns(n_h: int, n_p: int, plane: int) -> Index:
    """Where in `Step.rest` the numbers are that one focal plane sees."""
    shared = 2 * n_h + 8
    return np.r_[
        :shared, shared + 4 * n_h * plane + np.arange(4 * n_h), shared + 8 * n_h + np.arange(2 * n_p)
    ]


def advance(parameters: Parameters, step: Step) -> Parameters:
    """Take a step.

    A small change of α is applied as exp(δα/α), so that a change of phase leaves the amplitude alone; a
    large one is added, so that α can pass through zero.
    """
    position, pointing, plate, rows = step.parts()
    factor = np.exp(step.alpha, out=1 + step.alpha, where=abs(step.alpha) < 0.5)
    return Parameters(
        alpha=parameters.alpha * factor,
        horn_position=parameters.horn_position + position,
        pointing_direction=parameters.pointing_direction + pointing,
        horn_jones=parameters.horn_jones + rows.swapaxes(0, 1),
        hwp_jones=parameters.hwp_jones + plate,
    )
