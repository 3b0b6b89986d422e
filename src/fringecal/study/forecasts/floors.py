"""What errors that the fit does not know leave, at several sizes and times."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from fringecal.analysis.comparison import quantities_of
from fringecal.arrays import Real
from fringecal.config import UNKNOWN_ERRORS, Config
from fringecal.forecast.errors import Errors
from fringecal.forecast.measures import Measures
from fringecal.forecast.scheduled import Forecast
from fringecal.forecast.sources import UNKNOWN
from fringecal.instrument.schedule import Schedule
from fringecal.simulation.noise import reading_share
from fringecal.simulation.observing import Campaign, draw_observing
from fringecal.study.design.floor_cases import CASES, Case
from fringecal.study.design.grid import derive_seed, label
from fringecal.study.monte_carlo.records import PER_QUANTITY, by_quantity


def _at_each_time(config: Config, fitted: tuple[str, ...], seed: int) -> list[Errors]:
    """Of one drawn instrument and its pointings, with every unknown error at a level of 1."""
    solver = {"fit_beam_widths": False, "fit_source_power": False} | dict.fromkeys(fitted, True)
    drawn = draw_observing(config, config.base, np.random.default_rng(seed))
    settings = drawn.schedule if isinstance(drawn, Campaign) else drawn.patterns
    share = 1.0 if isinstance(drawn, Campaign) else reading_share(drawn.setup.modulation, config.observing)
    pointings = drawn.true_model().parameters.pointing_direction
    schedule = Schedule(config.observing.scheme, pointings, settings, share)
    levels = {name: math.degrees(1) if name.endswith("_deg") else 1.0 for name in UNKNOWN_ERRORS}
    measures = Measures(config.changed(solver=solver, errors=levels), schedule.of_readings, seed=seed)
    forecast = Forecast(measures, schedule)
    return [forecast.at(share * t_b, quantities_of(config)) for t_b in config.floors.t_b]


def _of_case(case: Case, levels: Real, times: list[Errors]) -> tuple[Real, Real, Real]:
    """The noise's variance (t_b, quantity); the floor's (level, t_b, quantity); and χ²/dof (level, t_b)."""
    key, none = f"errors.{case.error}", np.zeros(len(times[0].names))
    others = [
        sum((share for name, share in one.shares.items() if name not in UNKNOWN), none) for one in times
    ]
    noise, own = np.array([one.noise for one in times]), [one.shares.get(key, none) for one in times]
    floor = np.where(np.isinf(noise), np.nan, np.multiply.outer(levels**2, own) + others)
    return noise, floor, 1 + np.outer(levels**2, [one.misfits.get(key, np.nan) for one in times])


def sweep_floors(config: Config, numbers: Sequence[int]) -> xr.Dataset:
    """Every case, level and time, for some drawn instruments. Level 0 has no unknown error."""
    levels, results = np.array([0.0, *config.floors.levels]), []
    for number in numbers:
        seed = derive_seed(config.seed, "floors", label(config.base), number)
        found = {fit: _at_each_time(config, fit, seed) for fit in {case.fitted for case in CASES.values()}}
        results.append([_of_case(case, levels, found[case.fitted]) for case in CASES.values()])
    noise, floor, chi2 = (np.array([[case[k] for case in one] for one in results]) for k in range(3))
    axes, last = ("realisation", "case", "level", "t_b"), config.floors.t_b[-1]

    def rms(variance: Real, dims: tuple[str, ...], what: str) -> xr.Variable:
        return xr.Variable(
            (*dims, "quantity"), np.sqrt(variance), {"long_name": f"forecast: {what}"} | PER_QUANTITY
        )

    variables = {
        "residual": rms(noise[:, :, None] + floor, axes, "rms of fitted minus true"),
        "statistical": rms(noise[:, :, -1] * last, axes[:2], "the noise's part, carried to t_b = 1 s"),
        "floor": rms(floor[:, :, :, -1], axes[:3], "the rest, at the longest time"),
        "chi2_per_dof": xr.Variable(axes, chi2, {"long_name": "forecast: its mean", "units": "1"}),
    }
    labels = dict(zip(axes, (list(numbers), list(CASES), levels, list(config.floors.t_b)), strict=True))
    floors = xr.Dataset(variables, labels | by_quantity(quantities_of(config)))
    floors.t_b.attrs["units"], floors.level.attrs["units"] = "s", "1, or rad for the angle"
    return floors
