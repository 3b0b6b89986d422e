"""The jobs of each costly rule: its batches of realisations, the settings that they use, and their cost."""

from fringecal.config import Config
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
from fringecal.study.running.recipes import PHYSICS, SKY
from fringecal.study.running.run import Run
from fringecal.study.running.workload import Work

_CAMPAIGN = (*PHYSICS, *SKY, "base", "plan", "lab.readings", "leakage.source_angle_deg")
_CAMPAIGNS_IN_A_JOB = 4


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
