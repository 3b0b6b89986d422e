from dataclasses import replace

import numpy as np
import pytest
import twin
from cases import case, small_case
from numpy.testing import assert_allclose

from fringecal import fix_gauge, solve
from fringecal.config import GridPoint, Physics, SolverConfig
from fringecal.data.stored import StoredData
from fringecal.instrument.detection import fringes
from fringecal.instrument.measurement import factorise
from fringecal.simulation.observing import draw_campaign, is_stored
from fringecal.simulation.projected_noise import ProjectedNoise, draw_projected_noise
from fringecal.simulation.unstored import UnstoredData
from fringecal.solver.solve import solve_data
from fringecal.unknowns.gauge import in_gauge


def with_the_same_noise(observation, truth):
    stored, signal = StoredData(observation), factorise(observation.setup, truth)
    return UnstoredData(observation.setup, stored.weights, signal, ProjectedNoise(*stored.compare(signal)))


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("point", [{}, {"n_h": 25, "n_q": 16, "n_p": 20, "baseline_fraction": 0.5}], ids=str)
def test_stored_and_unstored_data_reach_the_same_solution(point, method):
    observation, truth = case(**point)
    stored = solve(observation, SolverConfig(method="direct"))
    unstored = solve_data(with_the_same_noise(observation, truth), SolverConfig(method=method))
    assert unstored.converged
    apart = (twin.numbers(unstored.parameters) - twin.numbers(stored.parameters)) / twin.numbers(stored.sigma)
    assert abs(apart).max() < 0.01
    assert (unstored.chi2, unstored.dof) == (pytest.approx(stored.chi2, abs=0.05), stored.dof)


@pytest.mark.parametrize(
    "changes",
    [{"baseline_fraction": 1}, {"baseline_fraction": 0.4}, {"n_q": 1, "errors": {"e": 0, "g": 0}}],
    ids=str,
)
def test_gradient_of_the_drawn_noise_has_the_fisher_matrix_as_its_covariance(changes, draws):
    observation, truth = small_case(**{"n_h": 4} | changes)
    model, weights = twin.model(observation.setup, truth), StoredData(observation).weights
    rng, count = np.random.default_rng(0), draws(800, 2000)
    noises = [draw_projected_noise(model.factors, weights, rng) for _ in range(count)]
    gradients = np.array([twin.flatten(model.pull_back(draw.slopes)) for draw in noises])[
        :, twin.fitted(model)
    ]

    jacobian = twin.whitened_jacobian(observation, truth)[:, twin.fitted(model)]
    norm = np.linalg.norm(jacobian, axis=0)
    _, values, vectors = np.linalg.svd(jacobian / norm, full_matrices=False)
    seen, along = values > 1e-7, gradients / norm @ vectors.T
    assert abs(along[:, ~seen]).max() < 1e-6
    # Whitened, even the weakest direction must have unit variance: the Marchenko–Pastur edges allow this.
    white = along[:, seen] / values[seen]
    spectrum = np.sqrt(np.linalg.eigvalsh(white.T @ white / count))
    assert abs(spectrum - 1).max() < 1.15 * np.sqrt(seen.sum() / count)
    assert np.mean(white**2) == pytest.approx(1, abs=0.01)

    # What no parameter can absorb is a χ² variable of its own.
    left, dof = np.array([draw.chi2 for draw in noises]) - (white**2).sum(axis=1), len(jacobian) - seen.sum()
    assert left.mean() == pytest.approx(dof, abs=4 * np.sqrt(2 * dof / count))
    assert left.var() == pytest.approx(2 * dof, rel=0.12)


def test_chi2_keeps_its_digits_at_the_signal_to_noise_of_the_full_instrument():
    observation, truth = case()
    setup, pairs = observation.setup, (observation.horn_i, observation.horn_j)
    quiet = replace(observation, fringe=fringes(setup, truth, *pairs), sigma=observation.sigma * 1e-4)
    assert ((quiet.fringe / quiet.sigma[:, None]) ** 2).sum() > 1e20
    # In the gauge the factors differ from the signal's by 1e-2, and the fringes only by the step.
    start = fix_gauge(setup.instrument, truth)
    jacobian = twin.whitened_jacobian(quiet, start)
    vector = np.random.default_rng(0).normal(size=jacobian.shape[1]) / np.linalg.norm(jacobian, axis=0)
    model = twin.model(setup, start)
    vector *= twin.fitted(model)
    chi2, _ = with_the_same_noise(quiet, truth).compare(twin.advance(model, vector).factors)
    assert chi2 == pytest.approx(np.sum((jacobian @ vector) ** 2), abs=1e-3)


def test_stored_and_unstored_data_agree_with_beam_widths_and_source_power_fitted():
    physics, rng = Physics(errors={"unknown_beam": 0.01, "source_drift": 0.03}), np.random.default_rng(0)
    campaign = draw_campaign(physics, GridPoint(n_h=16, n_q=9, n_p=20), rng)
    stored, signal = StoredData(campaign.observe(rng)), campaign.true_model().factors
    unstored = UnstoredData(campaign.setup, stored.weights, signal, ProjectedNoise(*stored.compare(signal)))
    options = SolverConfig(fit_beam_widths=True, fit_source_power=True)
    exact, ours = (
        solve_data(stored, options),
        solve_data(unstored, options.model_copy(update={"method": "iterative"})),
    )
    assert ours.converged
    for name, sigma in exact.sigmas.items():
        apart = twin.joined([ours.model.value(name) - exact.model.value(name)])
        assert (abs(apart) < 0.1 * twin.joined([sigma])).all(), name


def test_the_scan_sees_the_same_correlations():
    observation, truth = small_case(t_b=1e6)
    model, (i, j) = factorise(observation.setup, observation.setup.nominal()), np.triu_indices(4, 1)
    expected = StoredData(observation).correlate(model, i, j)
    ours = with_the_same_noise(observation, truth).correlate(model, i, j)
    assert_allclose(ours, expected, atol=1e-6 * abs(expected.y).max())


def test_slopes_are_the_gradient_of_chi2_even_for_very_noisy_data():
    observation, truth = case(t_b=1e-6)
    data, setup = with_the_same_noise(observation, truth), observation.setup
    best, rng = solve(observation), np.random.default_rng(0)
    model = twin.model(setup, best.parameters)
    gradient = model.pull_back(data.compare(model.factors)[1])
    for step in (best.covariance.draws(rng, 1)[0] for _ in range(3)):
        nudges = (twin.flatten(step) * twin.fitted(model) * size for size in (0.01, -0.01))
        up, down = (data.compare(twin.advance(model, nudge).factors)[0] for nudge in nudges)
        assert (down - up) / 0.04 == pytest.approx(gradient.dot(step), abs=1e-3)


def test_noise_beyond_first_order_is_stored():
    point = GridPoint(n_h=16, n_q=25, n_p=20, t_b=1e-4)
    assert not is_stored(Physics(), point)
    assert is_stored(Physics(observing={"source_temperature_k": 1}), point)


def test_a_pointings_mirror_image_is_no_minimum_of_linearised_noise():
    """One detector on the axis hardly tells n from −n, and that far off first order gave a negative χ²."""
    converged = 0
    for seed in range(6):
        point, rng = GridPoint(n_h=16, n_q=1, n_p=40), np.random.default_rng(seed)
        campaign = draw_campaign(Physics(), point, rng)
        solution = solve_data(campaign.observe_unstored(rng), SolverConfig())
        truth = in_gauge(campaign.true_model(SolverConfig())).parameters
        error = solution.parameters.pointing_direction - truth.pointing_direction
        assert solution.chi2 / solution.dof > 0.95
        assert solution.converged == (abs(error / solution.sigma.pointing_direction).max() < 5)
        converged += solution.converged
    assert converged >= 4
