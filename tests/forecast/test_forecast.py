"""The planner's predictions, against the exact covariance and against simulated solves."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fringecal import load_config
from fringecal.analysis.beam_error import beam_error, beam_slopes
from fringecal.analysis.comparison import QUANTITIES, read_anchors, term_gradients
from fringecal.analysis.residuals import class_rms
from fringecal.data.readings.stored import stored
from fringecal.data.readings.weighing import reweighed
from fringecal.forecast import measures
from fringecal.forecast.measures import Measures
from fringecal.forecast.scheduled import Forecast
from fringecal.forecast.simulated import simulated_solve, with_detectors
from fringecal.planning.design import Design
from fringecal.simulation.observing import scheduled_campaign
from fringecal.solver.solve import solve
from fringecal.solver.uncertainty.readings import DenseCovariance
from fringecal.unknowns.model import Model, parameters_of
from fringecal.unknowns.step import Step

DESIGN = Design("elliptical", 16, 6.5, 20, "random")
READINGS = Design("linear", 8, 10, data="halves", readings=336, closed=3, source_angles_deg=(0, 60, 120))


def configured(**settings):
    return load_config(overrides={"leakage": {"source_angle_deg": 0}} | settings)


def laboratory(n_q=3, **settings):
    return with_detectors(configured(instrument={"preset": "laboratory"}, base={"n_h": 6}, **settings), n_q)


def predicted(config, design=DESIGN, t_b=10.0):
    own = Measures(config, bool(design.readings))
    schedule = design.schedule(config, own.horns, t_b)
    return Forecast(own, schedule).at(t_b), schedule


def simulated(config, schedule, count):
    """The solutions, and the rms of their errors."""
    rngs = map(np.random.default_rng, range(count))
    solutions, _, errors = zip(*(simulated_solve(config, schedule, rng) for rng in rngs), strict=True)
    return solutions, np.sqrt(np.mean(np.square(errors), axis=0))


@pytest.mark.parametrize(
    ("preset", "n_q"), [("none", 25), ("none", 256), ("demonstrator", 248), ("full", 992)]
)
def test_a_few_detectors_give_the_bound_of_them_all(preset, n_q, monkeypatch):
    base = {"n_h": 12, "n_q": n_q}
    config, design = configured(instrument={"preset": preset}, base=base), replace(DESIGN, n_p=8, n_b=40)
    few = predicted(config, design)[0].noise
    monkeypatch.setattr(measures, "stand_in_count", lambda n_q: 64)
    assert_allclose(few**0.5, predicted(config, design)[0].noise ** 0.5, rtol=0.1)


def test_a_few_detectors_give_the_whole_error_of_readings_with_them_all(monkeypatch):
    config = laboratory(n_q=40)
    few = predicted(config, READINGS, 1.0)[0].whole
    monkeypatch.setattr(measures, "stand_in_count", lambda n_q: n_q)
    assert_allclose(few, predicted(config, READINGS, 1.0)[0].whole, rtol=0.2)


def test_simulated_solves_reach_the_prediction():
    config = configured()
    expected, schedule = predicted(config)
    solutions, errors = simulated(config, schedule, 60)
    assert all(solution.converged for solution in solutions)
    assert_allclose(errors, expected.whole, rtol=0.25)  # ε, ρ and the beam scatter by 9%
    assert expected.floor[-1] > 100 * expected.noise[-1] ** 0.5  # no fringe shows the array's rotation


def test_simulated_solves_under_the_laboratorys_tolerances_reach_the_whole_error(draws):
    config = laboratory()
    expected, schedule = predicted(config, READINGS, 3.0)
    solutions, errors = simulated(config, schedule, draws(10, 20))
    assert all(solution.converged for solution in solutions)
    known = np.isfinite(expected.whole)
    assert [name for name, one in zip(expected.names, known, strict=True) if not one] == ["e", "h", "xi"]
    assert_allclose(
        errors[known], expected.whole[known], rtol=0.45
    )  # a single number scatters by 22%, or 16%
    assert errors[-1] == pytest.approx(expected.whole[-1], rel=0.3)


@pytest.mark.parametrize("seconds", [0.01, 100])
def test_the_parts_of_a_forecast_of_readings_add_up_to_the_solvers_covariance(seconds):
    config, rng = (
        laboratory(observing={"data": "halves", "photon_net_uk_sqrt_s": 100}),
        np.random.default_rng(0),
    )
    expected, schedule = predicted(config, READINGS, seconds)
    recording = replace(
        scheduled_campaign(config, config.base, schedule, rng), values=Measures(config, True).model.values
    )
    model = recording.true_model()
    weights = reweighed(stored(recording.observe(rng), 1e-3, False), model, 1, is_first=True)[0].weights
    covariance = DenseCovariance(model, weights, read_anchors(config, model.unknowns))
    assert_allclose(
        expected.whole[7:11], [covariance.deviation(g) for g in term_gradients(config, model)], rtol=0.01
    )
    assert_allclose(expected.whole[:4], class_rms(parameters_of(covariance.sigma()), slice(1))[:4], rtol=0.01)


def test_the_jitters_share_is_what_a_slightly_smaller_one_takes_away_in_proportion():
    whole, less = (
        predicted(laboratory(tolerances={"source_jitter": x}), READINGS, 3.0)[0] for x in (1e-3, 0.99e-3)
    )
    lost = (whole.whole[9] ** 2 - less.whole[9] ** 2) / (1 - 0.99**2)
    assert lost == pytest.approx(whole.shares["tolerances.source_jitter"][9], rel=0.03)


def test_priors_that_the_data_outweigh_beyond_rounding_still_set_the_floor():
    design = replace(DESIGN, n_p=8)
    day, forever = (predicted(configured(tolerances="lab"), design, t_b)[0] for t_b in (1e-3, 1e9))
    assert forever.whole[-1] == pytest.approx(day.whole[-1], rel=0.5)
    assert forever.named(forever.whole)["rho"] == pytest.approx(2 * np.radians(0.1), rel=0.03)


@pytest.mark.parametrize(
    "name", ["alpha", "horn_position", "horn_jones", "hwp_jones", "hwp_angle", "beam_tilt", "beam_skirt"]
)
def test_the_beams_slopes_are_those_of_its_error(name):
    model, rng = Measures(laboratory(), False).model, np.random.default_rng(1)
    unknowns, slopes = beam_slopes(model, slice(1))
    step = Step(np.zeros_like(slopes.alpha[0]), np.zeros(unknowns.size))
    part = unknowns.view(step, name)
    part += (
        1e-7
        * rng.normal(size=part.shape)
        * (np.exp(6j * rng.random(part.shape)) if np.iscomplexobj(part) else 1)
    )
    step = Step(step.alpha, step.rest * (unknowns.widths > 0))
    kind = unknowns.by_name[name]
    moved = Model(
        model.unknowns, model.values | {name: kind.moved(model.value(name), unknowns.view(step, name))}
    )
    linear = np.linalg.norm([slopes[row].dot(step) for row in range(len(slopes.rest))])
    assert linear == pytest.approx(beam_error(model, moved, slice(1)), rel=0.08)


@pytest.mark.parametrize("fitted", ["fit_source_power", "fit_beam_widths"])
def test_with_further_unknowns_the_prediction_is_the_sigma_of_a_solve_with_the_same_beams(fitted):
    config, rng = configured(solver={fitted: True}, errors={"pointing_deg": 0}), np.random.default_rng(5)
    expected, schedule = predicted(config)
    campaign = scheduled_campaign(config, config.base, schedule, rng)
    setup = replace(campaign.setup, instrument=Measures(config, False).model.setup.instrument)
    solution = solve(replace(campaign, setup=setup).observe(rng), config.solver)
    assert_allclose(class_rms(solution.sigma), expected.noise[:7] ** 0.5, rtol=0.05)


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
def test_the_floors_are_those_of_simulated_solves(name, level, seen_in, solver, draws):
    config, random = configured(errors={name: level}, solver=solver), name in ("source_drift", "unknown_beam")
    expected, schedule = predicted(config, t_b=1e4)
    solutions, errors = simulated(config, schedule, draws(10, 20) if random else 2)
    kept = np.isin(expected.names, seen_in)
    assert_allclose(errors[kept], expected.floor[kept], rtol=0.5 if random else 0.05)
    chi2 = np.mean([solution.chi2 / solution.dof for solution in solutions])
    assert chi2 == pytest.approx(1 + sum(expected.misfits.values()), rel=0.3)


def test_nothing_is_promised_of_what_a_schedule_leaves_free_or_ambiguous():
    linear = predicted(configured(), replace(DESIGN, scheme="linear"))[0].whole
    assert [QUANTITIES[k] for k in np.flatnonzero(np.isinf(linear))] == ["e", "h", "xi"]
    # Nearest neighbours alone join black horns to white ones, whose gains then trade against each other.
    assert np.isinf(predicted(configured(), replace(DESIGN, n_b=12, choice="shortest"))[0].whole).all()


def test_fitting_the_2_theta_terms_removes_the_temperature_that_one_source_angle_leaves():
    design = replace(READINGS, source_angles_deg=())
    plain, fitted = (laboratory(leakage={"demodulation": way}) for way in ("eq35", "with_2theta"))
    leaked, schedule = predicted(plain, design, 0.03)
    left = predicted(fitted, design, 0.03)[0].whole[9:11]
    assert np.linalg.norm(left) < np.linalg.norm(leaked.whole[9:11]) / 5
    assert np.linalg.norm(simulated(fitted, schedule, 1)[1][9:11]) < 4 * np.linalg.norm(left)
