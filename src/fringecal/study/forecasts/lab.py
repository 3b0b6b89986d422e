"""The laboratory's campaigns, forecast: against the hours, and by what their error is due to."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from fringecal.analysis.residuals import PARAMETERS
from fringecal.config import Config
from fringecal.config.study import LabDesign
from fringecal.config.tolerances import LAB, OF_TABLE_1
from fringecal.forecast.measures import Measures, measures_of
from fringecal.forecast.scheduled import Forecast
from fringecal.forecast.simulated import before_calibration, with_detectors
from fringecal.forecast.sources import level_of
from fringecal.planning.predictor import Predictor
from fringecal.study.design.lab_cases import Size, campaign, curve_hours, listed_hours, of_full_instrument
from fringecal.study.monte_carlo.records import PER_QUANTITY, by_quantity


def _on_the_sky(config: Config) -> tuple[str, ...]:
    """The terms of the leakage, and the beam."""
    return measures_of(config)[len(PARAMETERS) :]


def forecast_campaigns(config: Config, lab: LabDesign, size: Size) -> xr.Dataset:
    """NaN for hours that the design does not fit into. Only the simulated size has all of `curve_hours`."""
    if size != "whole":
        config = (
            of_full_instrument(config)
            if size == "full"
            else with_detectors(config, config.plan.solved_detectors)
        )
    hours, names, predictor = curve_hours(config), _on_the_sky(config), Predictor(config)
    errors, schedule = np.full((1, len(hours), len(names)), np.nan), None
    for number, own in enumerate(hours):
        if (size == "simulated" or own in listed_hours(config)) and (timed := campaign(config, lab, own)):
            errors[0, number], schedule = predictor.errors(*timed, names).whole, predictor.schedule(*timed)
    before = before_calibration(config, schedule).rms[None, len(PARAMETERS) :] if schedule else errors[:, 0]
    variables = {
        "error_before": (
            ("realisation", "quantity"),
            before,
            {"long_name": "rms over drawn instruments", "units": "1"},
        ),
        "error_after": (
            ("realisation", "hours", "quantity"),
            errors,
            {"long_name": "forecast", "units": "1"},
        ),
    }
    return xr.Dataset(variables, {"realisation": [0], "hours": hours, "quantity": list(names)})


def _scaled(config: Config, keys: list[str], factor: float) -> Config:
    """With these tolerances multiplied, and the true errors that follow them."""
    widths = {key: config.tolerances.width(key) for key in keys}
    errors = {
        error: key for error, key in OF_TABLE_1.items() if getattr(config.errors, error) == widths.get(key)
    }
    return config.changed(
        tolerances={key: factor * width for key, width in widths.items()},
        errors={error: factor * widths[key] for error, key in errors.items()},
    )


def _variations(config: Config, lab: LabDesign) -> Iterator[tuple[str, Config, LabDesign]]:
    for count in sorted({1, 2, 3, lab.source_angles}):
        yield f"source_angles: {count}", config, lab.model_copy(update={"source_angles": count})
    for n_p in (lab.n_p // 2, 2 * lab.n_p, 4 * lab.n_p):
        if 6 <= n_p <= 512:
            yield f"n_p: {n_p}", config, lab.model_copy(update={"n_p": n_p})
    if 0 < (each := config.tolerances.width("pointing_deg")) < math.inf and not config.tolerances.width(
        "pointing_zero_deg"
    ):
        yield f"pointing_zero_deg: {each:g}", config.changed(tolerances={"pointing_zero_deg": each}), lab


def tolerance_budget(config: Config) -> xr.Dataset:
    """For the first design and all detectors: each source's share, and the error under other settings."""
    lab, hours, names, factors = (
        config.lab.designs[0],
        config.lab.budget_hours,
        measures_of(config),
        config.lab.tolerance_factors,
    )
    timed, sky = campaign(config, lab, hours), _on_the_sky(config)
    assert timed is not None
    measures = Measures(config, bool(timed.design.readings))
    forecast = Forecast(measures, timed.design.schedule(config, measures.horns, timed.t_b))
    errors = forecast.at(timed.t_b)
    stated = [key for key in LAB if f"tolerances.{key}" in errors.shares and key != "source_jitter"]
    groups = {f"tolerances.{key}": [key] for key in stated} | {"all": stated}
    swept = [
        [forecast.at(timed.t_b, sky, _scaled(config, keys, x)).whole for x in factors]
        for keys in groups.values()
    ]
    varied, predictor = {}, Predictor(config)
    for name, other, design in _variations(config, lab):
        if own := campaign(other, design, hours):
            varied[name] = (predictor if other is config else Predictor(other)).errors(*own, sky).whole
    shares = np.sqrt([errors.noise, *errors.shares.values()])
    levels = [math.nan, *(level_of(config, key) for key in errors.shares)]
    whole = {"long_name": "forecast of the whole error", "units": "1"}
    variables = {
        "share": (
            ("source", "quantity"),
            shares,
            {"long_name": "forecast; they add in squares"} | PER_QUANTITY,
        ),
        "stated": ("source", levels, {"long_name": "the config's value", "units": "as the key says"}),
        "scaled": (("key", "factor", "on_sky"), swept, whole),
        "varied": (("variation", "on_sky"), list(varied.values()), whole),
    }
    labels = {"source": ["noise", *errors.shares], "key": list(groups), "factor": list(factors)}
    return xr.Dataset(
        variables, labels | {"variation": list(varied), "on_sky": list(sky)} | by_quantity(names)
    )
