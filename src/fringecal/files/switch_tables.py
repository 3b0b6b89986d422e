"""From a table of raw powers, one row for each reading, to an observation. docs/own-data.md describes it."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fringecal.arrays import Index, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf import MAGIC, numbers, open_netcdf
from fringecal.files.table import Table, read_table, word
from fringecal.files.units import ANGLE, to_si
from fringecal.files.variables import check_sizes
from fringecal.instrument.layouts import direction_cosines
from fringecal.instrument.measurement import Setup
from fringecal.instrument.modulation import stepped
from fringecal.instrument.observation import DIMENSIONS, PLANES, Observation
from fringecal.instrument.switches import CYCLE, STATES, combine_readings

MOST_BYTES = 1_000_000_000
MOST_ROWS = 30_000_000
MOST_FRINGES = 50_000_000

_REQUIRED = ("horn_i", "horn_j", "detector", "power")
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
_WORDS = ("state", "plane")
_STATES = {
    word: number for number, state in enumerate(STATES) for word in (state, state.removesuffix("_closed"))
}
_STATES |= {"open": 0, "all": 0, "closed_i": 1, "closed_j": 2, "ij": 3, "ij_closed": 3}


def read_switches(path: FilePath, setup: Setup) -> Observation:
    """The table may bring its own pointings and plate angles, and must if `setup` has no pointings."""
    table = _read(path)
    if not (read := ~np.isnan(table.columns["power"])).any():
        raise InputError(f"{path}: power is empty in every row")
    table = replace(
        table, columns={name: c[read] for name, c in table.columns.items()}, rows=table.rows[read]
    )
    n_h, n_q = len(setup.instrument.horn_position), len(setup.instrument.detector_position)
    i, j = _indices(table, "horn_i", n_h), _indices(table, "horn_j", n_h)
    table.require("horn_j", i != j, "it should differ from horn_i")
    state = _states(table)
    state = np.where(i > j, np.array([0, 2, 1, 3])[state], state)
    pairs, baseline = np.unique(np.minimum(i, j) * n_h + np.maximum(i, j), return_inverse=True)
    setup, pointing = _pointings(table, setup)
    setup, channel = _channels(table, setup)
    shape = (len(pairs), 2, len(setup.pointing_direction), len(setup.modulation.weight), n_q)
    if (size := math.prod(shape)) > MOST_FRINGES:
        raise InputError(f"{path}: it would give {size:,} fringes, above the limit of {MOST_FRINGES:,}")
    check_sizes(dict(zip(DIMENSIONS, shape, strict=True)))

    power, sigma = table.columns["power"], table.columns.get("sigma")
    table.require("power", ~np.isinf(power), "it should be finite, or empty")
    if sigma is not None:
        dead = (sigma == 0) & (power == 0)
        table.require("sigma", (sigma > 0) | np.isnan(sigma) | dead, "it should be positive, or empty")
        if table.units["sigma"] not in ("", table.units["power"]):
            raise InputError(f"{path}: power and sigma should have one unit")
    datum = np.ravel_multi_index(
        (baseline, _planes(table), pointing, channel, _indices(table, "detector", n_q)), shape
    )
    fringe, noise = combine_readings(shape, datum, state, power, sigma)
    if np.isnan(fringe).all():
        raise InputError(f"{path}: no fringe has a power in all four states, {', '.join(STATES)}")
    horn_i, horn_j = np.divmod(pairs, n_h)
    observation = Observation(setup, horn_i, horn_j, fringe, noise, is_from_lab=setup.has_lab_optics)
    observation.check()
    return observation


def _read(path: FilePath) -> Table:
    try:
        with open(path, "rb") as file:
            is_netcdf = file.read(4) in MAGIC
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not is_netcdf:
        return read_table(path, _REQUIRED, _OPTIONAL, _WORDS, MOST_BYTES)
    with open_netcdf(path) as dataset:
        found = [
            name for name in (*_REQUIRED, *_OPTIONAL) if name in dataset.variables or name in dataset.dims
        ]
        if missing := [name for name in _REQUIRED if name not in found]:
            raise InputError(f"{path}: has no variable {', '.join(missing)}")
        sizes = dataset["power"].sizes
        if not 0 < (count := math.prod(sizes.values())) <= MOST_ROWS:
            raise InputError(f"{path}: power has {count:,} values, but a table has 1 to {MOST_ROWS:,}")
        columns = {}
        for name in found:
            variable = dataset[name].variable
            if not set(variable.dims) <= set(sizes):
                raise InputError(f"{path}: {name} has a dimension that power lacks")
            if name in _WORDS:
                codes, texts = pd.factorize(variable.values.ravel(), use_na_sentinel=False)
                tidy = [
                    word(text.decode(errors="replace") if isinstance(text, bytes) else str(text))
                    for text in texts
                ]
                values = np.array(tidy, object)[codes].reshape(variable.shape)
            else:
                values = numbers(variable, f"{path}: {name}").astype(float)
            columns[name] = xr.Variable(variable.dims, values).set_dims(sizes).to_numpy().ravel()
        units = {name: str(dataset[name].attrs.get("units", "")) for name in found}
    return Table(path, columns, units, np.arange(count), "row")


def _indices(table: Table, name: str, count: int) -> Index:
    values = table.columns[name]
    table.require(name, np.isin(values, np.arange(count)), f"it should be an index from 0 to {count - 1}")
    return values.astype(int)


def _coded(table: Table, name: str, codes: dict[str, int], choices: tuple[str, ...]) -> Index:
    values = pd.Series(table.columns[name]).map(codes).to_numpy(float)
    table.require(name, ~np.isnan(values), f"it should be one of {', '.join(choices)}")
    return values.astype(int)


def _states(table: Table) -> Index:
    if "state" in table.columns:
        return _coded(table, "state", _STATES, STATES)
    if "step" not in table.columns:
        raise InputError(f"{table.path}: has no column state, nor step for a cycle of six")
    step = table.columns["step"] - (0 not in table.columns["step"])
    table.require("step", np.isin(step, np.arange(len(CYCLE))), "a cycle runs from 0 to 5, or from 1 to 6")
    return np.array(CYCLE)[step.astype(int)]


def _planes(table: Table) -> Index:
    if "plane" not in table.columns:
        raise InputError(f"{table.path}: has no column plane; add one that says x or y")
    return _coded(table, "plane", {plane: number for number, plane in enumerate(PLANES)}, PLANES)


def _distinct(table: Table, *names: str) -> tuple[Real, Index]:
    """The different values of some columns, in the order in which they first come, and each row's number."""
    for name in names:
        table.require(name, np.isfinite(table.columns[name]), "it should be a number")
    codes, values = pd.MultiIndex.from_arrays([table.columns[name] for name in names]).factorize()
    return np.array(values.tolist()), codes


def _pointings(table: Table, setup: Setup) -> tuple[Setup, Index]:
    axes = ("pointing_x", "pointing_y")
    if not set(axes) <= table.columns.keys():
        if "pointing" in table.columns and len(setup.pointing_direction):
            return setup, _indices(table, "pointing", len(setup.pointing_direction))
        raise InputError(
            f"{table.path}: needs the columns pointing_x and pointing_y, or pointing and a setup file"
        )
    if setup.source_angle is not None:
        raise InputError(
            f"{table.path}: the setup has a source_angle for each of its own pointings, so give "
            "pointing in place of pointing_x and pointing_y"
        )
    if "pointing" in table.columns:  # two visits to one direction have different errors
        values, codes = _distinct(table, "pointing", *axes)
        order = np.argsort(values[:, 0], kind="stable")
        directions, codes = values[order, 1:], np.argsort(order)[codes]
        first = np.searchsorted(values[order, 0], table.columns["pointing"])
        table.require("pointing", codes == first, "an earlier row gives that pointing another direction")
    else:
        directions, codes = _distinct(table, *axes)
    units = [table.units[axis] for axis in axes]
    if any(unit not in ("", "1") for unit in units):
        angles = [to_si(unit, ANGLE, f"{table.path}: {axis}") for unit, axis in zip(units, axes, strict=True)]
        directions = direction_cosines(directions * angles)
    return replace(setup, pointing_direction=directions), codes


def _channels(table: Table, setup: Setup) -> tuple[Setup, Index]:
    if "hwp_angle" not in table.columns:
        if "channel" in table.columns:
            return setup, _indices(table, "channel", len(setup.modulation.weight))
        raise InputError(f"{table.path}: has no column hwp_angle_deg, nor channel")
    if not table.units["hwp_angle"]:
        raise InputError(f"{table.path}: hwp_angle has no unit; call it hwp_angle_deg or hwp_angle_rad")
    stokes = setup.modulation.stokes
    if not (stokes == stokes[0]).all():
        raise InputError(
            f"{table.path}: the setup has several sources, so give channel in place of hwp_angle"
        )
    table.require("hwp_angle", np.isfinite(table.columns["hwp_angle"]), "it should be a number")
    angles, codes = np.unique(table.columns["hwp_angle"], return_inverse=True)
    try:
        check_sizes({"channel": len(angles)})
    except InputError as error:
        mend = "each different hwp_angle is a channel, so give the angles that the plate was set to"
        raise InputError(f"{table.path}: {error}; {mend}") from None
    angles = angles * to_si(table.units["hwp_angle"], ANGLE, f"{table.path}: hwp_angle")
    return replace(setup, modulation=stepped(angles, stokes[0])), codes
