from dataclasses import replace

import numpy as np
import pytest
import twin
from cases import case, observe, small_case
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from fringecal import InputError, fix_gauge, solve
from fringecal.config import GridPoint, Physics, SolverConfig
from fringecal.data.stored import StoredData
from fringecal.instrument.detection import fringes
from fringecal.solver.descent.levenberg_marquardt import descend
from fringecal.solver.linear.direct import DirectEquations
from fringecal.solver.solve import solve_data
from fringecal.solver.start.plate_minima import reflected_plates
from fringecal.solver.verdict.findings import Status


def pulls(observation, truth, solution):
    error = twin.numbers(solution.parameters) - twin.numbers(fix_gauge(observation.setup.instrument, truth))
    return error / twin.numbers(solution.sigma)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"t_b": 1e4},
        {"t_b": 1e-4},
        {"baseline_fraction": 0.25},
        {"n_h": 4},
        {"n_h": 21, "n_q": 5, "instrument": {"horn_layout": "round"}},
        {"n_h": 49, "n_q": 4, "baseline_fraction": 0.3},
        {"n_h": 36, "instrument": {"integrate_detector_area": True}},
        {"instrument": {"integrate_detector_area": True, "integrate_bandwidth": True}},
        {"errors": {"g": 0.05, "e": 0.05, "h": 0.05, "xi": 0.05, "horn_position_m": 3e-4}},
        {"observing": {"pointing_pattern": "independent", "pointing_radius_deg": 10}},
    ],
    ids=str,
)
def test_recovers_the_truth_within_its_uncertainties(changes):
    observation, truth = case(**changes)
    solution = solve(observation)
    assert solution.converged
    assert abs(solution.chi2 - solution.dof) < 4 * np.sqrt(2 * solution.dof)
    assert abs(pulls(observation, truth, solution)).max() < 5


def test_noise_free_data_give_the_truth():
    observation, truth = case()
    exact = fringes(observation.setup, truth, observation.horn_i, observation.horn_j)
    assert abs(pulls(observation, truth, solve(replace(observation, fringe=exact)))).max() < 1e-3


def test_scipy_finds_no_lower_chi2():
    observation, _ = small_case(n_h=5, n_q=2)
    solution = solve(observation)
    best = solution.model
    peer = least_squares(
        lambda x: twin.whitened_residual(observation, twin.advance(best, 1e-6 * x).parameters),
        np.ones(twin.size(best)),
        method="lm",
        diff_step=1e-2,
        ftol=1e-10,
    )
    assert 2 * peer.cost == pytest.approx(solution.chi2, abs=0.01)


def displaced(offset_deg, n_h, nominal=(-0.005, 0.0)):
    """Pointing 0 is off along the lattice, towards an alias that is nearer to its nominal value."""
    observation, truth = case(n_h=n_h, n_q=4, instrument={"horn_rotation_deg": 0})
    setup = observation.setup
    setup.pointing_direction[0] = nominal
    truth.pointing_direction[0] = np.add(nominal, [np.radians(offset_deg), 0])
    return observe(Physics(), GridPoint(n_h=n_h, n_q=4), setup, truth, np.random.default_rng(1)), truth


@pytest.mark.parametrize("n_h", [9, 36])
@pytest.mark.parametrize("offset_deg", [2.0, 4.5, 5.2])
def test_a_pointing_far_off_is_found(offset_deg, n_h):
    # The true pointing lies as far from the axis as its alias, so the beam cannot tell the two apart.
    observation, truth = displaced(offset_deg, n_h, nominal=(np.radians(4.09 - offset_deg), 0.0))
    solution = solve(observation)
    assert solution.converged
    assert abs(pulls(observation, truth, solution)).max() < 5


def test_a_pointing_beyond_the_search_is_a_poor_fit_until_the_search_is_widened():
    observation, _ = displaced(10, 9)
    solution = solve(observation)
    assert solution.status is Status.POOR_FIT
    assert "pointing_search_deg" in solution.advice
    assert solve(observation, SolverConfig(pointing_search_deg=11)).converged


def test_running_out_of_iterations_is_reported():
    assert solve(case()[0], SolverConfig(max_iterations=1)).status is Status.UNFINISHED


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("missing", ["horn", "pointing"])
def test_what_was_never_measured_is_not_called_converged_in_a_study(missing, method):
    observation, _ = case()
    if missing == "horn":
        observation.fringe[(observation.horn_i == 3) | (observation.horn_j == 3)] = np.nan
    else:
        observation.fringe[:, :, 3] = np.nan
    solution = solve_data(StoredData(observation), SolverConfig(method=method))
    assert solution.status is Status.UNDERDETERMINED
    sigma = solution.sigma.horn_position if missing == "horn" else solution.sigma.pointing_direction
    assert np.isinf(sigma[3]).all()


def test_order_and_direction_of_the_baselines_do_not_matter():
    observation, _ = case(baseline_fraction=0.5)
    order = np.random.default_rng(0).permutation(36)
    i, j = observation.horn_i[order], observation.horn_j[order]
    i[::2], j[::2] = j[::2].copy(), i[::2].copy()
    shuffled = replace(observation, horn_i=i, horn_j=j, fringe=observation.fringe[order])
    assert_allclose(
        twin.numbers(solve(shuffled).parameters), twin.numbers(solve(observation).parameters), atol=1e-9
    )


def test_a_linear_source_leaves_16_plates_that_identical_horns_cannot_tell_apart():
    observation, truth = case(errors={"e": 0, "g": 0}, observing={"scheme": "linear"})
    setup, pairs = observation.setup, (observation.horn_i, observation.horn_j)
    others = reflected_plates(setup.modulation.stokes[0], truth)
    for other in others:
        assert_allclose(fringes(setup, other, *pairs), fringes(setup, truth, *pairs), atol=1e-12)
    plates = [fix_gauge(setup.instrument, p).hwp_jones for p in (truth, *others)]
    assert len(np.unique(np.round(plates, 8), axis=0)) == 16
    assert min(abs(plate - plates[0].conj()).max() for plate in plates) < 1e-10


@pytest.mark.parametrize("seed", range(4))
def test_with_a_linear_source_no_minimum_near_the_truth_is_deeper(seed):
    observation, truth = case(seed, n_q=4, observing={"scheme": "linear"})
    solution = solve(observation)
    assert solution.converged
    assert (
        solution.chi2
        < descend(
            StoredData(observation),
            twin.model(observation.setup, truth),
            DirectEquations,
            solution.dof,
            100,
            print,
        ).chi2
        + 0.01
    )


def test_the_papers_scheme_cannot_measure_the_plate_and_says_so():
    solution = solve(case(n_q=4, observing={"scheme": "paper"})[0])
    assert solution.converged
    assert np.isinf(solution.sigma.hwp_jones).all()
    assert solution.sigma.horn_position.max() < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda o: {"fringe": o.fringe[:, :1]}, "fringe has shape"),
        (lambda o: {"fringe": o.fringe * np.inf}, "infinite"),
        (lambda o: {"fringe": o.fringe * np.nan}, "no measured value"),
        (lambda o: {"sigma": -o.sigma}, "positive"),
        (lambda o: {"horn_j": o.horn_j + 1}, "numbered from 0 to 8"),
        (lambda o: {"horn_i": 0 * o.horn_i}, "twice"),
    ],
)
def test_bad_observations_are_refused(change, message):
    observation, _ = case()
    with pytest.raises(InputError, match=message):
        solve(replace(observation, **change(observation)))
