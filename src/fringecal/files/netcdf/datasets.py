"""netCDF files as xarray's datasets, and reading a large variable a few rows at a time."""

import itertools
import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from fringecal.arrays import Mask, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf.decoding import interpreted
from fringecal.files.netcdf.hdf5 import creating, open_file, reading
from fringecal.files.netcdf.packing import decoded, float_type
from fringecal.files.text import shown

SLAB = 2**23  # numbers held at once, and the most that a variable may have to be kept in memory
_LEAST_RUN = 2048  # numbers that must lie together in the file for a read by row to be quick
_FREELY_LOADED, _MOST_PACKING = 2**28, 100  # bytes, and as many more for each byte of the file
_MOVE = "groups are not read, so move the data to the top"


def open_store(path: FilePath) -> NetCDF4DataStore:
    """Call it within `reading`."""
    return NetCDF4DataStore(CachingFileManager(open_file, Path(path).absolute(), mode="r"))


def open_netcdf(path: FilePath) -> xr.Dataset:
    """Lazily, with every name in lower case, and with NaN for what the file marks as missing."""
    with reading(f"{path}:"):
        store = open_store(path)
        variables, groups = interpreted(store.get_variables()), dict(_groups(store.ds))
        for name, one in variables.items():
            for key in (key for key, value in one.attrs.items() if "\ufffd" in str(value)):  # not UTF-8
                one.attrs[key] = store.ds.variables[name].getncattr(key, encoding="latin-1")
        labels = {name: one for name, one in variables.items() if one.dims == (name,)}
        others = {name: one for name, one in variables.items() if name not in labels}
        if groups and not others:
            raise InputError(f"has its variables in the group {shown(next(iter(groups.values())))}; {_MOVE}")
        attributes = {str(name).lower(): value for name, value in store.get_attrs().items()}
        dataset = xr.Dataset(others, xr.Coordinates(labels, indexes={}), attributes)
    names = {*dataset.variables, *dataset.dims}
    lowered = {name: str(name).lower() for name in names if str(name).lower() not in names}
    dataset = dataset.rename(lowered) if len(set(lowered.values())) == len(lowered) > 0 else dataset
    dataset.encoding["groups"] = groups
    dataset.set_close(store.close)
    return dataset


def _groups(parent: Any) -> Iterator[tuple[str, str]]:
    """Each name of a variable or attribute below the top of a file, and its group."""
    for group in parent.groups.values():
        yield from ((name.lower(), group.path) for name in (*group.variables, *group.ncattrs()))
        yield from _groups(group)


def where_else(dataset: xr.Dataset, name: str) -> str:
    """To follow "is missing" in a message, if that variable or attribute is in a group. Otherwise empty."""
    group = dataset.encoding.get("groups", {}).get(name)
    return f" at the top of the file, but is in the group {shown(group)}; {_MOVE}" if group else ""


def check_loadable(path: FilePath, needed: int) -> None:
    """Before a file's `needed` bytes are loaded. A small file can declare variables of any size."""
    if needed > _FREELY_LOADED + _MOST_PACKING * (length := Path(path).stat().st_size):
        raise InputError(
            f"declares {needed / 1e9:,.1f} GB of values in {length:,} bytes; "
            "check the sizes of its dimensions, or save it without compression"
        )


def write_netcdf(dataset: xr.Dataset, path: FilePath) -> None:
    """The file is whole or not there. Raises OSError."""
    with creating(path) as file:
        dataset.dump_to_store(NetCDF4DataStore(file))


def numbers(variable: xr.Variable, place: str) -> Real:
    """The values of a variable of `open_netcdf` as floats, with NaN for those that are missing."""
    if variable.dtype.kind not in "fiub":
        kind = "text" if variable.dtype.kind in "OSU" else variable.dtype.name
        raise InputError(f"{place} should hold real numbers, not {kind}")
    with reading(place):
        return variable.values if variable.dtype.kind == "f" else decoded(variable.values, {})


def flags(variable: xr.Variable, dims: Sequence[str], place: str) -> Mask:
    """A variable of 1 and 0, of any type, in the order of `dims`. It is held as one byte for each."""
    whole = np.empty([variable.sizes[dim] for dim in dims], bool)
    for slab in _slabs(variable):
        values = xr.Variable(variable.dims, numbers(variable.isel(slab), place)).transpose(*dims).values
        if (bad := (values != 0) & (values != 1)).any():
            first = np.unravel_index(bad.argmax(), bad.shape)
            where = ", ".join(f"{dim} {slab[dim].start + k}" for dim, k in zip(dims, first, strict=True))
            raise InputError(f"{place} is {values[first]:g} at {where}, but it should be 1 or 0")
        whole[tuple(slab[dim] for dim in dims)] = values
    return whole


class FileRows:
    """A variable on some of `dims`, in any order, seen as an array on all of them.

    dims: first the rows, which are baselines or readings, and then `plane`.
    planes: where in (x, y) each of the file's planes belongs. One that the file lacks is NaN.
    """

    def __init__(self, variable: xr.Variable, dims: Sequence[str], planes: list[int], place: str) -> None:
        self._variable, self._dims, self._planes, self._place = variable, dims, planes, place
        sizes = dict(variable.sizes) | ({"plane": 2} if "plane" in variable.dims or len(planes) == 1 else {})
        self.shape = tuple(sizes.get(name, 1) for name in dims)
        self._is_arranged = variable.size <= SLAB or _reads_by_row(variable, dims[0])

    def __getitem__(self, rows: Any) -> Real:
        if not self._is_arranged:
            self._variable, self._is_arranged = self._rearranged(), True
        part = self._variable.isel({self._dims[0]: rows}, missing_dims="ignore")
        values = xr.Variable(part.dims, numbers(part, self._place)).set_dims(self._dims).values
        if self._planes == [0, 1] or self.shape[1] == 1:
            return values
        both = np.full((len(values), *self.shape[1:]), np.nan, values.dtype)
        both[:, self._planes] = values
        return both

    def _rearranged(self) -> xr.Variable:
        """A scratch copy with the rows first and no compression, made in one pass."""
        variable, row = self._variable, self._dims[0]
        dtype = float_type(variable.dtype)
        folder = Path(tempfile.mkdtemp(prefix="fringecal-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        if shutil.disk_usage(folder).free < (needed := variable.size * dtype.itemsize):
            raise InputError(
                f"{self._place} is compressed or not ordered by {row}, and a scratch copy needs "
                f"{needed / 1e9:.3g} GB; set TMPDIR to a folder with more room"
            )
        order = sorted(map(str, variable.dims), key=lambda name: name != row)
        with creating(folder / "copy.nc") as scratch:
            for name in order:
                scratch.createDimension(name, variable.sizes[name])
            copy = scratch.createVariable("copy", dtype, order, contiguous=True, fill_value=False)
            for slab in _slabs(variable):
                values = xr.Variable(variable.dims, numbers(variable.isel(slab), self._place))
                copy[tuple(slab[name] for name in order)] = values.transpose(*order).values
        return open_netcdf(folder / "copy.nc")["copy"].variable


def _reads_by_row(variable: xr.Variable, row: str) -> bool:
    if row not in variable.dims:
        return True
    axis, encoding = variable.dims.index(row), variable.encoding
    if chunks := encoding.get("chunksizes"):
        packed = any(encoding.get(kind) for kind in ("zlib", "zstd", "szip", "bzip2", "blosc"))
        return chunks[axis] == 1 and math.prod(chunks) >= _LEAST_RUN and not packed
    return axis == 0 or math.prod(variable.shape[axis + 1 :]) >= _LEAST_RUN


def _slabs(variable: xr.Variable) -> Iterator[dict[str, slice]]:
    """Whole chunks unless they are huge, and as many along the last axes as fit."""
    step = list(variable.encoding.get("chunksizes") or [1] * variable.ndim)
    while math.prod(step) > 2 * SLAB:
        step[step.index(max(step))] = math.ceil(max(step) / 2)
    for axis in reversed(range(variable.ndim)):
        step[axis] = min(step[axis] * max(1, SLAB // math.prod(step)), variable.shape[axis])
    cuts = [
        [slice(a, min(a + s, n)) for a in range(0, n, s)] for n, s in zip(variable.shape, step, strict=True)
    ]
    return (dict(zip(map(str, variable.dims), slab, strict=True)) for slab in itertools.product(*cuts))
