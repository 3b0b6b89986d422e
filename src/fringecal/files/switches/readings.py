"""A table's rows gathered into readings, each of which has one power of the source for all its detectors."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fringecal.arrays import Array, Index, Mask, Real
from fringecal.errors import InputError
from fringecal.files.campaign.variables import check_sizes
from fringecal.files.switches import meanings
from fringecal.files.switches.closed_horns import all_but
from fringecal.files.tables.table import Table
from fringecal.instrument.measurement import Setup
from fringecal.instrument.readings import Readings
from fringecal.instrument.switches import open_horns

MOST_POWERS = 100_000_000

_OF_A_SETTING = ("closed", "horn_i", "horn_j", "step", "pointing", "pointing_x", "pointing_y")
_DITTOS = ('"', "''", "〃", "”", "“", "„")


def table_readings(table: Table, setup: Setup) -> Readings:
    """In the order in which they first come. Every power is kept, and none is averaged."""
    n_h, n_q = len(setup.instrument.horn_position), len(setup.instrument.detector_position)
    whole, read = table, meanings.with_power(table)
    table = table.only(read)
    switches, (power, sigma) = _switches(table, whole, n_h), meanings.powers_of(table)
    setup, pointing = meanings.pointings_of(table, setup)
    setup, channel = meanings.channels_of(table, setup)
    output = meanings.planes_of(table) * n_q + meanings.indices_of(table, "detector", n_q)
    if "reading" in table.columns:
        reading = _labelled(table, output, _groups([*_pattern(switches), pointing, channel]))
    else:
        reading = _in_order(whole, read)

    first = _first(reading)
    shape = (len(first), 2, n_q)
    if (size := math.prod(shape)) > MOST_POWERS:
        raise InputError(
            f"{table.path}: its {len(first):,} readings would hold {size:,} powers, above the limit of "
            f"{MOST_POWERS:,}"
        )
    check_sizes({"reading": len(first), "horn": n_h, "detector": n_q})

    def placed(values: Real) -> Real:
        full = np.full((len(first), 2 * n_q), np.nan)
        full[reading, output] = values
        return full.reshape(shape)

    own = [column[first] for column in switches]
    horn_open = all_but(own[0], n_h) if "closed" in table.columns else open_horns(n_h, *own)
    noise = None if sigma is None else placed(sigma)
    return Readings(setup, horn_open, pointing[first], channel[first], placed(power), noise)


def _switches(table: Table, whole: Table, n_h: int) -> list[Array]:
    """Each row's set of closed horns; or its two horns and their state."""
    if "closed" in table.columns:
        return [table.columns["closed"]]
    return [*meanings.baselines_of(table, n_h), meanings.states_of(table, whole)]


def _pattern(switches: list[Array]) -> list[Array]:
    """Columns that are equal in rows with the same horns closed."""
    if len(switches) == 1:
        return switches
    i, j, state = switches
    return list(np.sort([np.where(state % 2, i, -1), np.where(state > 1, j, -1)], axis=0))


def _groups(keys: Iterable[Array]) -> Index:
    """One number for the rows that agree in every key, counted as they first come."""
    group = np.zeros(1, int)
    for key in keys:
        codes, values = pd.factorize(key, use_na_sentinel=False)
        group = pd.factorize(group * len(values) + codes)[0]
    return group


def _first(group: Index) -> Index:
    return np.unique(group, return_index=True)[1]


def _labelled(table: Table, output: Index, setting: Index) -> Index:
    """Each row's reading, from the column that names it."""
    labels = table.columns["reading"]
    table.require("reading", (labels != "") & (labels != "nan"), "every row with a power needs one")
    table.require(
        "reading", ~pd.Series(labels).isin(_DITTOS).to_numpy(), "a ditto mark is no label; write it out"
    )
    reading = _groups([labels])
    first, datum = _first(reading), _groups([reading, output])
    table.require(
        "reading",
        setting == setting[first][reading],
        "an earlier row of that reading has other closed horns, another pointing or another channel; give "
        "each reading a label of its own, or drop the column",
    )
    table.require(
        "reading",
        _first(datum)[datum] == np.arange(len(datum)),
        "an earlier row of that reading has the same plane and detector; give a repeat a label of its own",
    )
    if len(first) == len(reading) > setting.max() + 1 and np.ptp(output):
        raise InputError(
            f"{table.path}: reading is different in every row, but the detectors that are read together "
            "should share it; mend or drop the column"
        )
    return reading


def _in_order(table: Table, read: Mask) -> Index:
    """The reading of each row that is `read`: a detector's nth row of one setting belongs to its nth repeat.

    A row without a power keeps its place in that count.
    """
    given = table.columns
    keys = [given[name] for name in _OF_A_SETTING if name in given]
    keys.append(given["hwp_angle" if "hwp_angle" in given else "channel"])
    if "state" in given:
        keys.append(pd.Series(given["state"]).map(meanings.STATE_WORDS).to_numpy(float))
    setting = _groups(keys)
    series = _groups([setting, given["plane"], given["detector"]])
    repeat, count = pd.Series(series).groupby(series).cumcount().to_numpy()[read], np.bincount(series)
    setting, count = setting[read], count[series[read]]
    most = pd.Series(count).groupby(setting).transform("max").to_numpy()
    if (short := np.flatnonzero(count < most)).size:
        row = short[0]
        table.only(read).require(
            "detector",
            count == most,
            f"it has {count[row]} of the {most[row]} repeats of these switches, pointing and channel, and "
            "which it lacks is not clear; add a column reading, or a row with an empty power for each gap",
        )
    return _groups([setting, repeat])
