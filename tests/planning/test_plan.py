"""The search, and `fringecal plan`."""

import csv
import math
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fringecal import InputError, load_config, open_observation, open_result
from fringecal.analysis.spectra import mimicked_r
from fringecal.cli import main
from fringecal.files.schedules import read_schedule
from fringecal.planning.design import CHOICES, Design
from fringecal.planning.goal import measure
from fringecal.planning.plan import OutOfReach, plan_for_hours, plan_for_target
from fringecal.planning.search import Search
from fringecal.planning.verify import simulated_solves

SAMPLE = Path(__file__).parents[1] / "samples" / "plan-1.csv"


def configured(**settings):
    return load_config(overrides=settings)


def geometric_mean(errors, objective):
    return measure(None, errors, objective)


@pytest.fixture(scope="module")
def grid():
    """The bounds of the designs for 9 horns, each at t_b = 1 s."""
    search = Search(configured())
    designs = product((12, 16, 24, 32, 48), (3, 4, 5, 6.5, 8, 10), (18, 25, 36), CHOICES)
    return {design: search.bound(design) for design in (Design("elliptical", *d) for d in designs)}


@pytest.mark.parametrize("hours", [0.2, 24])
@pytest.mark.parametrize("objective", ["all", "rho", "horn_position", "alpha"])
def test_the_plan_fills_the_time_and_is_near_the_best_of_the_whole_grid(grid, objective, hours):
    plan = plan_for_hours(configured(plan={"optimise": objective, "schemes": "elliptical"}), hours)
    visits, n_p = plan.schedule.measured.sum(), len(plan.schedule.pointing_direction)
    assert visits * (plan.schedule.t_b + 0.5) + 30 * n_p == pytest.approx(3600 * hours)
    times = {design: design.t_b(hours, plan.config.plan) for design in grid}
    best = min(geometric_mean(grid[d], objective) / t_b**0.5 for d, t_b in times.items() if t_b)
    found = geometric_mean(plan.bound, objective)
    assert geometric_mean(grid[plan.design], objective) / plan.schedule.t_b**0.5 <= 1.1 * best
    assert plan.usual.n_b == 36
    assert found <= geometric_mean(plan.bound_of(plan.usual, hours), objective)


@pytest.mark.parametrize("settings", [{}, {"instrument": {"primary_fwhm_deg": 6}}])
def test_solves_of_a_short_plan_reach_its_prediction_although_the_pointings_are_off(settings):
    plan = plan_for_hours(configured(base={"n_q": 4}, **settings), 0.5)
    solutions, errors = zip(*simulated_solves(plan.config, plan.schedule, 80), strict=True)
    assert all(solution.converged for solution in solutions)
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), plan.bound, rtol=0.25)  # ρ scatters by 8%


def test_dear_switching_brings_fewer_baselines_and_dear_moves_fewer_pointings():
    free, switching, moving = (
        plan_for_hours(
            configured(plan={"switch_dead_time_s": switch, "pointing_dead_time_s": move}), 2
        ).design
        for switch, move in ((0, 0), (20, 0), (0, 500))
    )
    assert switching.n_b * switching.n_p < free.n_b * free.n_p
    assert moving.n_p < free.n_p


def test_the_scheme_follows_the_quantity_and_the_sources_at_hand():
    def scheme(**plan):
        return plan_for_hours(configured(plan=plan), 1).design.scheme

    assert scheme() == "elliptical"
    assert scheme(optimise="rho") != "elliptical"  # all of a linear source's power marks an angle
    with pytest.raises(InputError, match="no campaign that was tried measures `h`"):
        scheme(optimise="h", schemes=["linear", "paper"])


def test_a_larger_array_is_searched_on_its_centre_and_judged_whole(monkeypatch):
    config = configured(base={"n_h": 25})
    direct = plan_for_hours(config, 3)
    monkeypatch.setattr("fringecal.planning.search._TRIAL_HORNS", 16)
    plan = plan_for_hours(config, 3)
    assert len(plan.tried) < len(direct.tried) / 2
    assert geometric_mean(plan.bound, "all") == pytest.approx(geometric_mean(direct.bound, "all"), rel=0.1)


@pytest.mark.parametrize("angle_deg", [0, 2e-5])
def test_a_target_is_met_exactly_and_less_time_misses_it(angle_deg):
    config = configured(leakage={"source_angle_deg": angle_deg}, plan={"optimise": "rho"})
    plan = plan_for_target(config, "rho", 1e-6)
    assert plan.expected[-1] == pytest.approx(1e-6, rel=1e-3)
    assert plan.floor[-1] == pytest.approx(2 * math.radians(angle_deg), rel=1e-3)
    assert plan_for_hours(config, 0.9 * plan.hours).expected[-1] > 1e-6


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
    monkeypatch.setattr(Search, "mispointing", lambda self, design: np.r_[0.1, [1.0] * 8])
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
    Path("c.yaml").write_text("leakage: {source_angle_deg: 0}\nsolver: {max_iterations: 1}")
    assert main(["plan", "--config", "c.yaml", "--target-r", "1e-7", "--plot", "p.PDF", "--verify"]) == 1
    printed = capsys.readouterr()
    assert re.search(r"r that ε and ρ mimic +1.00e-07 +0.00e\+00 +1.00e-07", printed.out)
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


def test_the_first_format_opens_as_written_and_as_a_spreadsheet_saves_it(tmp_path):
    schedule = read_schedule(SAMPLE, 4)
    assert (schedule.scheme, schedule.measured.shape) == ("elliptical", (6, 8))
    assert schedule.t_b == pytest.approx((360 - 8 * 30) / 48 - 0.5)
    header, *rows = SAMPLE.read_text().replace("horn_i,horn_j", "horn_j,horn_i").upper().splitlines()
    text = "\r\n".join([header, *rows[::-1]]).replace(",", ";").replace(".", ",")
    (tmp_path / "p.csv").write_text(text, encoding="utf-16")
    for name, value in vars(read_schedule(tmp_path / "p.csv", 4)).items():
        assert_array_equal(value, getattr(schedule, name))


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("horn_j", "4", "numbered 0 to 3"),
        ("horn_j", "0", "two different horns"),
        ("horn_j", "1", "an earlier row"),
        ("pointing", "0.5", "numbered from 0"),
        ("n_x", "5", "direction cosine"),
        ("n_y", "0.01", "first row differs"),
        ("t_b_s", "7", "that of the first"),
        ("t_b_s", "", "above 0"),
        ("scheme", "round", "one of"),
        ("format_version", "2", "upgrade"),
    ],
)
def test_a_bad_schedule_is_refused_at_its_line(column, cell, cause, tmp_path):
    rows = [line.split(",") for line in SAMPLE.read_text().splitlines()]
    rows[2][rows[0].index(column)] = cell
    (tmp_path / "p.csv").write_text("\n".join(map(",".join, rows)))
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read_schedule(tmp_path / "p.csv", 4)
