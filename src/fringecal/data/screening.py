"""Values that no detector measured: the codes that instruments and loggers write in place of a datum.

There are two families. An *overload* is a huge number, such as a multimeter's 9.9·10³⁷. A *fill value* is
−999, −9999 and so on. The data may be in any unit, so a value counts as a code only if it also stands apart
from all the others. Any other wild value is a glitch, which takes a model to find.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fringecal.arrays import Mask, Real, blocks
from fringecal.instrument.observation import Rows

_LEAST_OVERLOAD = 1e20  # in the data's unit; the smallest of the usual huge codes
_OVERLOAD_GAP = 1e6  # times the largest other value; data that are merely in a small unit leave no such gap
_FILL_VALUES = 1.0 - 10.0 ** np.arange(3, 8)  # −999 to −9,999,999, all of which single precision holds
_FILL_GAP = 0.1  # of a detector's range, below its lowest other value; whole counts can be −999 by chance
_BLOCK = 2**22  # values that are read at once


@dataclass(frozen=True)
class Screened:
    """Rows with NaN in place of their codes. Axis 1 is the plane, and the last is the detector.

    overload: the magnitude from which a value is one. fill_below: (plane, detector), under which a fill value
    is no datum.
    """

    rows: Rows
    overload: float
    fill_below: Real

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    def is_code(self, values: Real) -> Mask:
        fill_below = np.expand_dims(self.fill_below, tuple(range(1, len(self.shape) - 2)))
        is_overload = np.isfinite(values) & (abs(values) >= np.float64(self.overload))
        return is_overload | (np.isin(values, _FILL_VALUES) & (values < fill_below))

    def __getitem__(self, rows: Any, /) -> Real:
        values = self.rows[rows]
        return np.where(self.is_code(values), np.nan, values)


@dataclass(frozen=True)
class Screening:
    """rows: the data without their codes. codes: (plane, detector), how many each had. example: one of them.

    nonzero: how many data are left, apart from zeros, which often fill a plane that was not read.
    """

    rows: Rows
    nonzero: int
    codes: Real
    example: float = math.nan


def screen(rows: Rows) -> Screening:
    """One pass over fringes or powers, and a second if they may hold codes. Rows without any are kept."""
    axes = 0, *range(2, len(rows.shape) - 1)
    lowest = np.full((2, rows.shape[-1]), np.inf)
    highest = -lowest
    least_huge, nonzero, suspects = math.inf, 0, 0
    for values in _blocks(rows):
        is_ordinary = np.isfinite(values)
        nonzero += int(np.count_nonzero(is_ordinary & (values != 0)))
        is_huge = is_ordinary & (abs(values) >= _LEAST_OVERLOAD)
        is_suspect = is_huge | np.isin(values, _FILL_VALUES)
        suspects += int(np.count_nonzero(is_suspect))
        least_huge = min(least_huge, float(abs(values[is_huge]).min(initial=np.inf)))
        is_ordinary &= ~is_suspect
        lowest = np.minimum(lowest, values.min(axes, where=is_ordinary, initial=np.inf))
        highest = np.maximum(highest, values.max(axes, where=is_ordinary, initial=-np.inf))

    codes, example = np.zeros(lowest.shape), math.nan
    largest = float(max(highest.max(), -lowest.min()))
    if not (suspects and largest > 0):
        return Screening(rows, nonzero, codes)
    overload = least_huge if least_huge > _OVERLOAD_GAP * largest else math.inf
    screened = Screened(rows, overload, lowest - _FILL_GAP * (highest - lowest).clip(0))
    for values in _blocks(rows):
        is_code = screened.is_code(values)
        codes += is_code.sum(axes)
        if is_code.any():
            example = float(values[is_code][0])
    return Screening(screened if codes.any() else rows, nonzero - int(codes.sum()), codes, example)


def _blocks(rows: Rows) -> Iterator[Real]:
    for run in blocks(rows.shape[0], math.prod(rows.shape[1:]), _BLOCK):
        yield np.asarray(rows[run], float)
