"""The cases of the floors' sweeps, and what they cost."""

from dataclasses import replace
from typing import NamedTuple

from fringecal.config import Config, GridPoint
from fringecal.study.design.costs import Cost, solve_cost


class Case(NamedTuple):
    """error: a key of the config's `errors`. fitted: the keys of `solver` that are turned on."""

    error: str
    title: str
    fitted: tuple[str, ...] = ()


CASES = {
    "beam": Case("unknown_beam", "Beam widths"),
    "beam_fitted": Case("unknown_beam", "Beam widths, fitted", ("fit_beam_widths",)),
    "angle": Case("source_angle_deg", "Source's angle"),
    "degree": Case("source_degree", "Source's degree"),
    "drift": Case("source_drift", "Source's drift"),
    "drift_fitted": Case("source_drift", "Source's drift, fitted", ("fit_source_power",)),
}


def solves_per_realisation(config: Config) -> int:
    without_error = len({case.fitted for case in CASES.values()})
    return len(config.floors.t_b) * (len(CASES) * len(config.floors.levels) + without_error)


def floors_cost(config: Config, point: GridPoint) -> Cost:
    """A poor fit scans its pointings again, and fitted widths or power take more steps."""
    direct = config.solver.model_copy(update={"method": "direct", "fit_source_power": True})
    one, count = (
        solve_cost(config.model_copy(update={"solver": direct}), point),
        solves_per_realisation(config),
    )
    return replace(one, seconds=3 * count * one.seconds, solves=count, kept_megabytes=0)
