"""What a study is made of: the jobs of each costly rule, and the netCDF results with their recipes.

The rules read these tables, and so does `fringecal study`, which needs them before Snakemake starts.
"""

import os
from typing import NamedTuple

from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.files.hdf5 import result_attributes
from fringecal.files.results import open_result
from fringecal.study.design.costs import (
    SPECTRA_COST,
    arrays_cost,
    schemes_cost,
    solve_cost,
    uncalibrated_cost,
)
from fringecal.study.design.floor_cases import floors_cost
from fringecal.study.design.grid import target_point
from fringecal.study.design.lab_cases import budget_cost, forecast_cost, lab_solve_cost
from fringecal.study.running.parts import (
    Parts,
    Series,
    forecast_series,
    lab_series,
    ladder_series,
    sweep_series,
)
from fringecal.study.running.recipes import PHYSICS, SKY, Recipe
from fringecal.study.running.run import Run
from fringecal.study.running.workload import Work

ARRAYS = ("redundant", "seed")  # the settings of the radio arrays
_CAMPAIGN = (*PHYSICS, *SKY, "base", "plan", "lab.readings", "leakage.source_angle_deg")
_CAMPAIGNS_IN_A_JOB = 4


class _Result(NamedTuple):
    scripts: tuple[str, ...]
    uses: tuple[str, ...] | None = None  # its settings, if they are not all
    gathers: str = ""  # the rule whose parts it holds
    is_archived: bool = True  # otherwise it follows from those that are


_RESULTS = {
    "study.nc": _Result(("aggregate", "solve"), gathers="solve"),
    "schemes.nc": _Result(("join", "solve_schemes"), gathers="solve_schemes"),
    "uncalibrated.nc": _Result(("join", "draw_target"), gathers="draw_target"),
    "ladder.nc": _Result(("ladder", "solve"), gathers="solve_rung"),
    "floors.nc": _Result(("join", "solve_floors"), gathers="solve_floors"),
    "lab.nc": _Result(("gather", "solve_lab"), gathers="solve_lab"),
    "forecasts.nc": _Result(("gather", "forecast_lab"), gathers="forecast_lab"),
    "budget.nc": _Result(("budget",)),
    "redundant.nc": _Result(("solve_arrays",), ARRAYS),
    "spectra.nc": _Result(("spectra",), ("cosmology", "leakage.l_max"), is_archived=False),
    "scaling.nc": _Result(("scaling",), is_archived=False),
    "leakage.nc": _Result(("leakage",), is_archived=False),
}


def parts_of(run: Run) -> dict[str, Parts]:
    """For each rule that works in batches of realisations."""
    if run.redraw:
        return {}
    return _laboratory_parts(run) if run.config.lab.enabled else _paper_parts(run)


def _paper_parts(run: Run) -> dict[str, Parts]:
    config, layout, on_sky = run.config, run.config.instrument.horn_layout, PHYSICS + SKY
    schemes = [Series(config.base, config.scheme_realisations, layout)]
    target = [Series(target_point(config, t_b=1), config.realisations, config.target.horn_layout)]
    floors = [Series(config.base, config.floors.realisations, layout)]
    of_floors = (*on_sky, "floors.levels", "floors.t_b")
    return {
        "solve": Parts(run, "solve", "parts", sweep_series(config), on_sky, solve_cost),
        "solve_rung": Parts(run, "solve", "ladder-parts", ladder_series(config), on_sky, solve_cost),
        "solve_schemes": Parts(run, "solve_schemes", "scheme-parts", schemes, PHYSICS, schemes_cost),
        "solve_floors": Parts(run, "solve_floors", "floor-parts", floors, of_floors, floors_cost),
        "draw_target": Parts(
            run, "draw_target", "target-parts", target, on_sky, uncalibrated_cost, size=config.batch_size
        ),
    }


def _laboratory_parts(run: Run) -> dict[str, Parts]:
    campaigns, forecasts = lab_series(run.config), forecast_series(run.config)
    over_time = (*_CAMPAIGN, "lab.hours", "lab.longest_hours")
    return {
        "solve_lab": Parts(
            run, "solve_lab", "lab-parts", campaigns, _CAMPAIGN, lab_solve_cost, size=_CAMPAIGNS_IN_A_JOB
        ),
        "forecast_lab": Parts(run, "forecast_lab", "forecast-parts", forecasts, over_time, forecast_cost),
    }


def single_jobs(config: Config) -> dict[str, Work]:
    """For each costly rule that has one job."""
    jobs = {"spectra": Work(SPECTRA_COST), "solve_arrays": Work(arrays_cost(config))}
    return jobs | ({"budget": Work(budget_cost(config))} if config.lab.enabled else {})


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
    """Those that name another recipe than this run's. Snakemake's own notes do not follow a copied folder.

    Refuses a result that cannot be read, since Snakemake deletes a result before it makes it again.
    """
    present = [name for name in makeable_results(run) if os.path.exists(run.path(name))]
    return [name for name in present if not _follows(run.path(name), result_recipe(run, name))]


def parts_in(results: list[str], parts: dict[str, Parts]) -> list[str]:
    """The files from which those results are gathered."""
    rules = [_RESULTS[name].gathers for name in results]
    return [file for rule in rules if rule for file in parts[rule].files()]


def _follows(path: str, recipe: Recipe) -> bool:
    try:
        if result_attributes(path).get("recipe") == recipe["digest"]:
            return True
        open_result(path)
    except InputError as error:
        raise InputError(f"{error}. It is left as it is; to make it again, move it away") from None
    return False
