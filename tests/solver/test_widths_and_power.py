"""Errors that the fit does not know, and the fit that takes two of them as unknowns."""

from dataclasses import replace

import numpy as np
import pytest
import twin
from numpy.testing import assert_allclose

from fringecal import fix_gauge, open_result, save_observation, solve
from fringecal.analysis.leakage import leakage, leakage_gradients, sky_grid
from fringecal.cli import main
from fringecal.config import GridPoint, Physics, SolverConfig
from fringecal.data.stored import StoredData
from fringecal.instrument.detection import fringes
from fringecal.simulation.observing import draw_campaign
from fringecal.solver.uncertainty.sigmas import as_reported
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import in_gauge

FITS = [(True, False), (False, True), (True, True)]


def observed(seed=0, point=None, **errors):
    rng = np.random.default_rng(seed)
    campaign = draw_campaign(Physics(errors=errors), GridPoint(**point or {"n_q": 4}), rng)
    return campaign, campaign.observe(rng)


def options(widths, power):
    return SolverConfig(fit_beam_widths=widths, fit_source_power=power)


def reported(model, observation, anchors):
    """Every number that a solution has a σ for."""
    seen = Anchors.seen(StoredData(observation).weights, observation.fringe.shape[-1])
    model = as_reported(model, seen, anchors)
    return twin.joined(model.value(kind.name) for kind in model.unknowns.reported)


def sigmas(solution):
    return twin.joined(solution.sigmas[kind.name] for kind in solution.model.unknowns.reported)


def leaked(campaign, solution):
    instrument = campaign.setup.instrument
    truth, sky = fix_gauge(instrument, campaign.truth), sky_grid(instrument, 0.2, 1)
    return leakage(solution.setup, truth, solution.parameters, sky, campaign.true_setup)


@pytest.mark.parametrize("angle_deg", [0.01, 1.0])
def test_an_error_of_the_sources_angle_leaves_twice_that_in_rho_and_no_trace_in_chi2(angle_deg):
    campaign, observation = observed(point={"t_b": 1e4}, source_angle_deg=angle_deg)
    solution = solve(observation)
    assert solution.converged
    assert abs(leaked(campaign, solution)[1]) == pytest.approx(2 * np.radians(angle_deg), rel=2e-3)


def test_the_simulated_source_is_turned_and_depolarised_as_a_jones_calculation_says():
    campaign, _ = observed(source_angle_deg=5, source_degree=0.1)
    told, true = (twin._source(setup.modulation.stokes)[0] for setup in (campaign.setup, campaign.true_setup))
    turn = twin.turn(np.radians(5))
    assert_allclose(true, 0.9 * turn.T @ told @ turn + 0.1 * np.eye(2) / 2, atol=1e-15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("widths", "power"), FITS)
def test_fitting_what_was_wrong_returns_chi2_to_one(widths, power, seed):
    campaign, observation = observed(seed, unknown_beam=0.01 * widths, source_drift=0.03 * power)
    plain, solution = solve(observation), solve(observation, options(widths, power))
    assert plain.chi2 / plain.dof > 30
    assert solution.converged
    assert solution.chi2 / solution.dof == pytest.approx(1, abs=0.04)
    assert plain.dof - solution.dof == {(True, False): 17, (False, True): 9, (True, True): 25}[widths, power]
    truth = campaign.true_model(options(widths, power))
    error = reported(solution.model, observation, solution.anchors) - reported(
        truth, observation, solution.anchors
    )
    assert (abs(error) <= 5 * sigmas(solution)).all()


@pytest.mark.parametrize(("widths", "power"), FITS)
def test_sigmas_and_rank_are_those_of_a_jacobian_by_finite_differences(widths, power):
    _, observation = observed(point={"n_h": 5, "n_q": 2, "n_p": 8}, primary_beam=0.1)
    observation.fringe[:, :, 2] = observation.fringe[:4, 1] = np.nan  # a pointing, and horn 0 in one plane
    solution = solve(observation, options(widths, power))
    pairs, measured = (observation.horn_i, observation.horn_j), ~np.isnan(observation.fringe)
    jacobian = twin.slopes(
        lambda m: (fringes(m.setup, m.parameters, *pairs) / observation.sigma[:, None])[measured],
        solution.model,
        1e-6,
    )
    norm = np.maximum(np.linalg.norm(jacobian, axis=0), 1)
    assert measured.sum() - solution.dof == np.linalg.matrix_rank(jacobian / norm, 1e-6)
    inverse = np.linalg.pinv(jacobian / norm, rcond=1e-7) / norm[:, None]
    dense = np.linalg.norm(
        twin.slopes(lambda m: reported(m, observation, solution.anchors), solution.model, 1e-6) @ inverse,
        axis=1,
    )
    ours = sigmas(solution)
    assert_allclose(ours[np.isfinite(ours)], dense[np.isfinite(ours)], rtol=5e-3, atol=1e-12)


@pytest.mark.parametrize("widths", [False, True])
def test_with_the_power_or_the_widths_fitted_epsilon_scatters_as_its_bound_says(widths, draws):
    pulls = []
    for seed in range(draws(20, 40)):
        campaign, observation = observed(seed, {"n_h": 5, "n_q": 2, "n_p": 12}, primary_beam=0.05)
        solution = solve(observation, options(widths, not widths))
        instrument = solution.setup.instrument
        gradient = leakage_gradients(solution.model, sky_grid(instrument, 0.2, 1))[0]
        if widths:  # the array's true stretch is not noise
            true = in_gauge(campaign.true_model(solution.options))
            campaign = replace(
                campaign, truth=true.parameters, hidden={"primary_fwhm": true.value("primary_fwhm")}
            )
        pulls.append(leaked(campaign, solution)[0] / solution.covariance.deviation(gradient))
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.3)


def test_the_command_fits_both_on_raw_data_with_one_width_and_no_sigma(tmp_path):
    campaign, observation = observed(primary_beam=0, unknown_beam=0.02, source_drift=0.05)
    save_observation(replace(observation, fringe=1e6 * observation.fringe, sigma=None), tmp_path / "o.nc")
    words = ["solve", str(tmp_path / "o.nc"), "--out", str(tmp_path / "s.nc")]
    assert main(words) == 1
    assert main([*words, "--fit-beam-widths", "--fit-source-power"]) == 0
    solution = open_result(tmp_path / "s.nc")
    assert_allclose(solution.estimated_noise / 1e6 / observation.sigma[:, None], 1, atol=0.1)
    assert_allclose(solution.primary_fwhm, campaign.true_setup.instrument.primary_fwhm, rtol=0.015)
    assert np.corrcoef(solution.source_power, campaign.true_setup.source_power)[0, 1] > 0.98
