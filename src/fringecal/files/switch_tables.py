"""From a table of raw powers to fringes or readings. docs/own-data.md describes it."""

import math

import numpy as np

from fringecal.errors import InputError
from fringecal.files import switch_columns as columns
from fringecal.files.atomic import FilePath
from fringecal.files.switch_files import read_powers
from fringecal.files.switch_readings import table_readings
from fringecal.files.table import Table
from fringecal.files.variables import check_sizes
from fringecal.instrument.measurement import Setup
from fringecal.instrument.observation import DIMENSIONS, Observation
from fringecal.instrument.readings import Readings
from fringecal.instrument.switches import STATES, combine_readings

MOST_FRINGES = 50_000_000


def read_switches(path: FilePath, setup: Setup, readings: bool = False) -> Observation | Readings:
    """The table may bring its own pointings and plate angles, and must if `setup` has no pointings.

    readings: keep the powers as they are. A table that lists its closed horns always does.
    """
    return converted(read_powers(path, len(setup.instrument.horn_position), readings), setup, readings)


def converted(table: Table, setup: Setup, readings: bool) -> Observation | Readings:
    is_kept = readings or "closed" in table.columns
    observation = table_readings(table, setup) if is_kept else _fringes(table, setup)
    observation.check()
    return observation


def _fringes(table: Table, setup: Setup) -> Observation:
    path, whole, table = table.path, table, table.only(columns.with_power(table))
    n_h, n_q = len(setup.instrument.horn_position), len(setup.instrument.detector_position)
    i, j = columns.baselines_of(table, n_h)
    state = columns.states_of(table, whole)
    state = np.where(i > j, np.array([0, 2, 1, 3])[state], state)
    pairs, baseline = np.unique(np.minimum(i, j) * n_h + np.maximum(i, j), return_inverse=True)
    setup, pointing = columns.pointings_of(table, setup)
    setup, channel = columns.channels_of(table, setup)
    shape = (len(pairs), 2, len(setup.pointing_direction), len(setup.modulation.weight), n_q)
    if (size := math.prod(shape)) > MOST_FRINGES:
        raise InputError(f"{path}: it would give {size:,} fringes, above the limit of {MOST_FRINGES:,}")
    check_sizes(dict(zip(DIMENSIONS, shape, strict=True)))

    power, sigma = columns.powers_of(table)
    plane, detector = columns.planes_of(table), columns.indices_of(table, "detector", n_q)
    datum = np.ravel_multi_index((baseline, plane, pointing, channel, detector), shape)
    fringe, noise = combine_readings(shape, datum, state, power, sigma)
    if np.isnan(fringe).all():
        raise InputError(f"{path}: no fringe has a power in all four states, {', '.join(STATES)}")
    horn_i, horn_j = np.divmod(pairs, n_h)
    return Observation(setup, horn_i, horn_j, fringe, noise, is_from_lab=setup.has_lab_optics)
