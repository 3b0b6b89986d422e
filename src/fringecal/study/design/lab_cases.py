"""The campaigns of the laboratory's study, the instruments that they are for, and what they cost."""

import math
from typing import Literal, NamedTuple

import numpy as np

from fringecal.config import Config, GridPoint
from fringecal.config.study import LabDesign
from fringecal.errors import InputError
from fringecal.instrument.counts import baseline_count
from fringecal.instrument.qubic import qubic_detectors, qubic_horns
from fringecal.planning.design import LEAST_PARTNERS, LEAST_READINGS, Design, spread_angles
from fringecal.study.design.costs import Cost, solve_cost

# The config's instrument with the detectors that are simulated, the same with all, and QUBIC's full one.
Size = Literal["simulated", "whole", "full"]


class Timed(NamedTuple):
    design: Design
    t_b: float


def campaign(config: Config, lab: LabDesign, hours: float) -> Timed | None:
    """Within limits, switching takes half of the time between moves. None if it does not fit."""
    n_h, costs, observing = config.base.n_h, config.plan, config.observing
    visits = (3600 * hours - lab.n_p * costs.pointing_dead_time_s) / max(2 * costs.switch_dead_time_s, 1e-9)
    n_b = readings = 0
    if lab.data == "fringes":
        n_b = int(min(max(visits / lab.n_p, LEAST_PARTNERS * n_h / 2), baseline_count(n_h)))
    else:
        readings = int(max(min(visits, config.lab.readings), LEAST_READINGS * max(n_h, lab.n_p)))
    design = Design(
        observing.scheme,
        lab.n_p,
        observing.pointing_radius_deg,
        n_b,
        data=lab.data,
        readings=readings,
        closed=(observing.closed_horns or n_h // 2) if lab.data == "halves" else 2,
        source_angles_deg=spread_angles(lab.source_angles),
    )
    return Timed(design, t_b) if (t_b := design.t_b(hours, costs)) else None


def simulated_cases(config: Config) -> dict[str, tuple[LabDesign, float]]:
    """By name, each design with each of the hours that it fits into."""
    cases = ((lab, hours) for lab in config.lab.designs for hours in config.lab.hours)
    return {f"{lab.name}_{hours!r}h": (lab, hours) for lab, hours in cases if campaign(config, lab, hours)}


def forecast_cases(config: Config) -> dict[str, tuple[LabDesign, Size]]:
    sizes: tuple[Size, ...] = ("simulated", "whole")
    cases: list[tuple[LabDesign, Size]] = (
        [(config.lab.designs[0], "full")] if config.lab.full_instrument else []
    )
    cases += [(lab, size) for lab in config.lab.designs for size in sizes]
    return {f"{lab.name}_{size}": (lab, size) for lab, size in cases}


def listed_hours(config: Config) -> list[float]:
    """The simulated ones, and the longest that is forecast."""
    return sorted({*config.lab.hours, config.lab.longest_hours})


def curve_hours(config: Config) -> list[float]:
    """Those, and three to a decade from a little before them."""
    listed = listed_hours(config)
    steps = np.arange(math.floor(3 * math.log10(listed[0])) - 1, math.ceil(3 * math.log10(listed[-1])))
    return sorted({*listed, *(float(f"{10 ** (step / 3):.2g}") for step in steps)})


def of_full_instrument(config: Config) -> Config:
    """With the same optics, source, noise and tolerances."""
    horns, detectors = (tuple(map(tuple, one("full").tolist())) for one in (qubic_horns, qubic_detectors))
    layouts = {"horn_positions_m": horns, "detector_positions_m": detectors}
    return config.changed(instrument=layouts, base={"n_h": len(horns), "n_q": len(detectors)})


def check_cases(config: Config) -> None:
    """Raises InputError."""
    if (config.observing.closed_horns or 0) >= config.base.n_h:
        raise InputError(f"observing.closed_horns leaves none of {config.base.n_h} horns open; lower it")
    needs = [(lab, config.lab.hours[-1], "hours") for lab in config.lab.designs]
    for lab, hours, key in (*needs, (config.lab.designs[0], config.lab.budget_hours, "budget_hours")):
        if not campaign(config, lab, hours):
            raise InputError(
                f"the design {lab.name} does not fit into {hours:g} hours with the dead times of `plan`; "
                f"raise lab.{key}, or use fewer pointings"
            )


def simulated_point(config: Config, lab: LabDesign) -> GridPoint:
    return GridPoint(n_h=config.base.n_h, n_q=min(config.base.n_q, config.plan.solved_detectors), n_p=lab.n_p)


def lab_solve_cost(config: Config, point: GridPoint) -> Cost:
    """That of readings, which is the higher."""
    return solve_cost(config.changed(observing={"data": "pairs", "readings": config.lab.readings}), point)


def forecast_cost(config: Config, point: GridPoint) -> Cost:
    size = 21 * point.n_h * (2 if config.instrument.planes == "both" else 1)  # of the matrix
    return Cost(12 + 3e-10 * size**3, 400 + 6e-5 * size**2)


def budget_cost(config: Config) -> Cost:
    one = forecast_cost(config, config.base)
    return Cost((1 + len(config.lab.tolerance_factors)) * one.seconds, one.megabytes)
