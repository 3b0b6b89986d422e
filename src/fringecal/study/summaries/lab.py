"""The numbers of the laboratory's study: errors of the beam, and the r that the leakage mimics at l = 80."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from fringecal.analysis.floors import TARGET_R, tolerable_level
from fringecal.analysis.leakage import TEMPERATURE_TERMS, TERMS
from fringecal.analysis.spectra import PIVOT, over_tensor_modes, r_of_terms
from fringecal.config import Config
from fringecal.study.design.lab_cases import campaign, forecast_cases, simulated_cases, simulated_point
from fringecal.study.summaries.aggregate import rms_over_realisations

LOOSEST = 10.0  # times a tolerance, beyond which the first order says nothing


def _terms(errors: xr.DataArray) -> list[float]:
    """errors: on one dimension of quantities."""
    named = errors.to_series()
    return [float(named[term]) for term in (*TERMS, *TEMPERATURE_TERMS) if term in named]


def beam_and_r(errors: xr.DataArray, spectra: xr.Dataset, ending: str = "") -> dict[str, float]:
    r = r_of_terms(over_tensor_modes(spectra, slice(PIVOT, PIVOT)), *_terms(errors))
    return {f"beam{ending}": float(errors.to_series()["beam"]), f"r{ending}": float(r)}


def forecasts_frame(config: Config, forecasts: xr.Dataset, spectra: xr.Dataset) -> pd.DataFrame:
    """forecasts.csv: a row for each design, instrument and length of campaign."""
    rows = []
    for name, (lab, size) in forecast_cases(config).items():
        own = forecasts.sel(point=name).isel(realisation=0)
        before = beam_and_r(own.error_before, spectra, "_before")
        for hours in own.error_after.dropna("hours", how="all").hours.values:
            after = beam_and_r(own.error_after.sel(hours=hours), spectra, "_predicted")
            rows.append({"design": lab.name, "instrument": size, "hours": hours} | before | after)
    return pd.DataFrame(rows)


def designs_frame(
    config: Config, lab: xr.Dataset, forecasts: xr.Dataset, spectra: xr.Dataset
) -> pd.DataFrame:
    """designs.csv: a row for each simulated campaign, with the rms over its converged fits."""
    rows = []
    for name, (design, hours) in simulated_cases(config).items():
        fits, timed = lab.sel(point=name), campaign(config, design, hours)
        assert timed is not None
        good = fits[["error_before", "error_after"]].where(fits.converged == 1)
        count, squares = int(fits.converged.sum()), good.error_after.sel(quantity="beam").to_series() ** 2
        predicted = forecasts.error_after.sel(point=f"{design.name}_simulated", hours=hours).isel(
            realisation=0
        )
        found = beam_and_r(predicted, spectra, "_predicted")
        for when in ("before", "after"):
            found |= beam_and_r(rms_over_realisations(good[f"error_{when}"]), spectra, f"_{when}")
        order = [f"{what}_{when}" for what in ("beam", "r") for when in ("before", "after", "predicted")]
        rows.append(
            {"design": design.name, "hours": hours}
            | {key: found[key] for key in order}
            | {"beam_after_error": squares.sem() / (2 * found["beam_after"])}
            | {"fits": fits.sizes["realisation"], "converged": count}
            | design.model_dump()
            | {"visits": timed.design.visits, "t_b": timed.t_b, "n_q": simulated_point(config, design).n_q}
        )
    return pd.DataFrame(rows)


def budget_frame(budget: xr.Dataset, spectra: xr.Dataset) -> pd.DataFrame:
    """budget.csv: a row for each source of error, by its share of the beam's.

    A required value is the `tolerable_level` of this source alone; infinite if above `LOOSEST`.
    """
    rows = []
    for source in budget.source.values:
        share, stated = budget.share.sel(source=source), float(budget.stated.sel(source=source))
        row = {"source": source, "stated": stated} | beam_and_r(share, spectra)
        terms = LOOSEST * np.array(_terms(share))
        for r in TARGET_R:
            level = math.nan if source == "noise" else tolerable_level(spectra, r, terms.__mul__)
            row[f"required_for_r_{r:g}"] = level * LOOSEST * stated
        for factor in budget.factor.values if source in budget.key.values else ():
            row |= beam_and_r(budget.scaled.sel(key=source, factor=factor), spectra, f"_at_{factor:g}")
        rows.append(row)
    frame = pd.DataFrame(rows).sort_values("beam", ascending=False, ignore_index=True)
    frame.insert(3, "beam_share", frame.beam**2 / (frame.beam**2).sum())
    return frame
