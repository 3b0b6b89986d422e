"""What the columns of a table of raw powers mean. Every function raises InputError at the first bad row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fringecal.arrays import Index, Mask, Real
from fringecal.errors import InputError
from fringecal.files.campaign.variables import check_sizes
from fringecal.files.tables.table import Table
from fringecal.files.units import ANGLE, is_decibel, to_si
from fringecal.instrument.layouts import direction_cosines
from fringecal.instrument.measurement import Setup
from fringecal.instrument.modulation import stepped
from fringecal.instrument.observation import PLANES
from fringecal.instrument.switches import CYCLE, STATES

STATE_WORDS = {
    word: number for number, state in enumerate(STATES) for word in (state, state.removesuffix("_closed"))
}
STATE_WORDS |= {"open": 0, "all": 0, "closed_i": 1, "closed_j": 2, "ij": 3, "ij_closed": 3}


def with_power(table: Table) -> Mask:
    if not (read := ~np.isnan(table.columns["power"])).any():
        raise InputError(f"{table.path}: power is empty in every row")
    return read


def powers_of(table: Table) -> tuple[Real, Real | None]:
    """And their sigma, if the table has it."""
    power, sigma = table.columns["power"], table.columns.get("sigma")
    table.require("power", ~np.isinf(power), "it should be finite, or empty")
    if is_decibel(table.units["power"]):
        raise InputError(
            f"{table.path}: power is in decibels, which cannot be added; give it in a linear unit"
        )
    if sigma is not None:
        dead = (sigma == 0) & (power == 0)
        table.require("sigma", (sigma > 0) | np.isnan(sigma) | dead, "it should be positive, or empty")
        if table.units["sigma"] not in ("", table.units["power"]):
            raise InputError(f"{table.path}: power and sigma should have one unit")
    return power, sigma


def baselines_of(table: Table, n_h: int) -> tuple[Index, Index]:
    i, j = indices_of(table, "horn_i", n_h), indices_of(table, "horn_j", n_h)
    table.require("horn_j", i != j, "it should differ from horn_i")
    return i, j


def indices_of(table: Table, name: str, count: int) -> Index:
    values = table.columns[name]
    table.require(name, np.isin(values, np.arange(count)), f"it should be an index from 0 to {count - 1}")
    return values.astype(int)


def _coded(table: Table, name: str, codes: dict[str, int], choices: tuple[str, ...]) -> Index:
    values = pd.Series(table.columns[name]).map(codes).to_numpy(float)
    table.require(name, ~np.isnan(values), f"it should be one of {', '.join(choices)}")
    return values.astype(int)


def states_of(table: Table, whole: Table) -> Index:
    """whole: the table with its rows that have no power, which may alone show that steps count from 0."""
    if "state" in table.columns:
        return _coded(table, "state", STATE_WORDS, STATES)
    if "step" not in table.columns:
        raise InputError(f"{table.path}: has no column state, nor step for a cycle of six, nor closed")
    step = table.columns["step"] - (0 not in whole.columns["step"])
    table.require("step", np.isin(step, np.arange(len(CYCLE))), "a cycle runs from 0 to 5, or from 1 to 6")
    return np.array(CYCLE)[step.astype(int)]


def planes_of(table: Table) -> Index:
    if "plane" not in table.columns:
        raise InputError(f"{table.path}: has no column plane; add one that says x or y")
    return _coded(table, "plane", {plane: number for number, plane in enumerate(PLANES)}, PLANES)


def _distinct(table: Table, *names: str) -> tuple[Real, Index]:
    """The different values of some columns, in the order in which they first come, and each row's number."""
    for name in names:
        table.require(name, np.isfinite(table.columns[name]), "it should be a number")
    codes, values = pd.MultiIndex.from_arrays([table.columns[name] for name in names]).factorize()
    return np.array(values.tolist()), codes


def pointings_of(table: Table, setup: Setup) -> tuple[Setup, Index]:
    axes = ("pointing_x", "pointing_y")
    if not set(axes) <= table.columns.keys():
        if "pointing" in table.columns and len(setup.pointing_direction):
            return setup, indices_of(table, "pointing", len(setup.pointing_direction))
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


def channels_of(table: Table, setup: Setup) -> tuple[Setup, Index]:
    if "hwp_angle" not in table.columns:
        if "channel" in table.columns:
            return setup, indices_of(table, "channel", len(setup.modulation.weight))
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
