"""Faults that leave χ² looking good, or the start far from the minimum."""

from dataclasses import replace

import numpy as np
import pytest
from cases import case
from observed import as_dataset

from fringecal import InputError, open_observation, open_result, save_observation, solve
from fringecal.cli import main
from fringecal.config import SolverConfig
from fringecal.instrument.detection import fringes


def parts(seed=0, **settings):
    observation, truth = case(seed, n_q=4, **settings)
    clean = fringes(observation.setup, truth, observation.horn_i, observation.horn_j)
    return observation, truth, clean, observation.fringe - clean


def solved(observation, fringe, given=True, **options):
    sigma = observation.sigma if given else None
    return solve(replace(observation, fringe=fringe, sigma=sigma), SolverConfig(**options))


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("drift", [5e-5, 1e-3])
def test_a_faint_drift_is_named_and_clean_data_are_not_blamed(drift, given):
    observation, _, clean, noise = parts()
    power = np.random.default_rng(0).normal(1, drift, (10, 1, 1))
    solution = solved(observation, power * clean + noise, given)
    assert solution.status == "poor_fit"
    assert "--fit-source-power" in solution.advice
    assert solved(observation, power * clean + noise, given, fit_source_power=True).converged
    assert solved(observation, clean + noise, given).converged


def test_the_scores_of_drift_and_widths_are_what_fitting_them_removes():
    for error, name, option in (
        ("source_drift", "drift", "fit_source_power"),
        ("unknown_beam", "widths", "fit_beam_widths"),
    ):
        observation, _ = case(n_q=4, n_p=30, errors={error: 3e-4})
        plain, fitted = solve(observation), solve(observation, SolverConfig(**{option: True}))
        assert getattr(plain.tally, name).sum() == pytest.approx(plain.chi2 - fitted.chi2, rel=0.2)
        assert option.replace("_", "-") in plain.advice


@pytest.mark.parametrize("given", [True, False])
def test_a_pointing_with_the_source_off_gets_no_direction(given):
    observation, _, clean, noise = parts()
    clean[:, :, 3] = 0
    solution = solved(observation, clean + noise, given)
    assert solution.converged
    assert np.flatnonzero(np.isinf(solution.sigma.pointing_direction[:, 0])).tolist() == [3]
    assert (solution.parameters.pointing_direction[3] == observation.setup.pointing_direction[3]).all()
    assert any("no fringe, pointing 3" in note for note in solution.notes)


@pytest.mark.parametrize("given", [True, False])
def test_a_detector_stuck_at_a_constant_is_left_out(given):
    observation = parts()[0]
    observation.fringe[..., 1] = 0.3
    solution = solved(observation, observation.fringe, given)
    assert solution.converged
    assert np.isinf(solution.sigma.alpha.real).all(axis=(0, 1)).tolist() == [False, True, False, False]


@pytest.mark.parametrize("seed", range(6))
def test_optics_with_phase_errors_of_most_of_a_radian_are_solved(seed):
    observation, truth, _, noise = parts(seed)
    phase = np.random.default_rng(seed).normal(0, 0.5, (2, 9, 1)) + np.random.default_rng(9).normal(
        0, 0.4, (2, 9, 4)
    )
    truth = replace(truth, alpha=truth.alpha * np.exp(1j * phase))
    solution = solved(
        observation, fringes(observation.setup, truth, observation.horn_i, observation.horn_j) + noise
    )
    assert solution.converged


def test_exchanged_planes_get_a_note():
    observation = parts()[0]
    assert not solve(observation).notes
    observation = parts(errors={"primary_beam": 0})[0]
    assert "Far from nominal: the plate" in solved(observation, observation.fringe[:, ::-1]).notes[0]


def test_a_fitted_power_with_equal_beams_says_why_it_measures_so_little():
    observation = parts(errors={"primary_beam": 0})[0]
    solution = solved(observation, observation.fringe, fit_source_power=True)
    assert solution.status == "underdetermined"
    assert "differences between the horns' beams" in solution.advice


def test_noise_alone_gives_no_value(tmp_path):
    observation, _, _, noise = parts()
    save_observation(replace(observation, fringe=noise), tmp_path / "o.nc")
    assert main(["solve", str(tmp_path / "o.nc"), "--out", str(tmp_path / "s.nc"), "--report"]) == 1
    solution = open_result(tmp_path / "s.nc")
    assert solution.advice.startswith("No fringe was found")
    assert (solution.horn_position == observation.setup.instrument.horn_position).all()
    assert np.isinf(solution.horn_position_sigma).all()


def test_numbers_out_of_range_are_refused():
    observation, _, clean, _ = parts()
    with pytest.raises(InputError, match="limit of 1e-100"):
        solve(replace(observation, sigma=1e-200 * observation.sigma))
    clean *= 1e300
    with pytest.raises(InputError, match="1e50 times sigma"):
        solved(observation, clean, loss="robust")


@pytest.mark.parametrize("factor", [1000, 1e-3])
def test_horn_positions_in_the_wrong_unit_are_refused(factor, tmp_path):
    data = as_dataset(*case(n_q=1))
    data.horn_position.values *= factor
    data.to_netcdf(tmp_path / "o.nc")
    with pytest.raises(InputError, match=r"horn_position puts neighbours .* check its unit"):
        open_observation(tmp_path / "o.nc")


def test_a_folder_as_the_output_is_refused_with_a_report_too(capsys):
    assert main(["solve", "o.nc", "--out", ".", "--report"]) == 2
    assert "is a folder" in capsys.readouterr().err
