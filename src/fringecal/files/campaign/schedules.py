"""A campaign's schedule as CSV, in the order of observing.

It has a row for each reading, or for each baseline at each pointing. Fringes that leave the source's angles
to the config need nothing that version 1 lacks, and are written in that.
"""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from fringecal.arrays import Index, Mask, Real
from fringecal.config import MOST_READINGS, Config, ObservingConfig
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath, replacing
from fringecal.files.switches.closed_horns import all_but, parse_closed
from fringecal.files.tables.table import Table, missing_columns, read_table
from fringecal.files.units import TIME, to_si
from fringecal.instrument.modulation import SCHEMES, Scheme
from fringecal.instrument.readings import Patterns
from fringecal.instrument.schedule import Schedule
from fringecal.simulation.observing import scheduled_observing
from fringecal.simulation.systematics import configured_modulation

FORMAT_VERSION = 2
_PLACE, _TIME = ("pointing", "n_x", "n_y"), ("t_b", "scheme")
_OF_FRINGES, _OF_READINGS = ("horn_i", "horn_j"), ("source_angle", "channel", "closed")
_ANGLES = "source_angles"
_MOST_BYTES = 2_000_000_000
_MOST_POINTINGS, _MOST_ANGLES = 10_000, 16


def _channel_count(observing: ObservingConfig, scheme: str) -> int:
    """At one angle of the source."""
    return len(
        configured_modulation(observing.model_copy(update={"scheme": scheme, "source_angles_deg": ()})).weight
    )


def _settings(schedule: Schedule, config: Config) -> Iterator[tuple[int, str]]:
    """Each row's pointing, and its cells between the direction and the time."""
    if isinstance(patterns := schedule.measured, Patterns):
        angles = scheduled_observing(config.observing, schedule).source_angles_deg or (0.0,)
        turns, channels = np.divmod(patterns.channel, _channel_count(config.observing, schedule.scheme))
        for pointing, turn, channel, is_open in zip(
            patterns.pointing, turns, channels, patterns.horn_open, strict=True
        ):
            closed = " ".join(map(str, np.flatnonzero(~is_open))) or "none"
            yield pointing, f"{angles[turn]:.9g},{channel},{closed}"
        return
    horn_i, horn_j = np.triu_indices(config.base.n_h, 1)
    turned = "," * bool(schedule.source_angles_deg) + " ".join(f"{x:.9g}" for x in schedule.source_angles_deg)
    for number, measured in enumerate(patterns.T):
        for i, j in zip(horn_i[measured].tolist(), horn_j[measured].tolist(), strict=True):
            yield number, f"{i},{j}{turned}"


def write_schedule(schedule: Schedule, config: Config, path: FilePath) -> None:
    own = (
        _OF_READINGS if schedule.of_readings else _OF_FRINGES + (_ANGLES,) * bool(schedule.source_angles_deg)
    )
    header = (
        "start_s",
        *_PLACE,
        *(name + "_deg" * ("angle" in name) for name in own),
        "t_b_s",
        "scheme",
        "format_version",
    )
    ending = f"{schedule.t_b:.9g},{schedule.scheme},{1 if own == _OF_FRINGES else FORMAT_VERSION}\n"
    start, last = 0.0, -1
    with replacing(path) as temporary, temporary.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(header) + "\n")
        for pointing, cells in _settings(schedule, config):
            start += config.plan.switch_dead_time_s + config.plan.pointing_dead_time_s * (pointing != last)
            x, y = schedule.pointing_direction[last := pointing]
            file.write(f"{start:.2f},{pointing},{x:.9f},{y:.9f},{cells},{ending}")
            start += schedule.t_b


def read_schedule(path: FilePath, config: Config) -> Schedule:
    """Raises InputError."""
    own = min(
        (_OF_FRINGES, _OF_READINGS),
        key=lambda own: len(missing_columns(path, (*_PLACE, *own), _MOST_BYTES)) / len(own),
    )
    table = read_table(
        path,
        (*_PLACE, *own, *_TIME),
        ["format_version", _ANGLES],
        ["scheme"],
        _MOST_BYTES,
        ["closed", _ANGLES],
    )
    columns = table.columns
    if "format_version" in columns:
        known = columns["format_version"] <= FORMAT_VERSION
        table.require("format_version", known, f"this fringecal reads up to {FORMAT_VERSION}; upgrade it")
    for name in table.units.keys() & {"source_angle", _ANGLES}:
        if table.units[name] not in ("", "deg"):
            raise InputError(f"{path}: {name} is in {table.units[name]}, but a schedule's angles are in deg")
    if not table.units["t_b"]:
        raise InputError(f"{path}: t_b has no unit; call it t_b_s")
    t_b = float(columns["t_b"][0]) * to_si(table.units["t_b"], TIME, f"{path}: t_b")
    table.require(
        "scheme", np.isin(columns["scheme"], list(SCHEMES)), f"it should be one of {', '.join(SCHEMES)}"
    )
    table.require("t_b", np.isfinite(columns["t_b"]) & (columns["t_b"] > 0), "it should be above 0")
    for name in columns.keys() & {*_TIME, _ANGLES}:
        table.require(name, columns[name] == columns[name][0], "all rows must have that of the first")
    directions, pointing = _pointings(table)
    measured, angles = (_fringes if own == _OF_FRINGES else _readings)(table, config, pointing)
    return Schedule(cast(Scheme, columns["scheme"][0]), directions, measured, t_b, angles)


def _require_index(table: Table, name: str, count: int, what: str) -> None:
    table.require(name, np.isin(table.columns[name], np.arange(count)), f"{what} {count - 1}")


def _pointings(table: Table) -> tuple[Real, Index]:
    """Their directions, and which each row has."""
    _require_index(table, "pointing", _MOST_POINTINGS, "pointings are numbered from 0 to at most")
    _, first, pointing = np.unique(table.columns["pointing"], return_index=True, return_inverse=True)
    for name in ("n_x", "n_y"):
        if table.units[name] not in ("", "1"):
            raise InputError(f"{table.path}: {name} holds direction cosines, which have no unit")
        values = table.columns[name]
        table.require(name, abs(values) <= 0.71, "a direction cosine should lie within ±0.71 (45°)")
        table.require(name, values == values[first][pointing], "that pointing's first row differs")
    if len(first) < 6:
        raise InputError(f"{table.path}: has {len(first)} pointings, but at least 6 are needed")
    return np.column_stack([table.columns["n_x"][first], table.columns["n_y"][first]]), pointing


def _fringes(table: Table, config: Config, pointing: Index) -> tuple[Mask, tuple[float, ...]]:
    columns, n_h, n_p = table.columns, config.base.n_h, pointing.max() + 1
    for name in _OF_FRINGES:
        _require_index(table, name, n_h, "the config's horns are numbered 0 to")
    table.require("horn_j", columns["horn_i"] != columns["horn_j"], "a baseline needs two different horns")
    i, j = np.sort([columns["horn_i"], columns["horn_j"]], axis=0).astype(int)
    baseline = i * (2 * n_h - i - 1) // 2 + j - i - 1
    new = np.zeros(len(baseline), bool)
    new[np.unique(baseline * n_p + pointing, return_index=True)[1]] = True
    table.require("horn_j", new, "an earlier row has that baseline at that pointing; keep one")
    measured = np.zeros((n_h * (n_h - 1) // 2, n_p), bool)
    measured[baseline, pointing] = True
    if _ANGLES not in columns:
        return measured, ()
    try:
        angles = sorted({float(word) for word in columns[_ANGLES][0].split()})
    except ValueError:
        angles = [math.nan]
    is_usable = len(angles) <= _MOST_ANGLES and all(abs(angle) <= 360 for angle in angles)
    rule = f"it should list up to {_MOST_ANGLES} angles within ±360°, with spaces between them"
    table.require(_ANGLES, np.array([is_usable]), rule)
    return measured, tuple(angles)


def _readings(table: Table, config: Config, pointing: Index) -> tuple[Patterns, tuple[float, ...]]:
    columns, n_h = table.columns, config.base.n_h
    if len(pointing) > MOST_READINGS:
        raise InputError(
            f"{table.path}: has {len(pointing):,} readings, above the limit of {MOST_READINGS:,}"
        )
    count = _channel_count(config.observing, columns["scheme"][0])
    _require_index(table, "channel", count, "the config's plate steps or harmonics are numbered 0 to")
    table.require("source_angle", abs(columns["source_angle"]) <= 360, "it should lie within ±360°")
    angles, turn = np.unique(columns["source_angle"], return_inverse=True)
    if len(angles) > _MOST_ANGLES:
        raise InputError(f"{table.path}: has {len(angles)} source angles, above the limit of {_MOST_ANGLES}")
    horn_open = all_but(parse_closed(table, n_h).columns["closed"], n_h)
    return Patterns(horn_open, pointing, turn * count + columns["channel"].astype(int)), tuple(
        angles.tolist()
    )
