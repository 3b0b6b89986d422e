"""The laboratory's campaigns, simulated and solved."""

import logging
from collections.abc import Iterable

import numpy as np
import xarray as xr

from fringecal.config import Config
from fringecal.config.study import LabDesign
from fringecal.forecast.measures import measures_of
from fringecal.forecast.simulated import simulated_solve, with_detectors
from fringecal.forecast.sources import allowed_angle_deg
from fringecal.simulation.systematics import design_setup
from fringecal.study.design.grid import derive_seed
from fringecal.study.design.lab_cases import campaign
from fringecal.study.monte_carlo.realisations import fit_record
from fringecal.study.monte_carlo.records import by_quantity, tabulate

log = logging.getLogger(__name__)


def solve_campaign(config: Config, lab: LabDesign, hours: float, numbers: Iterable[int]) -> xr.Dataset:
    """A realisation has the same seed in every campaign, so that their differences are the designs' own."""
    config, timed = with_detectors(config, config.plan.solved_detectors), campaign(config, lab, hours)
    assert timed is not None
    if angle := allowed_angle_deg(config):  # which the forecast counts
        config = config.changed(errors={"source_angle_deg": angle})
    horns = design_setup(config, config.base).instrument.horn_position
    schedule, records = timed.design.schedule(config, horns, timed.t_b), {}
    for number in numbers:
        seed = derive_seed(config.seed, "lab", number)
        solution, before, after = simulated_solve(config, schedule, np.random.default_rng(seed))
        log.info("%s, %g h, #%d: %s. %s", lab.name, hours, number, solution.status, solution.advice)
        records[number] = fit_record(solution) | {"error_before": before, "error_after": after, "seed": seed}
    return tabulate(records).dataset().assign_coords(by_quantity(measures_of(config)))
