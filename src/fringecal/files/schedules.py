"""A campaign's schedule as CSV: one row for each baseline at each pointing, in the order of observing."""

from typing import cast

import numpy as np

from fringecal.config import PlanConfig
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath, replacing
from fringecal.files.table import read_table
from fringecal.instrument.modulation import SCHEMES, Scheme
from fringecal.instrument.schedule import Schedule

FORMAT_VERSION = 1
_COLUMNS = ("pointing", "n_x", "n_y", "horn_i", "horn_j", "t_b_s", "scheme")
_MOST_BYTES = 2_000_000_000
_MOST_POINTINGS = 10_000


def write_schedule(schedule: Schedule, n_h: int, costs: PlanConfig, path: FilePath) -> None:
    horn_i, horn_j = np.triu_indices(n_h, 1)
    start, ending = 0.0, f"{schedule.t_b:.9g},{schedule.scheme},{FORMAT_VERSION}\n"
    with replacing(path) as temporary, temporary.open("w", encoding="ascii", newline="") as file:
        file.write("start_s," + ",".join(_COLUMNS) + ",format_version\n")
        for pointing, (x, y) in enumerate(schedule.pointing_direction):
            start += costs.pointing_dead_time_s
            measured = schedule.measured[:, pointing]
            for i, j in zip(horn_i[measured].tolist(), horn_j[measured].tolist(), strict=True):
                start += costs.switch_dead_time_s
                file.write(f"{start:.2f},{pointing},{x:.9f},{y:.9f},{i},{j},{ending}")
                start += schedule.t_b


def read_schedule(path: FilePath, n_h: int) -> Schedule:
    table = read_table(path, _COLUMNS, ["format_version"], ["scheme"], _MOST_BYTES)
    columns = table.columns
    if "format_version" in columns:
        known = columns["format_version"] <= FORMAT_VERSION
        table.require("format_version", known, f"this fringecal reads up to {FORMAT_VERSION}; upgrade it")
    for name, count, rule in (
        ("pointing", _MOST_POINTINGS, f"pointings are numbered from 0 to at most {_MOST_POINTINGS - 1}"),
        *((name, n_h, f"the config's horns are numbered 0 to {n_h - 1}") for name in ("horn_i", "horn_j")),
    ):
        table.require(name, np.isin(columns[name], np.arange(count)), rule)
    table.require("horn_j", columns["horn_i"] != columns["horn_j"], "a baseline needs two different horns")
    table.require(
        "scheme", np.isin(columns["scheme"], list(SCHEMES)), f"it should be one of {', '.join(SCHEMES)}"
    )
    table.require("t_b_s", np.isfinite(columns["t_b_s"]) & (columns["t_b_s"] > 0), "it should be above 0")
    for name in ("scheme", "t_b_s"):
        table.require(name, columns[name] == columns[name][0], "all rows must have that of the first")

    _, first, pointing = np.unique(columns["pointing"], return_index=True, return_inverse=True)
    for name in ("n_x", "n_y"):
        table.require(name, abs(columns[name]) <= 0.71, "a direction cosine should lie within ±0.71 (45°)")
        table.require(
            name, columns[name] == columns[name][first][pointing], "that pointing's first row differs"
        )
    if len(first) < 6:
        raise InputError(f"{path}: has {len(first)} pointings, but at least 6 are needed")
    i, j = np.sort([columns["horn_i"], columns["horn_j"]], axis=0).astype(int)
    baseline = i * (2 * n_h - i - 1) // 2 + j - i - 1
    new = np.zeros(len(baseline), bool)
    new[np.unique(baseline * len(first) + pointing, return_index=True)[1]] = True
    table.require("horn_j", new, "an earlier row has that baseline at that pointing; keep one")
    measured = np.zeros((n_h * (n_h - 1) // 2, len(first)), bool)
    measured[baseline, pointing] = True
    directions = np.column_stack([columns["n_x"][first], columns["n_y"][first]])
    return Schedule(cast(Scheme, columns["scheme"][0]), directions, measured, float(columns["t_b_s"][0]))
