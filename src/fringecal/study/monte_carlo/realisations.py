"""Simulate, solve and compare with the truth: one job's share of the Monte Carlo."""

import logging
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fringecal.analysis.comparison import errors_of, observed_and_solved, read_anchors, term_gradients
from fringecal.analysis.leakage import TEMPERATURE_TERMS, TERMS
from fringecal.analysis.residuals import PARAMETERS, UNITS, class_error, class_rms, class_scatter
from fringecal.config import Config, GridPoint
from fringecal.instrument.synthesis import synthesised_images
from fringecal.simulation.observing import draw_observing
from fringecal.solver.solution import Solution
from fringecal.study.design.grid import derive_seed, label
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.gauge import fix_gauge
from fringecal.unknowns.model import Model

log = logging.getLogger(__name__)

_SCATTER_DRAWS = 32
PER_QUANTITY = {"units": "given by the coordinate `unit`"}
# Each variable's dimensions after `realisation`, and its attributes.
_VARIABLES: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {
    "before": (("parameter",), {"long_name": "rms of true minus nominal", **PER_QUANTITY}),
    "residual": (("parameter",), {"long_name": "rms of fitted minus true", **PER_QUANTITY}),
    "bound": (("parameter",), {"long_name": "rms of the Cramer-Rao sigmas", **PER_QUANTITY}),
    "bound_error": (("parameter",), {"long_name": "standard error of bound; 0 if exact", **PER_QUANTITY}),
    "scatter": (("parameter",), {"long_name": "predicted relative scatter of residual^2", "units": "1"}),
    "leakage_before": (("term",), {"long_name": "truth against the nominal model", "units": "1"}),
    "leakage_residual": (("term",), {"long_name": "truth against the fitted model", "units": "1"}),
    "leakage_bound": (("term",), {"long_name": "Cramer-Rao sigma of leakage_residual", "units": "1"}),
    "error_before": (("quantity",), {"long_name": "truth against the nominal model", **PER_QUANTITY}),
    "error_after": (("quantity",), {"long_name": "truth against the fitted model", **PER_QUANTITY}),
    "chi2": ((), {"long_name": "chi-squared at the minimum", "units": "1"}),
    "dof": ((), {"long_name": "data minus the unknowns that they constrain", "units": "1"}),
    "converged": ((), {"long_name": "1 if status is converged, else 0", "units": "1"}),
    "status": ((), {"long_name": "converged, poor_fit, unfinished or underdetermined"}),
    "iterations": ((), {"long_name": "Levenberg-Marquardt steps", "units": "1"}),
    "seed": ((), {"long_name": "seed of numpy.random.default_rng"}),
    "image": (
        ("model", "plane", "stokes", "detector", "pointing"),
        {"long_name": "synthesised image of a unit source, in units of its power in one horn", "units": "1"},
    ),
}
_LABELS = {
    "parameter": PARAMETERS,
    "term": (*TERMS, *TEMPERATURE_TERMS),  # the last two only if the plate's steps leak temperature
    "model": ("ideal", "true", "recovered"),
    "plane": ("x", "y"),
    "stokes": ("I", "Q", "U"),
}


def compare_nominal(config: Config, truth: Model) -> dict[str, Any]:
    """The errors without self-calibration."""
    unknowns = configured_unknowns(truth.unknowns.given, tolerances=config.tolerances)
    errors = errors_of(config, Model(unknowns, truth.values), Model(unknowns, {}), roughly=True)
    return {"before": errors[: len(PARAMETERS)], "leakage_before": errors[len(PARAMETERS) :]}


def _compare_solution(config: Config, truth: Model, solution: Solution) -> dict[str, Any]:
    errors, covariance = errors_of(config, truth, solution.model), solution.covariance
    gradients, planes = term_gradients(config, solution.model), config.instrument.read_planes
    return {
        "residual": errors[: len(PARAMETERS)],
        "bound": class_rms(solution.sigma, planes),
        "bound_error": class_error(covariance.sigma_samples if covariance else [], planes),
        "leakage_residual": errors[len(PARAMETERS) :],
        "leakage_bound": [covariance.deviation(g) if covariance else math.inf for g in gradients],
    } | fit_record(solution)


def fit_record(solution: Solution) -> dict[str, Any]:
    return {
        "chi2": solution.chi2,
        "dof": solution.dof,
        "converged": int(solution.converged),
        "status": solution.status.value,
        "iterations": solution.iterations,
    }


def run_realisations(
    config: Config, point: GridPoint, numbers: Iterable[int], extras: Collection[str] = ()
) -> xr.Dataset:
    """The results of some realisations of one grid point. extras: `image` and `scatter`, if wanted."""
    records = {}
    for number in numbers:
        seed = derive_seed(config.seed, label(point), number)
        rng = np.random.default_rng(seed)
        solution, truth = observed_and_solved(config, point, draw_observing(config, point, rng), rng)
        log.info(
            "%s #%d: %s, chi2 %.1f for %d dof",
            label(point),
            number,
            solution.status,
            solution.chi2,
            solution.dof,
        )
        setup = truth.unknowns.given
        record = compare_nominal(config, truth)
        record |= _compare_solution(config, truth, solution)
        if "image" in extras:
            true = fix_gauge(setup.instrument, truth.parameters, read_anchors(config, truth.unknowns))
            models = ((setup, setup.nominal()), (truth.setup, true), (solution.setup, solution.parameters))
            record["image"] = [synthesised_images(own.instrument, model) for own, model in models]
        if "scatter" in extras:
            covariance = solution.covariance
            draws = (
                (solution.model.changes(covariance.draws(rng, 1)[0]) for _ in range(_SCATTER_DRAWS))
                if covariance
                else ()
            )
            record["scatter"] = class_scatter(draws, config.instrument.read_planes)
        records[number] = record | {"seed": seed}
    return tabulate(records).assign_coords(point=label(point))


def tabulate(records: dict[int, dict[str, Any]]) -> xr.Dataset:
    """One record for each realisation, as a labelled dataset."""
    table = xr.Dataset(coords={"realisation": list(records)})
    for name in next(iter(records.values())):
        dims, attributes = _VARIABLES[name]
        table[name] = (("realisation", *dims), np.array([r[name] for r in records.values()]), attributes)
    table = table.assign_coords(
        {dim: list(labels[: table.sizes[dim]]) for dim, labels in _LABELS.items() if dim in table.dims}
    )
    return (
        table.assign_coords(unit=("parameter", list(UNITS.values()))) if "parameter" in table.dims else table
    )


def by_quantity(names: Sequence[str]) -> dict[str, Any]:
    """The coordinates of a dimension `quantity`."""
    return {"quantity": list(names), "unit": ("quantity", [UNITS.get(name, "1") for name in names])}


def rms_over_realisations(values: xr.DataArray) -> xr.DataArray:
    return (values**2).mean("realisation") ** 0.5
