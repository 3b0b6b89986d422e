"""Joining the jobs' results. Each part is copied into place and let go, so only the whole stays in memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from fringecal.config import Config, GridPoint
from fringecal.errors import InputError
from fringecal.study.design.grid import VARIABLES, grid_points, label, ladder_points

NOT_RUN = "not_run"
# The type of a variable and its padding, where these are not float and NaN.
_BLANKS: dict[Any, tuple[type, Any]] = {"seed": (np.int64, -1), "status": (object, NOT_RUN)}
_IMAGE = ["image", "model", "plane", "stokes"]


def aggregate(config: Config, parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """All realisations of the sweeps, and the base point's images."""
    points, base = grid_points(config), label(config.base)
    table, images = _points_table(points), _Table({base: points[config.base]})
    for part in parts:
        name = str(part.point.item())
        if name == base and "image" in part:
            images.add(name, part[["image"]])
        table.add(name, part.drop_vars(_IMAGE, errors="ignore"))
    study = _with_variables(table.finish(), points)
    return study.assign(image=images.finish().image.isel(point=0, drop=True))


def aggregate_ladder(config: Config, parts: Iterable[xr.Dataset]) -> xr.Dataset:
    points = {point: rung.realisations for point, rung in ladder_points(config).items()}
    return _with_variables(gather({label(point): count for point, count in points.items()}, parts), points)


def gather(counts: dict[str, int], parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """counts: the realisations of each point, by its name."""
    table = _Table(counts)
    for part in parts:
        table.add(str(part.point.item()), part)
    return table.finish()


def join(name: str, count: int, parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """The realisations of one series, which needs no padding and so keeps its types and dimensions."""
    table = _Table({name: count})
    for part in parts:
        table.add(name, part)
    joined = table.finish().isel(point=0, drop=True)
    for key, model in table.first.data_vars.items():
        joined[key] = joined[key].transpose(*model.dims).astype(model.dtype)
    return joined


def rms_over_realisations(values: xr.DataArray) -> xr.DataArray:
    return (values**2).mean("realisation") ** 0.5


def _points_table(points: dict[GridPoint, int]) -> "_Table":
    return _Table({label(point): count for point, count in points.items()})


def _with_variables(table: xr.Dataset, points: dict[GridPoint, int]) -> xr.Dataset:
    for variable in VARIABLES:
        values = np.array([getattr(point, variable) for point in points])
        table.coords[variable] = ("point", values, {"units": "s" if variable == "t_b" else "1"})
    return table


def _form(part: xr.Dataset) -> dict[Any, Any]:
    """All that parts of one table have in common: their variables, shapes, units and labels."""
    return {
        key: (
            [(dim, size) for dim, size in variable.sizes.items() if dim != "realisation"],
            variable.attrs.get("units"),
            None if "realisation" in variable.dims else variable.values.tolist(),
        )
        for key, variable in part.variables.items()
        if key != "point"
    }


class _Table:
    """On (point, realisation). Shorter rows are padded with NaN, a seed of −1 and the status `not_run`."""

    def __init__(self, counts: dict[str, int]) -> None:
        self._counts = counts
        self._rows = {name: row for row, name in enumerate(counts)}
        self._seen = np.zeros((len(counts), max(counts.values())), bool)
        self._values: dict[Any, xr.Variable] = {}
        self._origins: dict[str, set[str]] = {"commit": set(), "versions": set()}
        self._words: dict[str, str] = {}

    def _lay_out(self, part: xr.Dataset) -> None:
        self.first, self._form = part, _form(part)
        for key, model in part.transpose("realisation", ...).data_vars.items():
            kind, blank = _BLANKS.get(key, (float, np.nan))
            values: np.ndarray = np.empty((*self._seen.shape, *model.shape[1:]), kind)
            values.fill(blank)
            self._values[key] = xr.Variable(("point", *model.dims), values, model.attrs)

    def add(self, name: str, part: xr.Dataset) -> None:
        """Realisations past the point's count, which an earlier and larger run made, are left out."""
        if name not in self._rows:
            raise InputError(f"the results of {name} do not belong to this study's grid")
        if not self._values:
            self._lay_out(part)
        if (form := _form(part)) != self._form:
            key = next(key for key in form | self._form if form.get(key) != self._form.get(key))
            raise InputError(
                f"the results of {name} do not belong with the others, for their `{key}` differs"
            )
        row, numbers = self._rows[name], part.variables["realisation"].values
        wanted = numbers < self._counts[name]
        numbers = numbers[wanted]
        if (numbers < 0).any() or len(set(numbers)) < len(numbers) or self._seen[row, numbers].any():
            raise self._incomplete(name)
        self._seen[row, numbers] = True
        for key, whole in self._values.items():
            values = part.variables[key].transpose("realisation", ...).values[wanted]
            if whole.dtype == object:
                values = np.array([self._words.setdefault(word, word) for word in values.tolist()], object)
            whole.data[row, numbers] = values
        for key in self._origins.keys() & part.attrs.keys():
            self._origins[key].add(part.attrs[key])

    def _incomplete(self, name: str) -> InputError:
        return InputError(f"{name} needs each of the realisations 0 to {self._counts[name] - 1} exactly once")

    def finish(self) -> xr.Dataset:
        for (name, count), seen in zip(self._counts.items(), self._seen, strict=True):
            if not seen[:count].all():
                raise self._incomplete(name)
        labels = {key: coordinate.variable for key, coordinate in self.first.coords.items()}
        coords = labels | {"point": list(self._counts), "realisation": np.arange(self._seen.shape[1])}
        origins = {f"parts_{key}": "; ".join(sorted(found)) for key, found in self._origins.items() if found}
        return xr.Dataset(self._values, coords, origins).drop_encoding()
