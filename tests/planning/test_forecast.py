"""The planner's predictions, against the exact covariance and against simulated solves."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

from fringecal import load_config
from fringecal.analysis.comparison import QUANTITIES, errors_of, for_solver
from fringecal.analysis.residuals import class_rms
from fringecal.instrument.layouts import horn_layout
from fringecal.planning import forecast
from fringecal.planning.design import CHOICES, Design, choose_baselines
from fringecal.planning.forecast import Forecast, Forecaster
from fringecal.planning.verify import simulated_solves
from fringecal.simulation.observing import scheduled_campaign
from fringecal.solver.solve import solve, solve_data

DESIGN = Design("elliptical", 16, 6.5, 20, "random")


def predicted(config, design=DESIGN, t_b=10.0):
    forecaster = Forecaster(config)
    schedule = design.schedule(forecaster.horns, t_b, 0)
    return Forecast(forecaster, schedule), schedule


def rms(rows):
    return np.sqrt(np.mean(np.square(rows), axis=0))


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("seed", range(10))
def test_every_pointing_has_its_count_of_baselines_and_connects_every_horn(seed, choice):
    rng = np.random.default_rng(seed)
    n_h = rng.integers(4, 60)
    horns = rng.normal(size=(n_h, 2)) + 100 * (np.arange(n_h) % 2)[:, None]  # two clumps, far apart
    i, j = np.triu_indices(n_h, 1)
    for count in (n_h - 1, rng.integers(n_h, len(i)), len(i)):
        for chosen in choose_baselines(horns, count, 3, choice, rng).T:
            graph = np.zeros((n_h, n_h))
            graph[i, j] = chosen
            assert chosen.sum() == count
            assert connected_components(graph, directed=False)[0] == 1


def test_the_choices_are_the_shortest_any_and_evenly_many_of_each_length():
    horns, (i, j) = horn_layout(100, "round", 1.0), np.triu_indices(100, 1)
    length = np.linalg.norm(horns[i] - horns[j], axis=1)
    taken = {c: choose_baselines(horns, 400, 40, c, np.random.default_rng(0)).sum(axis=1) for c in CHOICES}
    assert length[taken["shortest"] > 0].max() <= length[taken["shortest"] == 0].min() + 1e-9
    counts = {c: np.histogram(length, 5, weights=taken[c])[0] / (400 * 40) for c in CHOICES}
    assert_allclose(counts["random"], np.histogram(length, 5)[0] / len(length), atol=0.02)
    assert_allclose(counts["spread"], 0.2, atol=0.04)


@pytest.mark.parametrize(
    ("preset", "n_q"), [("none", 25), ("none", 256), ("demonstrator", 248), ("full", 992)]
)
def test_a_few_detectors_give_the_bound_of_them_all(preset, n_q, monkeypatch):
    base = {"n_h": 12, "n_q": n_q}
    config = load_config(overrides={"instrument": {"preset": preset}, "base": base})
    design = replace(DESIGN, n_p=8, n_b=40)
    few = predicted(config, design)[0].bound
    monkeypatch.setattr(forecast, "stand_in_count", lambda n_q: n_q)
    assert_allclose(few, predicted(config, design)[0].bound, rtol=0.05)


def test_simulated_solves_reach_the_prediction():
    config = load_config(overrides={"errors": {"source_angle_deg": 1}})
    expected, schedule = predicted(config)
    solutions, errors = zip(*simulated_solves(config, schedule, 60), strict=True)
    assert all(solution.converged for solution in solutions)
    assert_allclose(rms(errors), expected.bound, rtol=0.25)  # ε and ρ scatter by 9%


@pytest.mark.parametrize("fitted", ["fit_source_power", "fit_beam_widths"])
def test_with_further_unknowns_the_prediction_is_the_sigma_of_a_solve_with_the_same_beams(fitted):
    config, rng = (
        load_config(overrides={"solver": {fitted: True}, "errors": {"pointing_deg": 0}}),
        np.random.default_rng(5),
    )
    expected, schedule = predicted(config)
    campaign = scheduled_campaign(config, config.base, schedule, rng)
    setup = replace(campaign.setup, instrument=Forecaster(config).whole.setup.instrument)
    solution = solve(replace(campaign, setup=setup).observe(rng), config.solver)
    assert_allclose(class_rms(solution.sigma), expected.bound[:7], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "level", "seen_in", "solver"),
    [
        ("source_angle_deg", 0.1, ["xi", "rho"], {}),
        ("source_degree", 1e-3, ["alpha", "xi", "epsilon"], {}),
        ("source_drift", 1e-3, ["pointing", "horn_position", "g", "epsilon"], {}),
        ("unknown_beam", 1e-3, ["pointing", "horn_position", "g", "epsilon"], {}),
        ("source_drift", 1e-2, ["epsilon"], {"fit_source_power": True}),
        ("unknown_beam", 1e-2, ["epsilon"], {"fit_beam_widths": True}),
    ],
)
def test_the_floors_are_those_of_simulated_solves(name, level, seen_in, solver, monkeypatch):
    monkeypatch.setattr(forecast, "_FLOOR_DRAWS", 60)
    config = load_config(overrides={"errors": {name: level}, "solver": solver})
    expected, schedule = predicted(config, t_b=1e4)
    random, errors = name in ("source_drift", "unknown_beam"), []
    for seed in range(20 if random else 2):
        rng = np.random.default_rng(seed)
        data, truth = for_solver(
            config, config.base, scheduled_campaign(config, config.base, schedule, rng), rng
        )
        solution = solve_data(data, config.solver)
        errors.append(errors_of(config, truth, solution.model))
    kept = np.isin(QUANTITIES, seen_in)
    floor = np.hypot(expected.floor(name, level), expected.scale_floor(1e-4) * config.solver.fit_beam_widths)
    assert_allclose(rms(errors)[kept], floor[kept], rtol=0.5 if random else 0.05)


def test_nothing_is_promised_of_what_a_schedule_leaves_free_or_ambiguous():
    config = load_config()
    linear = predicted(config, replace(DESIGN, scheme="linear"))[0].bound
    assert [name for name, value in zip(QUANTITIES, linear, strict=True) if np.isinf(value)] == [
        "e",
        "h",
        "xi",
    ]
    # Nearest neighbours alone join black horns to white ones, whose gains then trade against each other.
    assert np.isinf(predicted(config, replace(DESIGN, n_b=12, choice="shortest"))[0].bound).all()
