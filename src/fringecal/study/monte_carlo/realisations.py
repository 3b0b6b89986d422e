"""Simulate, solve and compare with the truth: one job's share of the Monte Carlo."""

import logging
import math
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from fringecal.analysis.comparison import errors_of, observed_and_solved, read_anchors, term_gradients
from fringecal.analysis.residuals import PARAMETERS, class_error, class_rms, class_scatter
from fringecal.config import Config, GridPoint
from fringecal.files.netcdf.labelled import LabelledArrays
from fringecal.instrument.synthesis import synthesised_images
from fringecal.simulation.observing import draw_observing
from fringecal.solver.solution import Solution
from fringecal.study.design.grid import derive_seed, label
from fringecal.study.monte_carlo.records import tabulate
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.gauge import fix_gauge
from fringecal.unknowns.model import Model

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_SCATTER_DRAWS = 32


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


def record_realisations(
    config: Config, point: GridPoint, numbers: Iterable[int], extras: Collection[str] = ()
) -> LabelledArrays:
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
    return tabulate(records, label(point))


def run_realisations(
    config: Config, point: GridPoint, numbers: Iterable[int], extras: Collection[str] = ()
) -> "xr.Dataset":
    """The same in memory, as a job's file holds them."""
    return record_realisations(config, point, numbers, extras).dataset()
