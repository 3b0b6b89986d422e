"""What the numbers stored in a netCDF variable stand for: their packing, and every mark of a missing one.

xarray knows neither a valid range nor a default fill, and netCDF4 ignores a mark of another type.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from netCDF4 import default_fillvals

from fringecal.arrays import Array, Mask, Real
from fringecal.errors import InputError
from fringecal.files.text import shown

_PACKING, _FILLS = ("scale_factor", "add_offset"), ("_fillvalue", "missing_value")
CODING = {*_PACKING, *_FILLS, "valid_range", "valid_min", "valid_max", "_unsigned"}


def float_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype("f4" if stored.str[1:] == "f4" else "f8")


def decoded(stored: Array, coding: Mapping[str, Any]) -> Real:
    """Floats, with NaN for what is missing. coding: the attributes in `CODING`. Raises InputError."""
    code = _Code(stored.dtype, coding)
    values = stored.view(code.dtype).astype(float_type(stored.dtype), copy=False)
    missing = code.is_outside(values)
    for mark in code.marks():
        with np.errstate(over="ignore"):
            missing = missing | (values.astype(mark.dtype, copy=False) == mark)
    if code.is_packed:
        values = values * code.scale + code.offset
    return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)


class _Code:
    """dtype: of the stored numbers, with `_Unsigned` followed."""

    def __init__(self, stored: np.dtype[Any], coding: Mapping[str, Any]) -> None:
        self._stored, self._coding, self.dtype = stored, coding, stored
        if stored.kind == "i" and str(coding.get("_unsigned")).lower() == "true":
            self.dtype = np.dtype(stored.str.replace("i", "u"))
        self.scale, self.offset = (
            float(self._given(name, 1)[0]) if name in coding else plain
            for name, plain in zip(_PACKING, (1.0, 0.0), strict=True)
        )
        if not (self.scale and np.isfinite([self.scale, self.offset]).all()):
            raise InputError(f"has scale_factor {self.scale:g} and add_offset {self.offset:g}; correct them")
        self.is_packed = (self.scale, self.offset) != (1, 0)

    def _given(self, name: str, count: int | None = None) -> Array:
        """An attribute's numbers, which may be written as text. count: how many there have to be."""
        given = np.atleast_1d(self._coding[name])
        if given.dtype.kind not in "fiu":
            try:
                given = np.array(" ".join(map(str, given)).replace(", ", " ").split(), float)
            except ValueError:
                given = np.zeros(0)
        if (count and len(given) != count) or (not len(given) and any(map(str.isdigit, self._shown(name)))):
            wanted = "two numbers" if count == 2 else "a number"
            raise InputError(f"has the {name} {self._shown(name)}, which should be {wanted}")
        is_own = given.dtype.str[1:] == self._stored.str[1:]
        return given.astype(self.dtype.str[1:]) if is_own else given

    def _shown(self, name: str) -> str:
        return shown(self._coding[name])

    def _may_be_unpacked(self, given: Array) -> bool:
        """The conventions want a packed variable's attributes in its own type, but writers differ."""
        return self.is_packed and self.dtype.kind != "f" and given.dtype.kind == "f"

    def _packed(self, given: Array) -> Real:
        return (given.astype(float) - self.offset) / self.scale

    def marks(self) -> Iterator[Any]:
        """The stored values that mean missing, each in the precision at which to compare with it."""
        own = float_type(self._stored).type
        if self._has_default_fill():
            yield own(np.array(default_fillvals[self._stored.str[1:]], self._stored).view(self.dtype))
        for given in map(self._given, filter(self._coding.__contains__, _FILLS)):
            given = given[~np.isnan(given)]
            with np.errstate(over="ignore"):
                marks = given.astype("f4" if self.dtype.kind == "f" and given.dtype == "f4" else own)
            yield from marks
            if self._may_be_unpacked(given):
                yield from np.rint(self._packed(given))

    def _has_default_fill(self) -> bool:
        """Short integers may need every value: 255 is an ordinary index of a detector."""
        if self.dtype.itemsize >= 4:
            return True
        is_packed_byte = self.is_packed and self.dtype == self._stored
        return "_fillvalue" not in self._coding and (self.dtype.itemsize == 2 or is_packed_byte)

    def is_outside(self, values: Real) -> Mask:
        """Of the valid range. values: still packed."""
        outside = np.zeros((), bool)
        for name, sides in {"valid_range": (-1, 1), "valid_min": (-1,), "valid_max": (1,)}.items():
            if name in self._coding:
                bounds = self._given(name, len(sides))
                if bounds[0] > bounds[-1]:
                    raise InputError(f"has the {name} {self._shown(name)}; put the lower end first")
                outside = outside | self._is_beyond(values, name, bounds, sides)
        return outside

    def _is_beyond(self, values: Real, name: str, bounds: Array, sides: tuple[int, ...]) -> Mask:
        def beyond(ends: Array, turn: float = 1) -> Any:
            pairs = zip(ends, sides, strict=True)
            return np.any([values > end if side * turn > 0 else values < end for end, side in pairs], axis=0)

        if not self._may_be_unpacked(bounds):
            with np.errstate(over="ignore"):
                return beyond(bounds.astype(values.dtype))
        outside, limits = beyond(np.rint(self._packed(bounds)), self.scale), np.iinfo(self.dtype)
        may_be_packed = (bounds == np.rint(bounds)) & (bounds >= limits.min) & (bounds <= limits.max)
        if may_be_packed.all():
            is_marked = np.isin(values, list(self.marks()))
            if ((outside != beyond(bounds)) & ~is_marked).any():
                raise InputError(
                    f"has the {name} {self._shown(name)} in floats, which may count before or after "
                    f"scale_factor; give it packed, as {self._stored.name}"
                )
        return outside
