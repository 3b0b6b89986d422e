"""One number for each of the seven classes of parameter in Tables 2 and 3."""

import math

import numpy as np

from fringecal.arrays import Real, as_real
from fringecal.instrument.measurement import Parameters
from fringecal.polarimetry.jones import diagonal, off_diagonal

UNITS = {"alpha": "1", "pointing": "deg", "horn_position": "m", "g": "1", "e": "1", "h": "1", "xi": "1"}
PARAMETERS = tuple(UNITS)


def class_rms(values: Parameters) -> Real:
    """The root mean square of each class's real numbers, as Table 1 counts them, in `UNITS`."""
    classes = (
        as_real(values.alpha),
        np.degrees(values.pointing_direction),
        values.horn_position,
        as_real(diagonal(values.horn_jones)),
        as_real(off_diagonal(values.horn_jones)),
        as_real(diagonal(values.hwp_jones)),
        as_real(off_diagonal(values.hwp_jones)),
    )
    return np.array([math.sqrt(np.mean(numbers**2)) for numbers in classes])


def difference(first: Parameters, second: Parameters) -> Parameters:
    """first − second. It means something only if both are in one gauge."""
    return Parameters(**{name: values - getattr(second, name) for name, values in vars(first).items()})
