"""Eq. 40 on made-up studies whose law is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fringecal import load_config
from fringecal.analysis.residuals import PARAMETERS
from fringecal.errors import InputError
from fringecal.study.design.batches import cut
from fringecal.study.design.grid import derive_seed, grid_points, label
from fringecal.study.monte_carlo.records import tabulate
from fringecal.study.summaries.aggregate import aggregate
from fringecal.study.summaries.scaling import abscissa, fit_scaling

LAW = {"n_h": 0.3, "n_q": -0.2, "n_p": 0.7, "baseline_fraction": 0.5, "t_b": 0.45}


def law(point):
    return 1e-3 * np.prod([abscissa(point, variable) ** -power for variable, power in LAW.items()])


def made_up_parts(config, seed=0, failed=()):
    rng, parts = np.random.default_rng(seed), []
    batches = [(p, numbers) for p, n in grid_points(config).items() for numbers in cut(n, config.batch_size)]
    for point, numbers in batches:
        sigma, records = law(point), {}
        for number in numbers:
            spoilt = number in failed
            records[number] = {
                "residual": sigma * np.sqrt(rng.chisquare(4, len(PARAMETERS)) / 4) + 1e3 * spoilt,
                "bound": np.full(len(PARAMETERS), sigma),
                "leakage_residual": rng.normal(0, sigma, 2),
                "leakage_bound": np.full(2, sigma),
                "converged": int(not spoilt),
                "status": "poor_fit" if spoilt else "converged",
                "dof": 1,
                "iterations": 1,
                "seed": derive_seed(number),
            }
            if point == config.base:
                records[number]["image"] = np.zeros((3, 2, 3, 1, 1))
        parts.append(tabulate(records, label(point)).dataset())
    return parts


@pytest.fixture(scope="module")
def config():
    return load_config(overrides={"bootstrap_samples": 200})


def test_exponents_and_extrapolation_recover_the_law_and_ignore_failed_fits(config):
    scaling = fit_scaling(config, aggregate(config, made_up_parts(config, failed={3})))
    bound = scaling.sel(source="bound", quantity="h")
    assert_allclose(bound.exponent, [list(LAW.values())[:4]] * 2, atol=1e-12)
    assert_allclose(bound.time_exponent, 0.45)
    full = config.base.model_copy(update={"n_h": 400, "n_q": 1024, "n_p": 1000})
    assert_allclose(bound.extrapolated, law(full) * bound.t_b**-0.45)
    assert_allclose(bound.pooled, law(full) * bound.leakage_t_b**-0.45)
    fit = scaling.sel(source="monte_carlo")
    assert (abs(fit.exponent - bound.exponent) < 4 * fit.exponent_error).all()


def test_bootstrap_errors_are_the_true_scatter(config, draws):
    slopes, levels = [], []
    for seed in range(draws(2, 6)):
        scaling = fit_scaling(config, aggregate(config, made_up_parts(config, seed)))
        fit, exact = scaling.sel(source="monte_carlo"), scaling.sel(source="bound")
        slopes.append((fit.exponent - exact.exponent) / fit.exponent_error)
        levels.append(
            np.log(fit.extrapolated / exact.extrapolated) * fit.extrapolated / fit.extrapolated_error
        )
    assert np.std(slopes) == pytest.approx(1, abs=0.12)
    assert np.std(levels) == pytest.approx(1, abs=0.2)


def test_no_extrapolation_along_a_variable_that_was_not_swept():
    config = load_config(overrides={"sweeps": {"n_q": []}, "bootstrap_samples": 20})
    scaling = fit_scaling(config, aggregate(config, made_up_parts(config)))
    assert scaling.extrapolated.isnull().all()
    assert scaling.exponent.sel(variable="n_h").notnull().all()


def test_aggregation_keeps_seeds_exact_and_pads_visibly(config):
    study = aggregate(config, made_up_parts(config)[::-1])
    assert study.converged.count() == sum(grid_points(config).values())
    other = study.isel(point=1)
    assert other.seed[39].item() == derive_seed(39)
    assert (other.seed[40].item(), other.status[40].item()) == (-1, "not_run")


def test_aggregation_refuses_missing_repeated_and_foreign_parts(config):
    parts = made_up_parts(config)
    for wrong in (parts[1:], [*parts, parts[0]]):
        with pytest.raises(InputError, match="exactly once"):
            aggregate(config, wrong)
    with pytest.raises(InputError, match="do not belong"):
        aggregate(config, [*parts, parts[0].assign_coords(point="other")])


def test_a_fraction_that_base_and_target_share_needs_no_sweep():
    shared = {"baseline_fraction": 0.33}
    config = load_config(overrides={"base": shared, "target": shared, "sweeps": {"baseline_fraction": []}})
    assert fit_scaling(config, aggregate(config, made_up_parts(config))).extrapolated.notnull().all()
