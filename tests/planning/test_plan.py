"""The search, and `fringecal plan`."""

import csv
import math
import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fringecal import InputError, load_config, open_observation, open_result
from fringecal.analysis.comparison import QUANTITIES
from fringecal.analysis.spectra import mimicked_r
from fringecal.cli import main
from fringecal.config.study import LabDesign
from fringecal.forecast.simulated import before_calibration
from fringecal.planning.design import CHOICES, Design
from fringecal.planning.goal import whole_value
from fringecal.planning.plan import OutOfReach, plan_for_hours, plan_for_target
from fringecal.planning.predictor import Predictor
from fringecal.planning.verify import Verification
from fringecal.report.plan_summary import plan_lines, plan_warnings
from fringecal.study.design.lab_cases import campaign

SAMPLE = Path(__file__).parents[1] / "samples" / "plan-1.csv"


def configured(**settings):
    """With few detectors and pointings, which make the search quick."""
    plan = {"most_pointings": 24} | settings.get("plan", {})
    return load_config(overrides={"base": {"n_q": 2}} | settings | {"plan": plan})


FOUR_HORNS = configured(base={"n_h": 4})
EXACT_ANGLE = {"source_angle_deg": 0}
LABORATORY = """
instrument: {preset: laboratory}
base: {n_h: 6, n_q: 5}
plan: {most_pointings: 24, solved_detectors: 4}
"""


def value(plan, objective=None):
    return whole_value(plan.config, plan.errors, objective or plan.objective)


@pytest.fixture(scope="module")
def grid():
    """The forecasts of the designs for 9 horns, each at t_b = 1 s."""
    predictor = Predictor(configured(leakage=EXACT_ANGLE))
    designs = product((12, 16, 24, 32, 48), (3, 4, 5, 6.5, 8, 10), (18, 25, 36), CHOICES)
    return {
        design: predictor.errors(design, 1.0, QUANTITIES)
        for design in (Design("elliptical", *d) for d in designs)
    }


@pytest.mark.parametrize("hours", [0.2, 24])
@pytest.mark.parametrize("objective", ["all", "rho", "horn_position", "alpha"])
def test_the_plan_fills_the_time_and_is_near_the_best_of_the_whole_grid(grid, objective, hours):
    config = configured(
        plan={"optimise": objective, "schemes": "elliptical", "most_pointings": 48}, leakage=EXACT_ANGLE
    )
    plan = plan_for_hours(config, hours)
    visits, n_p = plan.schedule.measured.sum(), len(plan.schedule.pointing_direction)
    assert visits * (plan.schedule.t_b + 0.5) + 30 * n_p == pytest.approx(3600 * hours)
    times = {design: design.t_b(hours, config.plan) for design in grid}
    values = {d: whole_value(config, grid[d].after(t_b), objective) for d, t_b in times.items() if t_b}
    assert values[plan.design] <= 1.1 * min(values.values())
    assert plan.usual[0].n_b == 36
    assert value(plan) <= whole_value(config, plan.usual[1], objective)


@pytest.mark.parametrize("settings", [{}, {"instrument": {"primary_fwhm_deg": 6}}])
def test_solves_of_a_short_plan_reach_its_prediction_although_the_pointings_are_off(settings, draws):
    check = Verification(plan_for_hours(configured(base={"n_q": 2}, leakage=EXACT_ANGLE, **settings), 0.5))
    solutions, errors = zip(*check.solves(draws(40, 80)), strict=True)
    assert all(solution.converged for solution in solutions)
    assert_allclose(
        np.sqrt(np.mean(np.square(errors), axis=0)), check.predicted, rtol=0.25
    )  # ρ scatters by 11%, or 8%


def test_it_says_that_half_an_hour_and_a_day_give_the_same_r_and_what_to_tighten():
    quick = {"optimise": "r", "most_pointings": 12, "schemes": "elliptical"}
    short, day = (plan_for_hours(configured(plan=quick), hours) for hours in (0.5, 24))
    assert value(day) == pytest.approx(value(short), rel=0.01)
    (line,) = (line for line in plan_lines(day) if "l < 100: " in line)
    assert float(re.search(r"More time stops helping after about ([\d.]+) hours", line)[1]) < 0.5
    halved = float(
        re.search(r"Tighten leakage.source_angle_deg next: half of its 0.1 would give at most (\S+)\.", line)[
            1
        ]
    )
    assert halved == pytest.approx(value(day) / 4, rel=0.01)
    noisy = plan_for_hours(configured(plan=quick, leakage=EXACT_ANGLE), 24)
    assert any("l < 100: More time still helps" in line for line in plan_lines(noisy))


def test_with_errors_of_beam_and_source_it_beats_the_design_of_least_noise():
    settings = {"plan": {"optimise": "epsilon", "schemes": "elliptical"}, "leakage": EXACT_ANGLE}
    quiet = plan_for_hours(configured(**settings), 24)
    plan = plan_for_hours(configured(errors={"unknown_beam": 0.01, "source_drift": 0.01}, **settings), 24)
    other = Predictor(plan.config).errors(quiet.design, quiet.schedule.t_b)
    assert value(plan) < whole_value(plan.config, other, "epsilon") / 1.3


def test_it_warns_of_what_would_end_worse_than_it_began(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(
        "errors: {unknown_beam: 0.01, source_drift: 0.01}\nplan: {most_pointings: 12, schemes: elliptical}"
    )
    assert main(["plan", "--config", "c.yaml", "--hours", "24", "--optimise", "r", "--verify"]) == 0
    printed = capsys.readouterr()
    warned = re.findall(r"WARNING: (.*) would end worse than it began.*from errors", printed.err)
    rows = [re.split(r"  +", line.strip()) for line in printed.out.splitlines()]
    before = {row[0]: float(row[4]) for row in rows[7:17]}
    solved = {row[0]: float(row[2]) for row in rows if len(row) == 4 and row[0] in before}
    assert {"horn position (m)", "g"} <= set(warned)
    assert all(solved[name] > before[name] for name in warned)
    assert all(name in warned for name in before if solved[name] > 2 * before[name])
    assert "ρ" not in warned
    assert "mount's zero" not in printed.out  # free pointings take it up


def under_tolerances(**settings):
    quick = {"most_pointings": 12, "schemes": "elliptical", "data": "fringes", "source_angles": 1}
    return plan_for_hours(configured(tolerances="lab", plan=quick, **settings), 1)


def test_g_has_no_prior_and_takes_up_the_pointings_mean_error_as_a_slope_of_phase():
    plan = under_tolerances(base={"n_h": 9, "n_q": 200}, errors={"detector_position_m": 2e-6})
    g, lever = plan.errors.names.index("g"), 0.014 * (2 / 3) ** 0.5  # the rms of x over 3 × 3 horns
    slope = 2 * math.pi * 150e9 / 299_792_458 * math.radians(0.03) / 12**0.5
    assert plan.errors.shares["tolerances.pointing_deg"][g] ** 0.5 == pytest.approx(slope * lever, rel=0.1)
    assert plan.before.rms[g] == pytest.approx(1e-4, rel=0.1)  # so many detectors' own errors average out
    (warning,) = plan_warnings(plan)
    assert re.match(r"g would end worse.* tolerances.pointing_deg\. The fit has no prior for it", warning)
    assert any("mount's zero is taken as exact" in line for line in plan_lines(plan))


def test_what_the_data_leave_at_its_prior_is_not_said_to_end_worse():
    plan = under_tolerances(base={"n_h": 4, "n_q": 1}, observing={"net_uk_sqrt_s": 1e8})
    e, is_higher = plan.errors.names.index("e"), []
    assert plan.errors.whole[e] == pytest.approx(1e-3, rel=0.01)
    for seed in range(4):
        before = before_calibration(plan.config.model_copy(update={"seed": seed}), plan.schedule)
        is_higher.append(plan.errors.whole[e] > before.rms[e])
        assert "e" not in replace(plan, before=before).worse
    assert any(is_higher)


def test_designs_with_as_many_pointings_begin_with_the_same_errors():
    config = configured(base={"n_h": 4, "n_q": 1}, tolerances="lab")
    designs = Design("linear", 12, 5, 6), Design("linear", 12, 5, data="pairs", readings=200)
    assert_allclose(*(before_calibration(config, Predictor(config).schedule(d, 1.0)).rms for d in designs))


@pytest.fixture(scope="module")
def laboratory(tmp_path_factory):
    (path := tmp_path_factory.mktemp("plan") / "c.yaml").write_text(LABORATORY)
    return path


def test_under_tolerances_it_chooses_readings_within_the_limit_and_beats_the_studys_designs(laboratory):
    plan = plan_for_hours(config := load_config(laboratory), 24)
    assert (plan.objective, len(plan.design.source_angles_deg)) == ("beam", 3)
    assert (~plan.schedule.measured.horn_open).sum(axis=1).max() == 2
    predictor = Predictor(config)
    for data, angles in (("fringes", 1), ("cycle", 1), ("pairs", 3)):
        timed = campaign(config, LabDesign(data=data, source_angles=angles, n_p=16), 24)
        assert value(plan) < predictor.errors(*timed, ["beam"]).whole[0]
    assert plan.when_halved("beam")[0][1] in ("tolerances.pointing_deg", "tolerances.horn_position_m")


def test_readings_of_a_larger_array_are_searched_on_its_centre(laboratory, monkeypatch):
    monkeypatch.setattr("fringecal.planning.predictor._TRIAL_HORNS", 6)
    settings = {"base": {"n_h": 12, "n_q": 2}, "plan": {"most_closed_horns": 6, "most_pointings": 12}}
    plan = plan_for_hours(load_config(laboratory, overrides=settings), 1)
    assert plan.schedule.measured.horn_open.shape == (plan.design.readings, 12)
    assert value(plan) == pytest.approx(
        Predictor(plan.config).errors(plan.design, plan.schedule.t_b).whole[-1]
    )


def test_it_closes_as_many_horns_as_it_may_where_the_noise_counts():
    settings = {"most_closed_horns": 10, "most_pointings": 12, "schemes": "elliptical", "source_angles": 1}
    size = {"n_h": 25, "n_q": 1}
    config = configured(
        plan=settings | {"optimise": "alpha"}, base=size, errors={"pointing_deg": 0}, leakage=EXACT_ANGLE
    )
    assert set((~plan_for_hours(config, 2).schedule.measured.horn_open).sum(axis=1)) == {10}


def test_a_schedule_of_readings_is_followed_and_verified(laboratory, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plan", "--config", str(laboratory), "--hours", "0.5", "--verify"]) == 0
    assert "They have 4 of the 5 detectors" in capsys.readouterr().out
    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    assert float(rows[-1]["start_s"]) + float(rows[-1]["t_b_s"]) == pytest.approx(1800, abs=0.02)

    assert main(["simulate", "--config", str(laboratory), "--plan", "plan.csv", "--out", "o.nc"]) == 0
    readings = open_observation("o.nc")
    modulation, channel = readings.setup.modulation, readings.reading_channel
    assert [" ".join(map(str, np.flatnonzero(one == 0))) or "none" for one in readings.horn_open] == [
        row["closed"] for row in rows
    ]
    assert_array_equal(modulation.weight[channel].argmax(axis=1), [int(row["channel"]) for row in rows])
    turned = np.exp(2j * np.radians([float(row["source_angle_deg"]) for row in rows]))
    assert_allclose(modulation.stokes[channel, 1] + 1j * modulation.stokes[channel, 2], turned, atol=1e-9)
    noise = 300e-6 / 0.165 * (readings.horn_open[0].sum() / (2 * float(rows[0]["t_b_s"]))) ** 0.5
    assert np.ravel(readings.sigma[:1])[0] == pytest.approx(noise)


def test_dear_switching_brings_fewer_baselines_and_dear_moves_fewer_pointings():
    free, switching, moving = (
        plan_for_hours(
            configured(
                plan={"switch_dead_time_s": switch, "pointing_dead_time_s": move}, leakage=EXACT_ANGLE
            ),
            2,
        ).design
        for switch, move in ((0, 0), (20, 0), (0, 500))
    )
    assert switching.n_b * switching.n_p < free.n_b * free.n_p
    assert moving.n_p < free.n_p


def test_the_scheme_follows_the_quantity_and_the_sources_at_hand():
    def scheme(**plan):
        return plan_for_hours(configured(plan=plan, leakage=EXACT_ANGLE), 1).design.scheme

    assert scheme() == "elliptical"
    assert scheme(optimise="rho") != "elliptical"  # all of a linear source's power marks an angle
    with pytest.raises(InputError, match="no campaign that was tried measures `h`"):
        scheme(optimise="h", schemes=["linear", "paper"])


def test_a_larger_array_is_searched_on_its_centre_and_judged_whole(monkeypatch):
    config = configured(base={"n_h": 25, "n_q": 2}, leakage=EXACT_ANGLE)
    direct = plan_for_hours(config, 3)
    monkeypatch.setattr("fringecal.planning.predictor._TRIAL_HORNS", 16)
    assert value(plan_for_hours(config, 3)) == pytest.approx(value(direct), rel=0.1)


@pytest.mark.parametrize("angle_deg", [0, 2e-5])
def test_a_target_is_met_exactly_and_less_time_misses_it(angle_deg):
    config = configured(leakage={"source_angle_deg": angle_deg}, plan={"optimise": "rho"})
    plan = plan_for_target(config, "rho", 1e-6)
    assert 0.998e-6 < value(plan) <= 1e-6
    assert plan.value(plan.errors.floor, "rho") == pytest.approx(2 * math.radians(angle_deg), rel=1e-3)
    assert value(plan_for_hours(config, 0.9 * plan.hours)) > 1e-6


@pytest.mark.parametrize(
    ("settings", "rho", "reason"),
    [
        ({}, 1e-3, r"angle leaves ρ = 0.00349 .*leakage.source_angle_deg is 0.1.* better than 0.0286°"),
        ({"errors": {"source_angle_deg": 1}}, 0.01, "errors.source_angle_deg is 1"),
        (
            {"errors": {"source_drift": 0.1}, "leakage": {"source_angle_deg": 0}},
            1e-7,
            "from errors.source_drift",
        ),
        ({"leakage": {"source_angle_deg": 0}}, 1e-12, "the noise would need"),
    ],
)
def test_a_target_out_of_reach_names_what_forbids_it(settings, rho, reason):
    with pytest.raises(OutOfReach, match=reason):
        plan_for_target(configured(**settings), "rho", rho)


def test_the_mimicked_r_is_eq_47_over_the_tensor_modes():
    cosmology, stored = configured().cosmology, open_result(SAMPLE.with_name("leakage-1.nc")).sel(l=slice(99))
    assert mimicked_r(cosmology, 0, 0.0092) == pytest.approx(0.001, rel=0.02)  # a tenth of r = 0.01
    error = 2 * 0.01 * stored.cl_bb_lensing + 0.003**2 * stored.cl_ee
    assert mimicked_r(cosmology, -0.01, 0.003) == pytest.approx(
        (error / stored.cl_bb_tensor).values.max(), rel=0.02
    )


def test_a_floor_in_epsilon_forbids_a_target_r():
    with pytest.raises(
        OutOfReach, match=r"r = 0.019.*: 0.019.* from errors.source_degree, 0.000145 from leakage"
    ):
        plan_for_target(configured(errors={"source_degree": 0.2}), "r", 0.001)


def test_solves_that_miss_the_prediction_fail_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        Predictor, "allow_for_mispointing", lambda self, *_: self._mispointing.update(alpha=0.01)
    )
    assert main(["plan", "--hours", "1", "--verify"]) == 1
    assert "miss the prediction for α." in capsys.readouterr().err


def test_the_command_writes_a_schedule_that_simulate_follows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plan", "--hours", "2", "--verify", "2"]) == 0
    assert "2 of 2 simulated solves converged" in capsys.readouterr().out
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    assert float(rows[-1]["start_s"]) + float(rows[-1]["t_b_s"]) == pytest.approx(7200, abs=0.02)

    assert main(["simulate", "--plan", "plan.csv", "--out", "o.nc"]) == 0
    observation = open_observation("o.nc")
    b, p = np.nonzero(np.isfinite(observation.fringe[:][:, 0, :, 0, 0]))
    wanted = {tuple(int(row[name]) for name in ("horn_i", "horn_j", "pointing")) for row in rows}
    assert set(zip(observation.horn_i[b], observation.horn_j[b], p, strict=True)) == wanted
    assert_allclose(observation.setup.pointing_direction[-1], [float(rows[-1][n]) for n in ("n_x", "n_y")])
    assert np.min(observation.sigma) == pytest.approx(3e-6 * (44 / (2 * float(rows[0]["t_b_s"]))) ** 0.5)


def test_the_command_takes_a_target_r_and_says_when_it_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plan", "--target-r", "1e-5"]) == 1
    assert "the source's angle" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    Path("c.yaml").write_text(
        "base: {n_q: 2}\nplan: {most_pointings: 12}\n"
        "leakage: {source_angle_deg: 0}\nsolver: {max_iterations: 1}"
    )
    assert main(["plan", "--config", "c.yaml", "--target-r", "1e-7", "--plot", "p.PDF", "--verify"]) == 1
    printed = capsys.readouterr()
    assert re.search(r"r at the worst l < 100 +(9.99e-08|1.00e-07) +\S+ +\1", printed.out)
    assert "0 of 1 simulated solves converged" in printed.out
    assert "unfinished" in printed.err


@pytest.mark.parametrize(
    ("words", "config", "cause"),
    [
        ("", "", "one of the arguments"),
        ("--hours nan", "", "above 0"),
        ("--hours 1,5", "", "plain number"),
        ("--hours 1e9", "", "at most 1,000,000"),
        ("--hours 1 --target-rho 0.01", "", "not allowed"),
        ("--hours 1 --verify 0", "", "whole number"),
        ("--hours 0.01", "", "too short.* takes 0.137"),
        ("--hours 1 --optimise ro", "", "rho"),
        ("--target-rho 0.01 --optimise g", "", "goes with --hours"),
        ("--hours 1 --out c.yaml", "", "also an input"),
        ("--hours 1 --out .", "", "a folder"),
        ("--hours 1 --plot p.txt", "", "should end in"),
        ("--hours 1", "observing: {plate_steps_deg: [0, 45]}", "enough plate steps"),
        ("--hours 1", "{solver: {fit_source_power: true}, errors: {primary_beam: 0}}", "beams must differ"),
        ("--hours 1", "base: {n_h: 1500}", "limit of 1000 horns"),
        ("--hours 1", "{base: {n_h: 600}, tolerances: lab}", "limit of 500 horns for a forecast of readings"),
        ("--hours 1", "plan: {most_closed_horns: 1}", "most_closed_horns is 1"),
        ("--hours 1", "solver: {fit_optics: true}", "a plan cannot follow it"),
        ("--hours 1", "{observing: {plate_steps_deg: [0, 45]}, tolerances: lab}", "cannot tell I, Q and U"),
        (
            "--hours 1",
            "{observing: {plate_steps_deg: [0, 30, 60]}, leakage: {demodulation: with_2theta}}",
            "too few",
        ),
    ],
)
def test_bad_input_gets_one_line(words, config, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(config)
    try:
        status = main(["plan", "--config", "c.yaml", *words.split()])
    except SystemExit as end:
        status = end.code
    (line,) = capsys.readouterr().err.splitlines()
    assert (status, [path.name for path in tmp_path.iterdir()]) == (2, ["c.yaml"])
    assert re.search(cause, line)
