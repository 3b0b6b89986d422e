"""Labelled arrays that can be saved without xarray, which takes longer to import than many a job's solves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fringecal.arrays import Array
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf.hdf5 import creating

if TYPE_CHECKING:
    import xarray as xr


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Array
    attributes: Mapping[str, str]


@dataclass(frozen=True)
class LabelledArrays:
    """The arguments of an `xarray.Dataset` of numbers and text."""

    variables: dict[str, Variable]
    coordinates: dict[str, Variable]

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        return xr.Dataset(self.variables, self.coordinates)

    def write(self, path: FilePath, attributes: Mapping[str, Any]) -> None:
        """A netCDF file that xarray opens as `dataset()` with these attributes. Raises OSError."""
        with creating(path) as file:
            file.setncatts({**attributes, "coordinates": " ".join(self.coordinates)})
            for name, (dims, values, own) in (self.variables | self.coordinates).items():
                for dim, size in zip(dims, values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                is_text = np.issubdtype(values.dtype, np.str_)
                variable = file.createVariable(name, str if is_text else values.dtype, dims)
                variable.setncatts(dict(own))
                variable[...] = values
