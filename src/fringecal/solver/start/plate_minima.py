"""The many minima of the half-wave plate under a linear source.

With no circular polarisation in the source, the plate's imaginary parts act only at second order, so the
ideal plate is a saddle of χ². Each focal plane sees |f(θ)|², where the field f = a + b z + c/z is a
polynomial in z = exp(2iθ) with two roots. Reflecting a root in the unit circle leaves |f|² as it is, and for
a linear source the roots lie so near the circle that the result is as good a plate as the true one. Two
roots in each of two planes give 16 minima, among them the complex conjugate. Only the small differences
between horns set their depths apart. Several source angles leave fewer minima, and less alike.
"""

import itertools
from dataclasses import replace

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.instrument.measurement import Parameters
from fringecal.instrument.modulation import Modulation
from fringecal.polarimetry.mueller import coherence
from fringecal.unknowns.model import Model

_NUDGE = 0.005 * np.array([[1 + 1j, 1 + 2j], [-1 + 0j, 1 + 1j]])
_CIRCULAR = np.array([[1, 1], [1j, -1j]]) / np.sqrt(2)  # its columns are the eigenvectors of a rotation


def numbers_seen(modulation: Modulation) -> int:
    """How many of the ideal plate's seven numbers (its phase is never seen) act at first order."""
    return 8 - len(modulation.unseen_by_ideal_horns)


def is_ambiguous(modulation: Modulation) -> bool:
    return numbers_seen(modulation) < 7


def has_several_minima(model: Model) -> bool:
    return model.unknowns.is_fitted("hwp_jones") and is_ambiguous(model.unknowns.given.modulation)


def off_saddle(model: Model) -> Model:
    """The plate moved a little, in a fixed direction, if χ² needs that for a slope in all its numbers."""
    return (
        model.with_values(hwp_jones=model.value("hwp_jones") + _NUDGE) if has_several_minima(model) else model
    )


def reflected_plates(stokes: Real, parameters: Parameters) -> list[Parameters]:
    """The other 15 for one linear source, from parameters in the gauge."""
    # In the circular basis, turning the plate multiplies its off-diagonal entries by z and 1/z.
    source = _CIRCULAR.conj().T @ np.linalg.eigh(coherence(stokes))[1][:, -1]
    plate = _CIRCULAR.conj().T @ parameters.hwp_jones @ _CIRCULAR
    horn = parameters.horn_jones.mean(axis=0) @ _CIRCULAR
    swapped = np.array([plate[0, 1] * source[1], plate[1, 0] * source[0]])
    fields = np.insert(horn * swapped, 1, horn @ (plate.diagonal() * source), axis=1)

    starts = []
    for choice in list(itertools.product(*map(_reflections, fields)))[1:]:
        new_fields = np.array(choice)
        new_horn = new_fields[:, ::2] / swapped
        new_plate = plate.copy()
        np.fill_diagonal(new_plate, np.linalg.solve(new_horn, new_fields[:, 1]) / source)
        shift = (new_horn - horn) @ _CIRCULAR.conj().T
        starts.append(
            replace(
                parameters,
                horn_jones=parameters.horn_jones + shift,
                hwp_jones=_CIRCULAR @ new_plate @ _CIRCULAR.conj().T,
            )
        )
    return starts


def _reflections(coefficients: Complex) -> list[Complex]:
    """The four quadratics with the same modulus on the unit circle; the given one comes first."""
    factors = [
        (np.array([1, -root]), np.array([abs(root), -root / abs(root)])) for root in np.roots(coefficients)
    ]
    return [coefficients[0] * np.convolve(first, second) for first, second in itertools.product(*factors)]
