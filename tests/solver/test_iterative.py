"""The matrix-free path against the direct one."""

import logging

import numpy as np
import pytest
import twin
from cases import case
from numpy.testing import assert_allclose

from fringecal import progress, solve
from fringecal.analysis.leakage import leakage_gradients
from fringecal.analysis.residuals import class_rms
from fringecal.config import SolverConfig
from fringecal.data.stored import StoredData
from fringecal.instrument.layouts import disc_grid
from fringecal.solver.linear.coarse import CoarseFactor
from fringecal.solver.linear.iterative import Operator
from fringecal.solver.linear.system import System
from fringecal.unknowns.model import parameters_of

DIRECT, ITERATIVE = SolverConfig(method="direct"), SolverConfig(method="iterative")
MEDIUM = {"n_h": 25, "n_q": 16, "n_p": 30}
FACE = {"integrate_detector_area": True}  # the weights of a band are no product, so its σ is only near


@pytest.mark.parametrize(
    "changes", [MEDIUM, MEDIUM | {"baseline_fraction": 0.3}, MEDIUM | {"instrument": FACE}], ids=str
)
def test_same_solution_and_uncertainties(changes):
    observation, _ = case(**changes)
    exact, ours = solve(observation, DIRECT), solve(observation, ITERATIVE)
    assert ours.converged
    assert (
        abs(
            (twin.numbers(ours.parameters) - twin.numbers(exact.parameters)) / twin.numbers(exact.sigma)
        ).max()
        < 0.01
    )

    assert_allclose(ours.sigma.hwp_jones.view(float), exact.sigma.hwp_jones.view(float), rtol=1e-4)
    for gradient in leakage_gradients(exact.model, disc_grid(0.2, 0.02)):
        assert ours.covariance.deviation(gradient) == pytest.approx(
            exact.covariance.deviation(gradient), rel=1e-4
        )
    assert_allclose(class_rms(ours.sigma), class_rms(exact.sigma), rtol=0.03)
    assert_allclose(ours.sigma.pointing_direction, exact.sigma.pointing_direction, rtol=0.1)


def test_the_estimates_are_unbiased_and_their_stated_error_is_their_scatter(monkeypatch):
    monkeypatch.setattr("fringecal.solver.uncertainty.estimated.PROBES", 100)
    observation, _ = case(baseline_fraction=0.5)  # so small that the preconditioner alone is far off
    samples = np.array(
        [class_rms(parameters_of(s)) ** 2 for s in solve(observation, ITERATIVE).covariance.sigma_samples]
    )
    exact = class_rms(solve(observation, DIRECT).sigma) ** 2
    assert (abs(samples.mean(axis=0) - exact) < 3.5 * samples.std(axis=0) / 10 + 1e-4 * exact).all()


@pytest.mark.parametrize("options", [DIRECT, ITERATIVE])
def test_draws_have_the_stated_sigma(options):
    solution, rng = solve(case(**MEDIUM)[0], options), np.random.default_rng(0)
    pointings = solution.model.changes(solution.covariance.draws(rng, 300))["pointing_direction"]
    assert_allclose(pointings.std(axis=0), solution.sigma.pointing_direction, rtol=0.2)


def test_the_preconditioner_gains_six_digits_in_a_few_products():
    observation, truth = case(n_h=36, n_q=25, n_p=50)
    data, model = StoredData(observation), twin.model(observation.setup, truth)
    system = System(model, data.weights, pooled=True)
    operator = Operator(model, data.weights, system)
    operator.solve(
        CoarseFactor(system, 0.0), model.pull_back(data.compare(model.factors)[1]), 0.0, 1e-12, 0.0
    )
    assert operator.products <= 7


@pytest.mark.parametrize("scheme", ["linear", "paper"])
def test_the_other_schemes(scheme):
    observation, _ = case(n_q=4, observing={"scheme": scheme})
    exact, ours = solve(observation, DIRECT), solve(observation, ITERATIVE)
    assert ours.converged
    assert ours.chi2 == pytest.approx(exact.chi2, abs=0.5)
    assert np.isinf(ours.sigma.hwp_jones).any() == (scheme == "paper")


def test_only_long_solves_show_their_progress(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "fringecal.progress")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", np.inf)
    solve(case()[0])
    assert not caplog.text
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    solve(case()[0])
    assert "step 1: chi2/dof" in caplog.text
