"""What a polarised array measures on each baseline, and which Stokes visibilities its sky has."""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex
from fringecal.errors import InputError
from fringecal.polarimetry.mueller import coherence, stokes_vector

UNITS = np.eye(4, dtype=complex).reshape(4, 2, 2)  # xx, xy, yx, yy


@dataclass(frozen=True)
class Products:
    """stokes: the paper's a, so that the sky has the first a of I, Q, U, V.

    correlations: the data are xx, xy, yx and yy. Otherwise they are those a Stokes visibilities alone, and
    M_ij of Eq. 16 is cut down to a × a.
    """

    stokes: int
    correlations: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.stokes, int | np.integer) or not 1 <= self.stokes <= 4:
            raise InputError(f"{self.stokes!r} Stokes visibilities were asked for; give 1, 2, 3 or 4")

    @property
    def sky(self) -> Complex:
        """(stokes, 2, 2): the coherence matrix of a unit of each."""
        return coherence(np.eye(4)[: self.stokes])

    @property
    def readout(self) -> Complex:
        """(product, 4): takes xx, xy, yx, yy to the data."""
        return np.eye(4, dtype=complex) if self.correlations else stokes_vector(UNITS).T[: self.stokes]

    @property
    def measurable(self) -> Complex:
        """(part, 2, 2): the parts of a Jones matrix that the data see at first order.

        I alone sees a common gain (Eq. 23), and I and Q see the two feeds' gains. Leakage needs xy or yx.
        """
        if self.correlations or self.stokes > 2:
            return UNITS
        return UNITS[[0, 3]] if self.stokes == 2 else np.eye(2, dtype=complex)[None]

    @property
    def swapped(self) -> list[int]:
        """The order of the products on the reversed baseline, where they are also conjugated."""
        return [0, 2, 1, 3] if self.correlations else list(range(self.stokes))


def exponential(matrix: Complex) -> Complex:
    """exp of 2 × 2 matrices, in closed form."""
    half_trace = (matrix[..., :1, :1] + matrix[..., 1:, 1:]) / 2
    rest = matrix - half_trace * np.eye(2)
    root = np.sqrt(rest[..., :1, :1] ** 2 + rest[..., :1, 1:] * rest[..., 1:, :1])
    return np.exp(half_trace) * (np.cosh(root) * np.eye(2) + np.sinc(1j * root / np.pi) * rest)
