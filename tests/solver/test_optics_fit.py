"""The optics of any observation: fitted in place of a free α, or found in one."""

from dataclasses import replace

import laboratory
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fringecal
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import stored
from fringecal.data.weighing import first_weighed
from fringecal.instrument.detection import fringes
from fringecal.solver.optics.equations import TiedEquations
from fringecal.unknowns.catalogue import configured_unknowns, tied_to_optics
from fringecal.unknowns.model import Model

SMALL = {"n_h": 9, "n_p": 8}
OPTICS = SolverConfig(fit_optics=True)


def told(observation, **instrument):
    """The true focal length is 0.3 m."""
    setup = observation.setup
    return replace(observation, setup=replace(setup, instrument=replace(setup.instrument, **instrument)))


def focal_pull(solution):
    assert solution.converged, solution.advice
    return (solution.focal_length - 0.3) / solution.focal_length_sigma


def direction_pulls(solution, truth):
    error = solution.parameters.pointing_direction - truth.parameters.pointing_direction
    return (error / solution.sigma.pointing_direction)[solution.seen.pointing]


@pytest.mark.parametrize("kind", ["fringes", "halves"])
def test_the_fisher_matrix_and_the_gradient_are_those_of_finite_differences(kind):
    """At a model that gives the data, the gradient changes by the Fisher matrix times a step."""
    rng, is_read = np.random.default_rng(0), kind != "fringes"
    config = laboratory.config_of(
        base={"n_h": 5, "n_q": 3, "n_p": 6},
        instrument={"planes": "both", "integrate_detector_area": False},
        observing={"data": kind, "readings": 300} if is_read else {},
    )
    observation, truth = (laboratory.read if is_read else laboratory.observed)(config, 0)
    options = SolverConfig(fit_offsets=is_read, fit_baseline_power=not is_read)
    unknowns = configured_unknowns(observation.setup, options, config.tolerances, is_read)
    unknowns = tied_to_optics(unknowns, observation, options)
    values = {
        "focal_length": np.array(0.31),
        "alpha": unknowns.nominal["alpha"] * rng.uniform(1, 2, (2, 1, 3)),
    }
    model = Model(unknowns, truth.values | values)
    if is_read:
        data = stored(observation, 0.01, False)
        data = replace(data, weights=replace(data.weights, brightest=np.full((2, 3), 50.0)))
        for part in list(data.residuals(data.response(model))):
            data.power[part.block.run] = part.block.power * (
                1 - data.response(model).compression * part.block.power
            )
    else:
        model = model.with_values(baseline_power=rng.uniform(0.5, 2, 10))
        exact = fringes(model.setup, model.parameters, observation.horn_i, observation.horn_j)
        data = first_weighed(
            replace(observation, fringe=exact, sigma=rng.uniform(0.01, 0.1, exact.shape)), False
        )
    equations = TiedEquations(model, data.weights)

    def at(vector):
        moved = model.moved(equations.for_all_horns(equations.step(vector)))
        chi2, slopes = data.compare(moved if is_read else moved.factors)
        return chi2, equations.vector(moved.pull_back(slopes))

    vector = 1e-4 * rng.standard_normal(len(equations.matrix))
    if not is_read:  # which keeps their convention
        own = (np.cumsum(equations.kept) - 1)[unknowns.spans["baseline_power"]]
        vector[own] -= vector[own].mean()
    (chi2, ahead), (other, behind) = at(vector), at(-vector)
    expected = equations.matrix @ vector - equations.prior * vector
    assert_allclose((behind - ahead) / 2, expected, atol=1e-4 * abs(expected).max())
    assert (chi2 + other) / 2 == pytest.approx(vector @ expected, rel=1e-3)


def test_fringes_of_the_laboratory_give_the_optics_within_their_sigma():
    found = []
    for seed in range(3):
        observation, truth = laboratory.observed(laboratory.config_of(base=SMALL), seed)
        solution = fringecal.solve(told(observation, focal_length=0.28), OPTICS)
        found += [focal_pull(solution), *direction_pulls(solution, truth).ravel()]
        assert solution.focal_length_sigma < 2e-3
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(1, abs=0.45)


def test_a_few_baselines_at_one_pointing_need_the_optics():
    observation, truth = laboratory.observed(laboratory.config_of(base={"n_p": 6, "t_b": 4}), 1)
    fringe = np.full_like(observation.fringe, np.nan)
    fringe[::13, :, 0] = observation.fringe[::13, :, 0]
    few = told(replace(observation, fringe=fringe, sigma=None), focal_length=0.32)
    solution = fringecal.solve(few, OPTICS)
    assert abs(focal_pull(solution)) < 3.5 and solution.focal_length_sigma < 2e-3
    assert abs(direction_pulls(solution, truth)).max() < 3.5


@pytest.mark.parametrize("kind", ["halves", "cycle"])
def test_readings_give_the_optics(kind):
    def change(values):
        alpha = values["alpha"] * np.where(np.arange(12) == 5, 1e-9, 1)
        return {"alpha": alpha, "pointing_direction": values["pointing_direction"] + 0.02}

    config = laboratory.config_of(base=SMALL | {"n_p": 6}, observing={"data": kind, "readings": 1500})
    readings, truth = laboratory.read(config, 0, change)
    solution = fringecal.solve(told(readings, focal_length=0.32), OPTICS)
    assert abs(focal_pull(solution)) < 3.5 and solution.focal_length_sigma < 2e-3
    assert abs(direction_pulls(solution, truth)).max() < 3.5
    assert "no fringe, detector 5 (x):" in " ".join(solution.notes)
    with pytest.raises(fringecal.InputError, match="is for fringes"):
        fringecal.solve(readings, SolverConfig(fit_baseline_power=True))


def test_readings_may_have_offsets_and_no_sigma():
    config = laboratory.config_of(base=SMALL | {"n_p": 6}, observing={"data": "halves", "readings": 800})
    offset = np.random.default_rng(0).normal(0, 30, (2, 12))
    readings, _ = laboratory.read(config, 1, lambda _: {"detector_offset": offset})
    options = SolverConfig(fit_optics=True, fit_offsets=True)
    solution = fringecal.solve(told(replace(readings, sigma=None), focal_length=0.29), options)
    assert abs(focal_pull(solution)) < 3.5
    assert_allclose(solution.further["detector_offset"][0], offset[0], atol=0.1)


@pytest.mark.parametrize("kind", ["fringes", "halves"])
def test_estimated_uncertainties_give_the_focal_length_the_same_sigma(kind):
    observing = {"data": kind, "readings": 800} if kind == "halves" else {}
    config = laboratory.config_of(
        base={"n_h": 7, "n_q": 6, "n_p": 6}, observing=observing | {"scheme": "elliptical"}
    )
    observation, _ = (laboratory.read if observing else laboratory.observed)(config, 0)
    exact, estimated = (fringecal.solve(observation, SolverConfig(method=x)) for x in ("direct", "iterative"))
    assert estimated.focal_length_sigma == pytest.approx(exact.focal_length_sigma, rel=0.15)


def aberrated(seed, phase):
    def change(values):
        return {"alpha": values["alpha"] * np.exp(1j * phase(values["horn_position"]))}

    return laboratory.observed(laboratory.config_of(base=SMALL | {"n_p": 12}), seed, change)[0]


def test_a_full_solution_finds_the_optics_and_the_aberrations_in_alpha(tmp_path):
    bend = np.random.default_rng(0).normal(0, 0.1, (9, 12))
    observation = aberrated(0, lambda _: bend)
    turn = np.array([[np.cos(0.02), -np.sin(0.02)], [np.sin(0.02), np.cos(0.02)]])
    spots = (observation.setup.instrument.detector_position - [0.002, -0.001]) @ turn
    solution = fringecal.solve(told(observation, focal_length=0.31, detector_position=spots))
    fringecal.save_solution(solution, tmp_path / "solution.nc")
    file = fringecal.open_result(tmp_path / "solution.nc")
    assert file.focal_length == solution.focal_length and abs(focal_pull(solution)) < 3.5
    assert (abs(file.focal_plane_offset - [0.002, -0.001]) < 3.5 * file.focal_plane_offset_sigma).all()
    assert abs(file.focal_plane_turn - 0.02) < 3.5 * file.focal_plane_turn_sigma < 0.02
    assert file.focal_length_sigma < 3e-3 and (file.focal_plane_offset_sigma < 3e-4).all()
    assert abs(file.aberration[0] - (bend - bend.mean(axis=0))).max() < 0.05
    assert file.aberration[1].isnull().all() and float(file.aberration_rms) == pytest.approx(0.094, rel=0.2)
    assert fringecal.solve(observation, OPTICS).status == "poor_fit"


def test_a_study_refuses_the_fit_of_the_optics():
    with pytest.raises(fringecal.InputError, match=r"solver\.fit_optics is for"):
        fringecal.load_config(overrides={"solver": {"fit_optics": True}}).check_for("a study")
