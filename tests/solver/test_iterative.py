"""The matrix-free path against the direct one."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import pytest
import twin
from cases import ROUGH, case
from numpy.testing import assert_allclose

from fringecal import progress, solve
from fringecal.analysis.leakage import leakage_gradients
from fringecal.analysis.residuals import class_rms
from fringecal.config import GridPoint, Physics, SolverConfig
from fringecal.data.stored import StoredData
from fringecal.instrument.layouts import disc_grid
from fringecal.kernels.weights import Weights
from fringecal.simulation.observing import draw_campaign
from fringecal.solver.linear import iterative
from fringecal.solver.linear.coarse import CoarseFactor
from fringecal.solver.linear.iterative import Operator
from fringecal.solver.linear.system import System
from fringecal.solver.solve import solve_data
from fringecal.solver.uncertainty.estimated import EstimatedCovariance
from fringecal.solver.uncertainty.exact import ExactCovariance
from fringecal.unknowns.gauge import in_gauge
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


@pytest.mark.parametrize(("distortion", "least", "most"), [(1, 2, 4), (30, 1, 1)], ids=["fair", "misleading"])
def test_averaged_weights_take_only_the_first_steps_and_do_not_move_the_minimum(
    monkeypatch, distortion, least, most
):
    rng = np.random.default_rng(0)
    data = draw_campaign(Physics(), GridPoint(**MEDIUM, baseline_fraction=0.8), rng).observe_unstored(rng)
    averaged, taken, goes_on = data.weights.averaged, [], iterative._Shortcut.goes_on
    vars(data.weights)["averaged"] = replace(averaged, channel=averaged.channel * distortion)
    monkeypatch.setattr(
        iterative._Shortcut, "goes_on", lambda *given: taken.append(goes_on(*given)) or taken[-1]
    )
    exact, ours = solve_data(data, DIRECT), solve_data(data, ITERATIVE)
    assert ours.converged
    assert least <= sum(taken) <= most
    assert not taken[-1]
    apart = (twin.numbers(ours.parameters) - twin.numbers(exact.parameters)) / twin.numbers(exact.sigma)
    assert abs(apart).max() < 0.01


def test_a_schedule_is_averaged_only_if_each_pointing_is_a_fair_sample():
    upper = np.random.default_rng(0).random((200, 200, 30)) < 0.5
    measured = (upper := upper * np.tri(200, k=-1, dtype=bool)[..., None]) | upper.swapaxes(0, 1)
    assert_allclose(Weights(measured, np.ones(5)).averaged.measured.sum(axis=2), measured.sum(axis=2))
    measured[:20, :, 7] = measured[:, :20, 7] = False
    assert Weights(measured, np.ones(5)).averaged is None


def test_the_plate_gets_its_own_solves_where_the_coarse_problem_is_not_enough():
    observation, truth = case(errors=ROUGH, n_h=6, n_q=9, n_p=6, baseline_fraction=0.6)
    model, weights = in_gauge(twin.model(observation.setup, truth)), StoredData(observation).weights
    exact, ours = (
        kind(model, weights).sigma()["hwp_jones"] for kind in (ExactCovariance, EstimatedCovariance)
    )
    assert_allclose(ours.view(float), exact.view(float), rtol=1e-5)


@pytest.mark.parametrize("scheme", ["linear", "paper"])
def test_the_other_schemes(scheme):
    observation, _ = case(n_q=2, observing={"scheme": scheme})
    exact, ours = solve(observation, DIRECT), solve(observation, ITERATIVE)
    assert ours.converged
    assert ours.chi2 == pytest.approx(exact.chi2, abs=0.5)
    assert np.isinf(ours.sigma.hwp_jones).any() == (scheme == "paper")


def test_only_long_solves_show_their_progress(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "fringecal.progress")
    solve(case()[0])
    assert not caplog.text
    monkeypatch.setattr(progress.time, "monotonic", itertools.count(step=60).__next__)
    solve(case()[0])
    assert "step 1: chi2/dof" in caplog.text
