"""The variables and attributes of an observation's file, checked and in SI units."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fringecal.arrays import Index, Mask, Real
from fringecal.config import MOST_READINGS, MOST_READINGS_TIMES
from fringecal.errors import InputError
from fringecal.files.netcdf.datasets import SLAB, FileRows, flags, numbers, where_else
from fringecal.files.text import shown
from fringecal.files.units import Units, to_si
from fringecal.instrument.observation import DIMENSIONS, PLANES, Rows
from fringecal.instrument.profile import MOST_ANGLES
from fringecal.instrument.readings import READING_DIMENSIONS

FORMAT_VERSION = 2
DATA_DIMENSIONS = {"fringe": DIMENSIONS, "power": READING_DIMENSIONS}

# Products of dimensions. QUBIC's full instrument with 1000 pointings stays below each by 2.5 times or more.
LIMITS: dict[tuple[str, ...], int] = {
    ("horn",): 1000,
    ("detector",): 10_000,
    ("pointing",): 10_000,
    ("channel",): 128,
    ("step",): 4096,
    ("angle",): MOST_ANGLES,
    ("baseline",): 499_500,
    ("horn", "detector"): 2_500_000,
    ("horn", "horn", "channel"): 20_000_000,
    ("horn", "horn", "pointing"): 500_000_000,
    ("pointing", "channel", "detector"): 25_000_000,
    ("baseline", "pointing", "channel", "detector"): 2 * 10**12,
    ("reading",): MOST_READINGS,
    **{("reading", dim): limit for dim, limit in MOST_READINGS_TIMES.items()},
}
_LABELS = {"axis": ["x", "y"], "stokes": ["i", "q", "u", "v"]}
_LETTERS = {str(ord(letter)): letter.lower() for letter in "xyiquvXYIQUV"}


def check_sizes(sizes: Mapping[Any, int]) -> None:
    for names, limit in LIMITS.items():
        if (size := math.prod(sizes.get(name, 1) for name in names)) > limit:
            raise InputError(f"{' × '.join(names)} has size {size:,}, above the limit of {limit:,}")
        if not size:
            raise InputError(f"the dimension {names[0]} is empty")


def _number(given: Any) -> float:
    try:
        return float(np.asarray(given).item())
    except (TypeError, ValueError):
        return math.nan


class Variables:
    """Every method raises InputError.

    planes: where in (x, y) each of the file's planes belongs. data: the key of `DATA_DIMENSIONS` for it.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        if (version := self.attribute("format_version")) > FORMAT_VERSION or version % 1:
            raise InputError(
                f"format_version is {version:g}, but this fringecal reads up to {FORMAT_VERSION}; upgrade it"
            )
        self.version = int(version)
        of_readings = "fringe" not in dataset and (
            "power" in dataset or "horn_open" in dataset or bool(where_else(dataset, "horn_open"))
        )
        self.data = "power" if of_readings else "fringe"
        check_sizes({dim: size for dim, size in dataset.sizes.items() if of_readings or dim != "reading"})
        count = dataset.sizes.get("plane", 1)
        if count > len(PLANES):
            raise InputError(f"the dimension plane has size {count:,}, but it should hold x, y or both")
        labels = self._labels("plane") or (list(PLANES) if count == 2 else [])
        if sorted(labels) not in (["x"], ["y"], ["x", "y"]) or len(labels) != count:
            raise InputError(
                f"plane is {shown(', '.join(labels) or 'missing')}, but it should be x, y or both"
            )
        self.planes = [PLANES.index(label) for label in labels]

    def has(self, name: str) -> bool:
        """Whether it has this optional variable of version 2. In version 1 the name may mean anything."""
        return self.version > 1 and name in self._dataset.variables

    def signed(self, name: str) -> float:
        """An attribute that may be zero or negative."""
        if name not in self._dataset.attrs:
            raise InputError(f"the attribute {name} is missing{where_else(self._dataset, name)}")
        if not math.isfinite(value := _number(self._dataset.attrs[name])):
            raise InputError(
                f"the attribute {name} is {shown(self._dataset.attrs[name])}, but it should be a number"
            )
        return value

    def attribute(self, name: str, default: float | None = None) -> float:
        if name != "format_version" and self.has(name) and name not in self._dataset.attrs:
            raise InputError(f"{name} is a variable, but it should be an attribute of the file")
        if name not in self._dataset.attrs and default is None:
            hint = where_else(self._dataset, name) or "; is this an observation?"
            raise InputError(f"the attribute {name} is missing{hint}")
        given = self._dataset.attrs.get(name, default)
        value = _number(given)
        if not (0 < value < math.inf or value == default):
            raise InputError(f"the attribute {name} is {shown(given)}, but it should be a positive number")
        return value

    def _text(self, name: str) -> list[str]:
        if name not in self._dataset.variables or self._dataset[name].dims not in ((), (name,)):
            return []
        return [str(value) for value in np.atleast_1d(self._dataset[name].values).tolist()]

    def _labels(self, name: str) -> list[str]:
        """Numbers in place of labels only count the entries, unless they are the codes of letters."""
        if (variable := self._dataset.variables.get(name)) is None:
            return []
        labels = self._text(name)
        if variable.dtype.kind in "fiu":
            return [_LETTERS[code] for code in labels] if {*labels} <= _LETTERS.keys() else []
        if variable.dims not in ((), (name,)):
            raise InputError(
                f"{name} has its labels along ({shown(', '.join(map(str, variable.dims)))}), but they should "
                f"lie along the dimension {name}"
            )
        return [label.strip().lower() for label in labels]

    def _variable(self, name: str, dims: Sequence[str], optional: Sequence[str] = ()) -> xr.Variable:
        if name not in self._dataset.variables:
            hint = where_else(self._dataset, name)
            raise InputError(f"the variable {name} ({', '.join(dims)}) is missing{hint}")
        variable = self._dataset[name].variable
        own = set(variable.dims)
        if not {*dims} - {*optional} <= own <= {*dims} or len(own) < variable.ndim:
            raise InputError(
                f"{name} has the dimensions ({shown(', '.join(map(str, variable.dims)))}), but it needs "
                f"{'some of ' * (len(optional) == len(dims))}({', '.join(dims)}), in any order"
            )
        return variable

    def array(self, name: str, *dims: str, optional: Sequence[str] = ()) -> Real:
        variable, sizes = self._variable(name, dims, optional), self._dataset.sizes
        if (expected := _LABELS.get(dims[-1])) and sizes[dims[-1]] != len(expected):
            raise InputError(f"the dimension {dims[-1]} has size {sizes[dims[-1]]:,}, not {len(expected)}")
        values = xr.Variable(variable.dims, numbers(variable, name).astype(float))
        array = np.array(values.set_dims({dim: sizes.get(dim, 1) for dim in dims}).values, order="C")
        if not np.isfinite(array).all():
            raise InputError(
                f"{name} holds NaN, an infinite value or one marked as missing; only {self.data} and sigma "
                "may have gaps"
            )
        if expected and (labels := self._labels(dims[-1])):
            if sorted(labels) != sorted(expected):
                raise InputError(f"{dims[-1]} is {shown(', '.join(labels))}, not {', '.join(expected)}")
            array = np.take(array, [labels.index(label) for label in expected], axis=-1)
        return array

    def measure(self, name: str, units: Units, most: float, *dims: str, optional: Sequence[str] = ()) -> Real:
        """In SI units. Values without a unit are taken to be in those, unless they exceed `most`."""
        values, unit = self.array(name, *dims, optional=optional), self.unit(name)
        if not unit and abs(values).max() > most:
            raise InputError(
                f"{name} has no attribute `units` and reaches {abs(values).max():g}, which cannot be "
                f"{next(iter(units))}; give one of {', '.join(units)}"
            )
        return values * (to_si(unit, units, name) if unit else 1.0)

    def unit(self, name: str) -> str:
        attributes = {str(key).lower(): value for key, value in self._dataset[name].attrs.items()}
        return str(attributes.get("units", attributes.get("unit", ""))).strip()

    def indices(self, name: str, of: str) -> Index:
        values = self.array(name, DATA_DIMENSIONS[self.data][0])
        if (bad := (values % 1 != 0) | (abs(values) > 2**31)).any():
            raise InputError(f"{name} holds {values[bad][0]:g}, which is not the index of a {of}")
        return values.astype(int)

    def flags(self, name: str, *dims: str) -> Mask:
        return flags(self._variable(name, dims), dims, name)

    def rows(self, name: str) -> Rows:
        """The data, or their sigma."""
        dims, single = DATA_DIMENSIONS[self.data], ("plane",) * (len(self.planes) == 1)
        variable = self._variable(name, dims, dims if name == "sigma" else single)
        if (unit := self.unit(name)) and self.unit(self.data) not in ("", unit):
            raise InputError(
                f"sigma is in {shown(unit)} and {self.data} in {shown(self.unit(self.data))}; use one unit"
            )
        numbers(variable[(slice(1),) * variable.ndim], name)  # so that what cannot be read is refused now
        rows = FileRows(variable, dims, self.planes, name)
        return rows[:] if variable.size <= SLAB or dims[0] not in variable.dims else rows

    def names(self) -> dict[str, list[str]]:
        return {
            dim: labels for dim in ("horn", "detector", "pointing", "channel") if (labels := self._text(dim))
        }
