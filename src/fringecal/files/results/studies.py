"""The netCDF files of a study. xarray is imported on first use, since a job that only solves has none."""

import json
import math
from contextlib import closing
from typing import TYPE_CHECKING

from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf.hdf5 import reading
from fringecal.files.provenance import commit, versions

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
SOLUTION_VERSION = 2
FLOORS_VERSION = 2  # a forecast, where version 1 held simulated solves


def stamp(settings: str) -> dict[str, int | str]:
    """What every result says of its origin. settings: the resolved config, as JSON."""
    seed = json.loads(settings).get("seed")
    return {
        "format_version": FORMAT_VERSION,
        "config": settings,
        **({} if seed is None else {"seed": seed if seed < 2**63 else str(seed)}),
        "commit": commit(),
        "versions": versions(),
    }


def write_result(result: "xr.Dataset", path: FilePath, settings: str) -> None:
    """Save a result with its format version and with what made it."""
    from fringecal.files.netcdf.datasets import write_netcdf

    stamped = result.drop_encoding().assign_attrs(stamp(settings))
    if "floor" in result:
        stamped.attrs["format_version"] = FLOORS_VERSION
    write_netcdf(stamped, path)


def open_result(path: FilePath) -> "xr.Dataset":
    """Load study.nc, leakage.nc or another netCDF file of a study into memory. Raises InputError."""
    import xarray as xr

    from fringecal.files.netcdf.datasets import check_loadable, open_store

    with reading(f"{path}:"), closing(open_store(path)) as store:
        check_loadable(path, 8 * sum(math.prod(one.shape) for one in store.ds.variables.values()))
        result = xr.load_dataset(store, decode_timedelta=False)
    if not {"format_version", "config"} <= result.attrs.keys():
        raise InputError(f"{path}: not the result of a study, for it lacks format_version or config")
    latest = FLOORS_VERSION if "floor" in result else FORMAT_VERSION
    latest = SOLUTION_VERSION if "gauge" in result.attrs else latest
    if result.attrs["format_version"] > latest:
        raise InputError(
            f"{path}: format_version is {result.attrs['format_version']}, but this fringecal reads up to "
            f"{latest}; upgrade it"
        )
    return result
