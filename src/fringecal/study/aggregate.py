"""Joining the jobs' results into study.nc."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import xarray as xr

from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.study.grid import VARIABLES, grid_points, label

NOT_RUN = "not_run"


def aggregate(config: Config, parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """All realisations, on (point, realisation). Refuses parts that are not exactly the config's grid.

    The base point may have more realisations than the others, which are then padded with NaN, a seed of −1
    and the status `not_run`.
    """
    by_point = defaultdict(list)
    for part in parts:
        by_point[str(part.point.item())].append(part)
    points = grid_points(config)
    if strangers := by_point.keys() - set(map(label, points)):
        raise InputError(f"the results of {min(strangers)} do not belong to this study's grid")

    rows = []
    for point, count in points.items():
        own = by_point[label(point)]
        if sorted(number for part in own for number in part.realisation.values) != list(range(count)):
            raise InputError(f"{label(point)} needs each of the realisations 0 to {count - 1} exactly once")
        rows.append(xr.concat(own, "realisation", coords="minimal", compat="equals", join="exact"))

    image = rows[0].image.sortby("realisation").drop_vars("point")
    padded = [
        row.drop_vars(["image", "model", "plane", "stokes"], errors="ignore").reindex(
            realisation=image.realisation, fill_value={"seed": -1, "status": NOT_RUN}
        )
        for row in rows
    ]
    study = xr.concat(padded, "point", coords="minimal", compat="equals", join="exact").assign(image=image)
    for name in ("dof", "converged", "iterations"):
        study[name] = study[name].astype(float)  # one type, whether or not there is padding
    for variable in VARIABLES:
        values = np.array([getattr(point, variable) for point in points])
        study.coords[variable] = ("point", values, {"units": "s" if variable == "t_b" else "1"})
    return study.drop_attrs(deep=False).drop_encoding()
