"""Joining the jobs' results into study.nc and ladder.nc."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import xarray as xr

from fringecal.config import Config, GridPoint
from fringecal.errors import InputError
from fringecal.study.grid import VARIABLES, grid_points, label, ladder_points

NOT_RUN = "not_run"


def aggregate(config: Config, parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """All realisations of the sweeps, and the base point's images."""
    points = grid_points(config)
    rows = _rows(points, parts)
    image = rows[0].image.sortby("realisation").drop_vars("point")
    rows[0] = rows[0].drop_vars(["image", "model", "plane", "stokes"])
    return _stack(points, rows).assign(image=image)


def aggregate_ladder(config: Config, parts: Iterable[xr.Dataset]) -> xr.Dataset:
    points = {point: rung.realisations for point, rung in ladder_points(config).items()}
    return _stack(points, _rows(points, parts))


def _rows(points: dict[GridPoint, int], parts: Iterable[xr.Dataset]) -> list[xr.Dataset]:
    """One dataset for each point. Refuses parts that are not exactly the points' realisations."""
    by_point = defaultdict(list)
    for part in parts:
        by_point[str(part.point.item())].append(part)
    if strangers := by_point.keys() - set(map(label, points)):
        raise InputError(f"the results of {min(strangers)} do not belong to this study's grid")

    rows = []
    for point, count in points.items():
        own = by_point[label(point)]
        if sorted(number for part in own for number in part.realisation.values) != list(range(count)):
            raise InputError(f"{label(point)} needs each of the realisations 0 to {count - 1} exactly once")
        rows.append(xr.concat(own, "realisation", coords="minimal", compat="equals", join="exact"))
    return rows


def _stack(points: dict[GridPoint, int], rows: list[xr.Dataset]) -> xr.Dataset:
    """On (point, realisation). Shorter rows are padded with NaN, a seed of −1 and the status `not_run`."""
    numbers = np.arange(max(points.values()))
    padded = [row.reindex(realisation=numbers, fill_value={"seed": -1, "status": NOT_RUN}) for row in rows]
    study = xr.concat(padded, "point", coords="minimal", compat="equals", join="exact")
    for name in ("dof", "converged", "iterations"):
        study[name] = study[name].astype(float)  # one type, whether or not there is padding
    for variable in VARIABLES:
        values = np.array([getattr(point, variable) for point in points])
        study.coords[variable] = ("point", values, {"units": "s" if variable == "t_b" else "1"})
    return study.drop_attrs(deep=False).drop_encoding()
