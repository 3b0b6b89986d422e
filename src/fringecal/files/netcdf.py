"""netCDF files as xarray's datasets, and reading a large variable a few rows at a time."""

import itertools
import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from fringecal.arrays import Mask, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.hdf5 import creating, open_file, reading
from fringecal.files.hdf5 import writing as writing
from fringecal.files.netcdf_length import MAGIC as MAGIC

SLAB = 2**23  # numbers held at once, and the most that a variable may have to be kept in memory
_LEAST_RUN = 2048  # numbers that must lie together in the file for a read by row to be quick


def open_store(path: FilePath) -> NetCDF4DataStore:
    """Call it within `reading`."""
    return NetCDF4DataStore(CachingFileManager(open_file, Path(path).absolute(), mode="r"))


def open_netcdf(path: FilePath) -> xr.Dataset:
    """Lazily, with every name in lower case."""
    with reading(f"{path}:"):
        dataset = xr.open_dataset(
            open_store(path), cache=False, decode_times=False, create_default_indexes=False
        )
    names = {*dataset.variables, *dataset.dims}
    lowered = {name: str(name).lower() for name in names if str(name).lower() not in names}
    dataset.attrs = {str(name).lower(): value for name, value in dataset.attrs.items()}
    return dataset.rename(lowered) if len(set(lowered.values())) == len(lowered) > 0 else dataset


def write_netcdf(dataset: xr.Dataset, path: FilePath) -> None:
    """The file is whole or not there. Raises OSError."""
    with creating(path) as file:
        dataset.dump_to_store(NetCDF4DataStore(file))


def numbers(variable: xr.Variable, place: str) -> Real:
    """Its values as floats, with NaN where the file was never written."""
    if variable.dtype.kind not in "fiub":
        raise InputError(f"{place} should hold real numbers, not {variable.dtype.name}")
    with reading(place):
        values = variable.values
    blank = netCDF4.default_fillvals.get(values.dtype.str[1:]) if values.dtype.itemsize >= 4 else None
    unwritten = values == np.array(blank).astype(values.dtype) if blank else np.False_
    values = values.astype(np.float32 if values.dtype.str[1:] == "f4" else float, copy=False)
    return np.where(unwritten, np.nan, values) if unwritten.any() else values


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
        dtype = np.dtype("f4" if variable.dtype.itemsize <= 4 and variable.dtype.kind == "f" else "f8")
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
    """Whole chunks, and as many along the last axes as fit."""
    step = list(variable.encoding.get("chunksizes") or [1] * variable.ndim)
    for axis in reversed(range(variable.ndim)):
        step[axis] = min(step[axis] * max(1, SLAB // math.prod(step)), variable.shape[axis])
    cuts = [
        [slice(a, min(a + s, n)) for a in range(0, n, s)] for n, s in zip(variable.shape, step, strict=True)
    ]
    return (dict(zip(map(str, variable.dims), slab, strict=True)) for slab in itertools.product(*cuts))
