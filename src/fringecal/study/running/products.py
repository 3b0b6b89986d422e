"""A study's netCDF results: which there are, what each depends on, and which are outdated."""

import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.files.netcdf.hdf5 import result_attributes
from fringecal.files.results.studies import open_result
from fringecal.study.running.recipes import Recipe, settings
from fringecal.study.running.run import Run

ARRAYS = ("redundant", "seed")  # the settings of the radio arrays


class _Result(NamedTuple):
    scripts: tuple[str, ...]
    uses: tuple[str, ...] | None = None  # its settings, if they are not all
    is_archived: bool = True  # otherwise it follows from those that are


_RESULTS = {
    "study.nc": _Result(("aggregate", "solve")),
    "schemes.nc": _Result(("join", "solve_schemes")),
    "uncalibrated.nc": _Result(("join", "draw_target")),
    "ladder.nc": _Result(("ladder", "solve")),
    "floors.nc": _Result(("join", "solve_floors")),
    "lab.nc": _Result(("gather", "solve_lab")),
    "forecasts.nc": _Result(("gather", "forecast_lab")),
    "budget.nc": _Result(("budget",)),
    "redundant.nc": _Result(("solve_arrays",), ARRAYS),
    "spectra.nc": _Result(("spectra",), ("cosmology", "leakage.l_max"), is_archived=False),
    "scaling.nc": _Result(("scaling",), is_archived=False),
    "leakage.nc": _Result(("leakage",), is_archived=False),
}


def result_recipe(run: Run, name: str) -> Recipe:
    return run.recipe(*_RESULTS[name].scripts, uses=_RESULTS[name].uses)


def results_of(config: Config) -> list[str]:
    """The netCDF files of the whole study, with the main one first. redundant.nc is a target of its own."""
    if config.lab.enabled:
        return ["lab.nc", "forecasts.nc", "budget.nc", "spectra.nc"]
    optional = [f"{name}.nc" for name in ("ladder", "floors") if getattr(config, name).enabled]
    return ["study.nc", "uncalibrated.nc", "schemes.nc", *optional, "spectra.nc", "scaling.nc", "leakage.nc"]


def archived_results(config: Config) -> list[str]:
    return [name for name in results_of(config) if _RESULTS[name].is_archived]


def turned_off(config: Config) -> list[str]:
    """The files that a ladder or floors may have left, if this config has none."""
    files = {
        "ladder": ["ladder.nc", "figures/ladder.png", "figures/ladder.pdf"],
        "floors": ["floors.nc", "floors.csv", "figures/floors.png", "figures/floors.pdf"],
    }
    return [
        name for section, names in files.items() if not getattr(config, section).enabled for name in names
    ]


def makeable_results(run: Run) -> list[str]:
    """The netCDF files that some rule of this run can make."""
    if run.redraw:
        return [name for name in results_of(run.config) if not _RESULTS[name].is_archived]
    return [*results_of(run.config), "redundant.nc"]


def outdated_results(run: Run) -> list[str]:
    """Those that name another recipe than this run's. Snakemake's metadata do not follow a copied folder.

    Refuses a result that cannot be read, since Snakemake deletes a result before it makes it again.
    """
    present = [name for name in makeable_results(run) if os.path.exists(run.path(name))]
    return [name for name in present if not _follows(run.path(name), result_recipe(run, name))]


def _follows(path: str, recipe: Recipe) -> bool:
    try:
        if result_attributes(path).get("recipe") == recipe["digest"]:
            return True
        open_result(path)
    except InputError as error:
        raise InputError(f"{error}. It is left as it is; to make it again, move it away") from None
    return False


def check_settings(path: str, stored: str, config: Config) -> None:
    """Refuse a job's input if it is from other settings, which Snakemake may not know. stored: its config."""
    wanted = settings(config, _RESULTS[os.path.basename(path)].uses)
    for key in differences(json.loads(wanted), json.loads(stored)):
        raise InputError(f"{path} was made with another {key}; run again with `--forcerun {path}`")


def differences(own: dict[str, Any], other: dict[str, Any]) -> Iterator[str]:
    """The keys of `own` that `other` has otherwise. An older companion lists only the keys that it used."""
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(other.get(key), dict):
            yield from (f"{key}.{inner}" for inner in differences(value, other[key]))
        elif value != other.get(key):
            yield key
