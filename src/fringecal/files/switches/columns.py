"""The columns of a table of raw powers, from CSV or netCDF."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fringecal.arrays import Array
from fringecal.config import MOST_READINGS_TIMES
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf.datasets import flags, numbers, open_netcdf, where_else
from fringecal.files.netcdf.length import MAGIC
from fringecal.files.switches.closed_horns import horn_sets, parse_closed
from fringecal.files.tables.headings import MEASURES, Heading, heading, located
from fringecal.files.tables.table import Table, as_written, missing_columns, read_table, word

MOST_BYTES = 1_000_000_000
MOST_ROWS = 30_000_000

_BY_BASELINE = ("horn_i", "horn_j", "detector", "power")
_BY_LIST = ("closed", "detector", "power")
_OPTIONAL = (
    "state",
    "step",
    "plane",
    "sigma",
    "pointing",
    "channel",
    "pointing_x",
    "pointing_y",
    "hwp_angle",
)
_WORDS, _TEXTS = ("state", "plane"), ("closed", "reading")


def read_powers(path: FilePath, n_h: int, readings: bool) -> Table:
    """It has `closed` if the file lists closed horns, as the sets of `fringecal.files.switches.closed_horns`.

    readings: whether to prefer that list to a baseline and its state, in a file that has both.
    """
    try:
        with open(path, "rb") as file:
            is_netcdf = file.read(4) in MAGIC
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if is_netcdf:
        with open_netcdf(path) as dataset:
            table = _from_netcdf(path, dataset, n_h, readings)
    else:
        wanted = _wanted(path, lambda names: missing_columns(path, names, MOST_BYTES), readings)
        table = read_table(path, *wanted, _WORDS, MOST_BYTES, _TEXTS)
    is_text = "closed" in table.columns and isinstance(table.columns["closed"][0], str)
    return parse_closed(table, n_h) if is_text else table


def _wanted(
    path: FilePath, missing: Callable[[Sequence[str]], list[str]], readings: bool
) -> tuple[Sequence[str], list[str]]:
    """The required and the optional columns of the form to which a table comes nearest."""
    by_list = missing(_BY_LIST)
    by_baseline = min((missing((*_BY_BASELINE, name)) for name in ("state", "step")), key=len)
    if by_list == ["closed"] and {"horn_i", "horn_j"} <= {*by_baseline}:
        raise InputError(f"{path}: has no column horn_i, horn_j, nor closed for a list of the closed horns")
    if "closed" not in by_list and (len(by_list) < len(by_baseline) or (readings and not by_list)):
        return _BY_LIST, [*(name for name in _OPTIONAL if name != "state"), "horn_i", "horn_j", "reading"]
    return _BY_BASELINE, [*_OPTIONAL, *["reading"] * readings]


def _from_netcdf(path: FilePath, dataset: xr.Dataset, n_h: int, readings: bool) -> Table:
    headings = _headings(dataset)
    names = {one.name for one in headings}
    required, optional = _wanted(
        path, lambda wanted: [name for name in wanted if name not in names], readings
    )
    if missing := [name for name in required if name not in names]:
        if place := where_else(dataset, missing[0]):
            raise InputError(f"{path}: {missing[0]} is missing{place}")
        raise InputError(f"{path}: has no variable {', '.join(missing)}")
    found = {n: headings[index] for n, index in located(headings, (*required, *optional), str(path)).items()}
    sizes = dataset[found["power"].text].sizes
    if not 0 < (count := math.prod(sizes.values())) <= MOST_ROWS:
        raise InputError(f"{path}: power has {count:,} values, but a table has 1 to {MOST_ROWS:,}")
    columns, units = {}, {}
    for name, one in found.items():
        own = one.text
        variable, place = dataset[own].variable, f"{path}: {own}"
        dims = [str(dim) for dim in variable.dims if (own, dim) != ("horn_open", "horn")]
        if not set(dims) <= set(sizes):
            raise InputError(f"{place} has a dimension that power lacks")
        if own == "horn_open":
            values = _closed(variable, dims, n_h, place)
        elif name in (*_WORDS, *_TEXTS):
            values = _text(variable, word if name in _WORDS else as_written)
        else:
            values = numbers(variable, place).astype(float)
        columns[name] = xr.Variable(dims, values).set_dims(sizes).to_numpy().ravel()
        units[name] = one.stating(variable.attrs.get("units", variable.attrs.get("unit"))).unit(str(path))
    return Table(path, columns, units, np.arange(count), "row")


def _headings(dataset: xr.Dataset) -> list[Heading]:
    """Of all that may be a column. A dimension without values counts from 0, which suits only an index."""
    own = {str(name) for name in (*dataset.variables, *({*dataset.dims} - MEASURES))}
    # A dimension called `reading` may count rows, and on a grid the order of repeats says as much.
    own -= {"reading"} & {*dataset.dims}
    headings = [heading(name)._replace(text=name) for name in sorted(own)]
    headings = [
        one
        for one in headings
        if one.text == one.name or (one.text in dataset.variables and one.name not in own)
    ]
    if "horn_open" in own:
        return [Heading("horn_open", "closed"), *(one for one in headings if one.name != "closed")]
    return headings


def _text(variable: xr.Variable, tidy: Callable[[str], str]) -> Array:
    codes, texts = pd.factorize(variable.values.ravel(), use_na_sentinel=False)
    cells = [tidy(str(text)) for text in texts]
    return np.array(cells, object)[codes].reshape(variable.shape)


def _closed(horn_open: xr.Variable, dims: list[str], n_h: int, place: str) -> Array:
    if horn_open.sizes.get("horn") != n_h:
        raise InputError(f"{place} needs a dimension horn of size {n_h}, as the instrument has")
    if horn_open.size > (most := MOST_READINGS_TIMES["horn"]):
        raise InputError(f"{place} has {horn_open.size:,} values, above the limit of {most:,}")
    return horn_sets(~flags(horn_open, [*dims, "horn"], place))
