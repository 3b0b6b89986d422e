"""A netCDF file's variables as the numbers or texts that they stand for. Nothing is read until it is used."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from fringecal.arrays import Array
from fringecal.errors import InputError
from fringecal.files.netcdf.hdf5 import reading
from fringecal.files.netcdf.packing import CODING, decoded, float_type

_MOST_BYTES = 500_000_000  # of a chunk, which HDF5 holds whole, and of a variable of characters
_MOST_CHARACTERS = 10_000  # in one text
_CHUNKS_AT_ONCE = 4096  # HDF5 takes several kB for each chunk that a read touches
_MOST_MENDED = 100_000  # strings that are read one by one


def interpreted(stored: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Integers stay so unless they are packed or have a mark for gaps. Texts are objects of type `str`."""
    counting = {dim for one in stored.values() if one.dtype != "S1" for dim in one.dims} | {*stored}
    variables = {}
    for name, variable in stored.items():
        along = _characters_dimension(str(name), variable, counting) if variable.dtype == "S1" else None
        array = _Values(str(name), variable, along)
        attributes = {key: value for key, value in variable.attrs.items() if key.lower() not in CODING}
        encoding = variable.encoding if along is None else {}
        variables[name] = xr.Variable(array.dims, indexing.LazilyIndexedArray(array), attributes, encoding)
    return variables


def _characters_dimension(name: str, variable: xr.Variable, counting: set[Hashable]) -> Hashable | None:
    """That along which its texts run: the last in C, and often the first from Fortran or MATLAB."""
    others = [dim for dim in variable.dims if str(dim).lower() != name.lower()]
    if (len(others), variable.ndim) == (1, 2):  # the labels of a dimension
        return others[0]
    return next((dim for dim in reversed(others) if dim not in counting), None)


def _text(stored: bytes) -> str:
    """Characters are padded with zeros or spaces. What is not UTF-8 is taken for Latin-1."""
    stored = stored.partition(b"\0")[0].rstrip(b" ")
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("latin-1")


class _Values(BackendArray):
    """along: the dimension of a text's characters, which this array lacks."""

    def __init__(self, name: str, stored: xr.Variable, along: Hashable | None) -> None:
        self._name, self._stored, self._along = name, stored, along
        self._coding = {key.lower(): value for key, value in stored.attrs.items() if key.lower() in CODING}
        self._chunk = dict(zip(stored.dims, stored.encoding.get("chunksizes") or (), strict=False))
        self.dims = [dim for dim in stored.dims if dim != along]
        self.shape = tuple(stored.sizes[dim] for dim in self.dims)
        kind = stored.dtype.kind
        self._is_coded = kind == "f" or (kind in "iu" and bool(self._coding))
        plain = np.dtype(object) if kind == "S" else stored.dtype
        self.dtype = float_type(stored.dtype) if self._is_coded else plain

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        chunk_bytes = math.prod(self._chunk.values()) * self._stored.dtype.itemsize
        with reading(self._name, needs=3 * chunk_bytes):
            if chunk_bytes > _MOST_BYTES:
                raise InputError(
                    f"has chunks of {chunk_bytes:,} bytes, above the limit of {_MOST_BYTES:,}; "
                    "save it with smaller ones"
                )
            part = self._stored.isel(dict(zip(self.dims, key, strict=True)))
            if part.dtype.kind == "S":
                return self._joined(part)
            if part.dtype.kind == "O":
                return self._strings(part)
            return decoded(self._in_pieces(part), self._coding) if self._is_coded else self._in_pieces(part)

    def _in_pieces(self, part: xr.Variable) -> Array:
        counts = {dim: math.ceil(part.sizes[dim] / self._chunk[dim]) for dim in part.dims if self._chunk}
        if math.prod(counts.values()) <= _CHUNKS_AT_ONCE:
            values = part.values
            if values.dtype.kind == "O" != part.dtype.kind:
                raise InputError("holds lists of varying length; it should hold one number in each place")
            return values
        dim = max(counts, key=counts.__getitem__)
        middle = counts[dim] // 2 * self._chunk[dim]
        halves = [self._in_pieces(part.isel({dim: half})) for half in (slice(middle), slice(middle, None))]
        return np.concatenate(halves, part.dims.index(dim))

    def _joined(self, part: xr.Variable) -> Array:
        width = part.sizes.get(self._along, 1)
        if width > _MOST_CHARACTERS or part.size > _MOST_BYTES:
            raise InputError(
                f"has {part.size:,} characters, {width:,} in each text, above the limits of "
                f"{_MOST_BYTES:,} and {_MOST_CHARACTERS:,}"
            )
        shape = [size for dim, size in part.sizes.items() if dim != self._along]
        if not part.size:
            return np.full(shape, "", object)
        characters = self._in_pieces(part)
        if self._along is not None:
            characters = np.moveaxis(characters, part.dims.index(self._along), -1)
        codes, texts = pd.factorize(characters.ravel().view(f"S{width}"))
        return np.array([_text(text) for text in texts], object)[codes].reshape(shape)

    def _strings(self, part: xr.Variable) -> Array:
        """netCDF4 fails at the first string that is not UTF-8, and its error holds that string."""
        try:
            return np.asarray(self._in_pieces(part), object)
        except UnicodeDecodeError as error:
            if part.size > _MOST_MENDED:
                raise
            if not part.ndim:
                return np.array(_text(error.object), object)
            return np.stack([self._strings(one) for one in part])
