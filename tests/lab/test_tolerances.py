"""Fits under priors: their errors, their budget, and data that contradict them."""

import math
from dataclasses import replace

import first_principles
import numpy as np
import pytest
from cases import case
from laboratory import beam_check, config_of, observed, pulls
from numpy.testing import assert_allclose

import fringecal
from fringecal.analysis.beam import Calibration
from fringecal.analysis.budget import error_budget
from fringecal.config import Config, SolverConfig
from fringecal.instrument.layouts import sunflower_directions
from fringecal.report.solution_page import solution_page
from fringecal.solver.descent import rounds
from fringecal.solver.uncertainty.exact import ExactCovariance
from fringecal.unknowns.model import Model

SMALL = {"n_h": 9, "n_q": 4, "n_p": 14, "t_b": 1}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def solved():
    observation, truth = observed(config_of(base=SMALL), 0)
    return observation, truth, fringecal.solve(observation)


def test_errors_over_sigmas_scatter_by_one_and_the_beam_improves(draws):
    found, beams = [], []
    for seed in range(draws(4, 8)):
        observation, truth = observed(config_of(base=SMALL), seed)
        solution = fringecal.solve(observation)
        assert solution.converged
        assert not any("contradict" in note for note in solution.notes)
        by_stokes, before, after = beam_check(solution, truth)
        assert after < before / 2
        found.append(pulls(solution, truth))
        beams.append(by_stokes)
    assert rms(beams) == pytest.approx(1, abs=0.25)
    for name in found[0]:
        every = np.concatenate([one[name] for one in found])
        assert rms(every) == pytest.approx(1, abs=0.3 if every.size > 100 else 0.7), name


def test_both_solvers_give_one_solution(solved):
    observation, _, exact = solved
    ours = fringecal.solve(observation, SolverConfig(method="iterative"))
    assert ours.chi2 == pytest.approx(exact.chi2, abs=0.02)
    for name in ("horn_position", "common_beam_tilt", "source_power", "hwp_angle"):
        assert abs((ours.model.value(name) - exact.model.value(name)) / exact.sigmas[name]).max() < 0.1
        assert rms(ours.sigmas[name]) == pytest.approx(rms(exact.sigmas[name]), rel=0.05)


def test_the_truth_needs_no_convention_that_a_prior_has_replaced(solved):
    observation, truth, solution = solved
    fixed = fringecal.fix_gauge(observation.setup.instrument, truth.parameters, solution.anchors)
    assert_allclose(fixed.horn_position, truth.parameters.horn_position, atol=1e-15)
    assert "shift" not in solution.gauge


def test_priors_still_bound_what_the_rounding_of_nearly_noiseless_data_hides(solved):
    solution = solved[2]
    quiet = replace(solution.weights, channel=1e12 * solution.weights.channel)
    sigmas = ExactCovariance(solution.model, quiet).sigma()
    assert np.degrees(sigmas["source_angle_error"]) == pytest.approx(0.1, rel=0.15)
    assert all(np.isfinite(sigma).all() for sigma in sigmas.values())


def far_pointing(values):
    pointing = values["pointing_direction"].copy()
    pointing[3, 0] += np.radians(3)
    return {"pointing_direction": pointing}


def rough_mount(values):
    return {
        "pointing_direction": np.random.default_rng(0).normal(values["pointing_direction"], np.radians(0.5))
    }


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (far_pointing, "pointing_deg at pointing 3: the offset from nominal reaches 3°"),
        (rough_mount, "pointing_deg: the offsets from nominal are"),
        (lambda values: {"beam_skirt": np.array(0.3)}, "beam_skirt: the offset"),
        (
            lambda values: {"source_power": values["source_power"] * np.where(np.arange(14) == 5, 0.7, 1)},
            "source_power at pointing 5",
        ),
    ],
)
def test_data_that_contradict_a_prior_are_solved_and_said_to(change, said):
    observation, truth = observed(config_of(base=SMALL | {"n_q": 2}), 1, change)
    solution = fringecal.solve(observation)
    assert solution.converged
    assert [said in note for note in solution.notes if "contradict" in note] == [True]
    assert max(abs(pull).max() for pull in pulls(solution, truth).values()) < 4.5
    assert rms(beam_check(solution, truth)[0]) < 2
    assert sum(share.is_contradicted for share in error_budget(solution).shares) == 1


def test_a_contradicted_prior_that_is_kept_drags_the_rest_along(monkeypatch):
    monkeypatch.setattr(rounds, "widened_priors", lambda *_: None)
    observation, truth = observed(config_of(base=SMALL), 1, far_pointing)
    assert rms(pulls(fringecal.solve(observation), truth)["pointing"]) > 5


@pytest.mark.parametrize("name", ["source_angle_error", "beam_skirt", "source_distance_ratio"])
def test_a_tolerances_share_is_the_error_that_a_truth_one_width_off_leaves(solved, name):
    observation, truth, _ = solved
    unknowns = truth.unknowns
    off = Model(
        unknowns,
        {name: unknowns.by_name[name].moved(unknowns.nominal[name], np.array(unknowns.priors[name]))},
    )
    fringe = first_principles.fringes_of(unknowns.given, off.all_values) + 0 * observation.fringe
    solution = fringecal.solve(replace(observation, fringe=fringe))
    sky = sunflower_directions(500, unknowns.given.instrument.primary_fwhm[0, 0])
    ours = Calibration.of(solution).beam(solution.model, sky, np.arange(4))
    true = first_principles.world_of(unknowns.given, off.all_values).beam(sky)[:1]
    error = np.linalg.norm(ours * np.vdot(ours, true) / np.vdot(ours, ours) - true) / np.linalg.norm(true)
    assert {share.name: share.error for share in error_budget(solution).shares}[name] == pytest.approx(
        error, rel=0.15
    )


def test_the_budget_adds_up_and_says_what_the_data_improve_on(solved):
    budget = error_budget(solved[2])
    assert budget.shares[0].name == "pointing_direction"
    assert 0.4 < sum(share.error**2 for share in budget.shares) / budget.after**2 < 1.3
    by_name = {share.name: share.sigma / share.width for share in budget.shares}
    assert by_name["source_angle_error"] > 0.95 and by_name["common_beam_tilt"] < 0.5


def test_the_page_shows_the_beam_and_every_tolerance(solved, no_figures):
    observation, _, solution = solved
    page = solution_page(observation, solution, "o.nc")
    assert "The synthesised beam" in page and "add little" in page and "improve on it" in page
    of_readings = "switch_leak", "compression", "source_jitter"
    assert all(
        f"<td>{key}</td>" in page
        for key, _ in Config().tolerances
        if key not in ("preset", "pointing_zero_deg", "pointing_scale", *of_readings)
    )


def test_the_papers_fit_says_what_it_took_as_exact_and_what_the_lab_would_give():
    observation, _ = case(errors={"pointing_deg": 0.03})
    paper, lab = fringecal.solve(observation), fringecal.solve(observation, tolerances="LAB")
    assert lab.converged
    assert paper.assumptions.startswith("Taken as exact: the beams' widths")
    assert "the array's mean rotation" in paper.assumptions
    assert lab.assumptions == (
        "Taken as exact: the source's distance (the far field), the mount's zero, the mount's scale and turn."
    )
    horns = float(paper.assumptions.partition("would be about ")[2].split()[0])
    assert horns == pytest.approx(1e6 * np.median(lab.sigma.horn_position), rel=0.15)
    assert horns > 100e6 * np.median(paper.sigma.horn_position)


def test_the_format_chooses_the_preset_unless_the_user_does(solved):
    observation, _, solution = solved
    assert solution.tolerances.preset == "lab"
    assert fringecal.solve(case(n_q=2)[0]).tolerances.preset == "paper"
    assert fringecal.solve(replace(case(n_q=2)[0], is_from_lab=True)).tolerances.preset == "lab"
    with pytest.raises(fringecal.InputError, match="should be lab, paper"):
        fringecal.solve(observation, tolerances="tight")


def test_tolerances_are_read_as_people_type_them(tmp_path):
    (tmp_path / "c.yaml").write_text("Tolerances: {preset: Lab, plate: free, horn_e: 0, beam_skirt: .inf}")
    config = fringecal.load_config(tmp_path / "c.yaml")
    assert (config.tolerances.plate, config.tolerances.horn_e, config.tolerances.beam_skirt) == (
        math.inf,
        0,
        math.inf,
    )
    assert Config.model_validate_json(config.model_dump_json()) == config
    for wrong in (
        "tolerances: tight",
        "tolerances: {plate: -1}",
        "tolerances: {plate: nan}",
        "tolerances: [lab]",
    ):
        (tmp_path / "c.yaml").write_text(wrong)
        with pytest.raises(fringecal.InputError, match=r"c\.yaml: tolerances"):
            fringecal.load_config(tmp_path / "c.yaml")


def test_a_fit_that_needs_two_tolerances_broken_by_far_is_not_called_converged():
    def both(values):
        return rough_mount(values) | {"source_power": np.exp(np.random.default_rng(1).normal(0, 0.3, 14))}

    observation, _ = observed(config_of(base=SMALL), 1, both)
    solution = fringecal.solve(observation)
    assert solution.status == "poor_fit" and "state wider tolerances" in solution.advice
    stated = config_of(tolerances={"pointing_deg": 0.5, "source_power": 0.3}).tolerances
    assert fringecal.solve(observation, tolerances=stated).converged


@pytest.mark.parametrize(
    ("error", "stated"),
    [
        ({"pointing_zero": np.radians([3, 0])}, {"pointing_zero_deg": 2}),
        ({"pointing_scale": 0.02 * np.eye(2)}, {"pointing_scale": 0.02}),
        ({"pointing_scale": np.radians([[0, -2], [2, 0]])}, {"pointing_scale": 0.03}),
    ],
    ids=["zero", "scale", "turn"],
)
def test_an_error_of_the_whole_mount_is_no_converged_fit_until_its_tolerance_is_stated(error, stated):
    observation, truth = observed(config_of(base=SMALL | {"n_h": 12, "n_q": 2}), 0, lambda _: error)
    solution = fringecal.solve(observation)
    assert solution.status == "poor_fit" and "pointing_zero_deg or pointing_scale" in solution.advice
    solution = fringecal.solve(observation, tolerances=config_of(tolerances=stated).tolerances)
    assert solution.converged
    assert "mount's " + ("zero" if "pointing_zero" in error else "scale") not in solution.assumptions
    assert beam_check(solution, truth)[2] < 2.5 * error_budget(solution).after


def test_widths_and_power_cannot_both_be_free_where_no_convention_parts_them(solved):
    with pytest.raises(fringecal.InputError, match="cannot both be free"):
        fringecal.solve(solved[0], SolverConfig(fit_beam_widths=True, fit_source_power=True))


def test_an_error_that_the_user_sets_wins_over_the_tolerance_in_a_simulation():
    for errors, size in (({}, 0.03), ({"pointing_deg": 1}, 1)):
        config = config_of(base=SMALL, errors=errors)
        observation, truth = fringecal.simulate(config, config.base, np.random.default_rng(0))
        assert np.degrees(
            rms(truth.pointing_direction - observation.setup.pointing_direction)
        ) == pytest.approx(size, rel=0.4)
