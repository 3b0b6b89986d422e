"""From a table of raw powers to fringes or readings. docs/own-data.md describes it."""

import math

import numpy as np

from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.campaign.variables import check_sizes
from fringecal.files.switches import meanings
from fringecal.files.switches.columns import read_powers
from fringecal.files.switches.readings import table_readings
from fringecal.files.tables.table import Table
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
    path, whole, table = table.path, table, table.only(meanings.with_power(table))
    n_h, n_q = len(setup.instrument.horn_position), len(setup.instrument.detector_position)
    i, j = meanings.baselines_of(table, n_h)
    state = meanings.states_of(table, whole)
    state = np.where(i > j, np.array([0, 2, 1, 3])[state], state)
    pairs, baseline = np.unique(np.minimum(i, j) * n_h + np.maximum(i, j), return_inverse=True)
    setup, pointing = meanings.pointings_of(table, setup)
    setup, channel = meanings.channels_of(table, setup)
    shape = (len(pairs), 2, len(setup.pointing_direction), len(setup.modulation.weight), n_q)
    if (size := math.prod(shape)) > MOST_FRINGES:
        raise InputError(f"{path}: it would give {size:,} fringes, above the limit of {MOST_FRINGES:,}")
    check_sizes(dict(zip(DIMENSIONS, shape, strict=True)))

    power, sigma = meanings.powers_of(table)
    plane, detector = meanings.planes_of(table), meanings.indices_of(table, "detector", n_q)
    datum = np.ravel_multi_index((baseline, plane, pointing, channel, detector), shape)
    fringe, noise = combine_readings(shape, datum, state, power, sigma)
    if np.isnan(fringe).all():
        raise InputError(f"{path}: no fringe has a power in all four states, {', '.join(STATES)}")
    horn_i, horn_j = np.divmod(pairs, n_h)
    return Observation(setup, horn_i, horn_j, fringe, noise, is_from_lab=setup.has_lab_optics)
