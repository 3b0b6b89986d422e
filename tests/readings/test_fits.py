"""Fits to readings from the slow twin, as they really come."""

from dataclasses import replace

import laboratory
import numpy as np
import pytest
import xarray as xr

import fringecal
from fringecal.arrays import real_parts
from fringecal.cli import main
from fringecal.config import SolverConfig
from fringecal.kernels import reading_weights
from fringecal.solver.descent import coarse_fit

SMALL = {"n_h": 9, "n_q": 3, "n_p": 12, "t_b": 2}
TINY = {"base": {"n_h": 6, "n_p": 6}, "observing": {"readings": 420}}  # for fits that go on for many rounds
LARGER = {"base": {"n_q": 6, "t_b": 1}, "observing": {"readings": 1512}}


def read(data="halves", seed=0, change=None, base=None, observing=None, **sections):
    observing = {"data": data, "readings": 756} | (observing or {})
    config = laboratory.config_of(base=SMALL | (base or {}), observing=observing, **sections)
    return laboratory.read(config, seed, change)


def assert_right(solution, truth, but=()):
    """No pull is beyond chance, and α's are not all small. A few weak directions make most of those."""
    assert solution.converged, solution.advice
    pulls = {name: pull for name, pull in laboratory.pulls(solution, truth).items() if name not in but}
    assert {name: abs(pull).max() for name, pull in pulls.items() if abs(pull).max(initial=0) > 4.5} == {}
    assert "alpha" in but or 0.2 < np.sqrt(np.mean(pulls["alpha"] ** 2)) < 2


def noted(solution, words):
    return [note for note in solution.notes if words in note]


def test_the_pulls_of_drawn_instruments_are_one(draws):
    found = {}
    for seed, data in enumerate(["cycle", "pairs", "halves"] * draws(1, 2)):
        readings, truth = read(data, seed, **LARGER)
        solution = fringecal.solve(readings)
        assert solution.converged
        assert solution.chi2 / solution.dof == pytest.approx(1, abs=0.06)
        assert solution.chi2 < laboratory.chi2_of_readings_from_the_truth(readings, solution, truth) + 0.5
        for name, pull in laboratory.pulls(solution, truth).items():
            found.setdefault(name, []).extend(pull)
    for name in ("alpha", "pointing", "horn_position", "switch_leak", "compression"):
        assert np.std(found[name]) == pytest.approx(1, abs=0.3), name
    assert np.median(abs(solution.further["switch_leak_sigma"])) < 0.004  # the data give it, not the prior


@pytest.mark.parametrize("data", ["cycle", "pairs", "halves"])
@pytest.mark.parametrize("scheme", ["elliptical", "linear"])
def test_the_papers_instrument_is_found_from_its_errors_of_a_degree(data, scheme):
    observing = {"data": data, "readings": 1200, "scheme": scheme}
    config = fringecal.load_config(
        overrides={"observing": observing, "base": {"n_q": 4}, "tolerances": "paper"}
    )
    readings, truth = laboratory.read(config, 1)
    solution = fringecal.solve(readings, tolerances="paper")
    assert_right(solution, truth, but=("e", "h", "xi", "alpha", "g") if scheme == "linear" else ())
    assert solution.chi2 / solution.dof == pytest.approx(1, abs=0.06)


def tilted(values, horns, seed=0):
    """As ray tracing puts α's phases: 1.8 rad rms, of which 0.3 is no tilt."""
    rng, alpha = np.random.default_rng(seed), values["alpha"]
    tilt = (horns - horns.mean(axis=0)) @ rng.standard_normal((2, alpha.shape[-1]))
    return {
        "alpha": alpha * np.exp(1j * (1.77 * tilt / tilt.std() + 0.3 * rng.standard_normal(alpha.shape[1:])))
    }


@pytest.mark.parametrize("data", ["cycle", "pairs", "halves"])
def test_aberrations_of_radians_are_followed(data):
    readings, truth = read(
        data, 2, lambda v: tilted(v, v["horn_position"]), {"n_h": 16, "n_q": 6}, {"readings": 1008}
    )
    solution = fringecal.solve(readings)
    assert solution.converged, solution.advice
    by_stokes, before, after = laboratory.beam_check(solution, truth)
    assert before > 0.5 and after < 0.04
    assert abs(by_stokes).max() < 6


@pytest.mark.parametrize("unit", [1e-18, 1e9])
def test_raw_units_gaps_dead_detectors_and_a_dark_pointing(unit):
    readings, truth = read(seed=3, base={"n_q": 6})
    rng = np.random.default_rng(0)
    gain = unit * rng.uniform(0.2, 5, 6)
    power, sigma = np.where(rng.random(readings.power.shape) < 0.1, np.nan, readings.power), readings.sigma
    noise = sigma * rng.standard_normal(power.shape) + 0 * power
    power[..., 1], power[..., 4] = noise[..., 1], -power[..., 4]
    power[readings.reading_pointing == 7] = noise[readings.reading_pointing == 7]
    solution = fringecal.solve(replace(readings, power=power * gain, sigma=sigma * gain))
    assert_right(solution, truth.with_values(alpha=truth.value("alpha") * np.sqrt(gain)))
    assert noted(solution, "no fringe, detector 1 (x)") and noted(solution, "wrong sign, detector 4 (x)")
    assert noted(solution, "no fringe, pointing 7")


def test_the_noise_is_estimated_with_its_photons():
    readings, truth = read(seed=4, observing={"photon_net_uk_sqrt_s": 1000, "scan_readings": 168})
    solution, told = fringecal.solve(replace(readings, sigma=None)), fringecal.solve(readings)
    assert_right(solution, truth)
    for name in ("switch_leak_sigma", "compression_sigma"):
        assert np.median(abs(solution.further[name]) / abs(told.further[name])) == pytest.approx(1, abs=0.1)
    assert noted(solution, "no sigma")


@pytest.mark.parametrize("has_sigma", [True, False])
def test_glitches_are_named_and_then_left_out(has_sigma):
    readings, truth = read(seed=5, **TINY)
    rng = np.random.default_rng(0)
    hit = (rng.random(readings.power.shape) < 0.01) & np.isfinite(readings.power)
    power = readings.power + hit * rng.choice([-1, 1], hit.shape) * 10 ** rng.uniform(0, 4, hit.shape)
    readings = replace(readings, power=power, sigma=readings.sigma if has_sigma else None)
    plain = fringecal.solve(readings, SolverConfig(max_iterations=2))
    assert not plain.converged and "--loss robust" in plain.advice
    robust = fringecal.solve(readings, SolverConfig(loss="robust"))
    assert_right(robust, truth)
    assert noted(robust, f"left out {hit.sum()} data")


@pytest.mark.parametrize("data", ["cycle", "halves"])
@pytest.mark.parametrize("tolerances", ["lab", {"preset": "lab", "switch_leak": 0}])
def test_stuck_switches_are_found_and_named(data, tolerances):
    def stuck(values):
        leak, alpha = values["switch_leak"].copy(), values["alpha"].copy()
        alpha[:, 6] *= leak[6]
        leak[[2, 6]] = 1
        return {"switch_leak": leak, "alpha": alpha}

    readings, truth = read(data, 6, stuck, {"n_q": 6}, tolerances=tolerances)
    solution = fringecal.solve(
        readings, tolerances=fringecal.load_config(overrides={"tolerances": tolerances}).tolerances
    )
    assert solution.converged, solution.advice
    assert noted(solution, "nearly: the switch of horn 2.") and noted(solution, "blocked: horn 6.")
    by_stokes, _, after = laboratory.beam_check(solution, truth)
    assert after < 0.04 and 0.3 < by_stokes.std() < 2


def test_a_switch_that_is_nearly_stuck_and_a_faint_horn_are_fitted_as_they_are():
    def faulty(values):
        horn = np.arange(9)
        faint = values["alpha"] * np.where(horn == 4, 0.2, 1)[:, None]
        return {"switch_leak": np.where(horn == 3, 0.85, values["switch_leak"]), "alpha": faint}

    readings, truth = read(seed=6, change=faulty, **LARGER)
    assert_right(fringecal.solve(replace(readings, sigma=None)), truth)


def test_a_horn_that_is_never_open_is_named():
    readings, truth = read(
        seed=6, change=lambda v: {"alpha": v["alpha"] * np.where(np.arange(9) == 3, 1e-9, 1)[:, None]}
    )
    solution = fringecal.solve(replace(readings, horn_open=readings.horn_open & (np.arange(9) != 3)))
    assert solution.converged and noted(solution, "Never open: horn 3.")
    assert laboratory.beam_check(solution, truth)[2] < 0.04


@pytest.mark.parametrize("words", ["the same in every reading", "no open horn", "change its sign"])
def test_readings_that_say_nothing_are_refused(words):
    readings = read()[0]
    change = {
        "the same in every reading": {"power": 0 * readings.power + 1},
        "no open horn": {"horn_open": readings.horn_open & False},
        "change its sign": {"power": -readings.power},
    }[words]
    with pytest.raises(fringecal.InputError, match=words):
        fringecal.solve(replace(readings, **change), SolverConfig(fit_offsets=True))


def test_an_offset_is_named_and_can_be_fitted():
    readings, truth = read(
        seed=7, change=lambda v: {"detector_offset": v["detector_offset"] + np.arange(3) / 20}, **TINY
    )
    assert "--fit-offsets" in fringecal.solve(readings).advice
    readings, truth = read(
        seed=7, change=lambda v: {"detector_offset": v["detector_offset"] + 300.0 * np.array([-2, 0, 3])}
    )
    assert_right(fringecal.solve(readings, SolverConfig(fit_offsets=True)), truth)
    with pytest.raises(fringecal.InputError, match="fit_offsets is for readings"):
        fringecal.solve(
            laboratory.observed(laboratory.config_of(base=SMALL), 0)[0], SolverConfig(fit_offsets=True)
        )


@pytest.mark.parametrize(
    ("key", "level", "size"),
    [("switch_leak", 0.02, {}), ("compression", 0.05, LARGER), ("source_jitter", 0.01, {})],
)
def test_a_fault_that_is_held_at_zero_is_named(key, level, size):
    readings, _ = read(seed=8, tolerances={key: level}, **size)
    held = fringecal.load_config(overrides={"tolerances": {"preset": "lab", key: 0}}).tolerances
    solution = fringecal.solve(readings, tolerances=held)
    assert solution.status == "poor_fit" and f"tolerances.{key}" in solution.advice


def test_a_jitter_and_a_leak_beyond_their_tolerances_are_reported():
    readings, truth = read(
        seed=9,
        change=lambda v: {"switch_leak": np.where(np.arange(9) == 3, 0.3j, v["switch_leak"])},
        tolerances={"source_jitter": 0.01},
    )
    solution = fringecal.solve(readings)
    assert_right(solution, truth)
    assert noted(solution, "source_jitter: the source's power scatters by 0.01 ") or noted(
        solution, "by 0.009"
    )
    assert noted(solution, "switch_leak at horn 3")


@pytest.mark.parametrize("data", ["cycle", "halves"])
def test_a_pointing_far_off_is_found_and_reported(data):
    def moved(values):
        return {
            "pointing_direction": values["pointing_direction"]
            + np.outer(np.arange(12) == 2, np.radians([3.2, -3.2]))
        }

    readings, truth = read(data, 10, moved)
    solution = fringecal.solve(readings)
    assert_right(solution, truth)
    assert noted(solution, "pointing_deg at pointing 2")


def test_a_scan_with_all_horns_open_gives_pointings_of_its_own():
    readings, truth = read(
        "cycle", 11, base={"n_p": 40, "n_q": 12, "t_b": 1}, observing={"readings": 5040, "scan_readings": 280}
    )
    kept = (readings.reading_pointing % 4 == 0) | readings.horn_open.all(axis=1) & (np.arange(5320) % 3 == 0)
    names = ("horn_open", "reading_pointing", "reading_channel", "power", "sigma")
    assert_right(
        fringecal.solve(replace(readings, **{name: getattr(readings, name)[kept] for name in names})),
        truth,
        but=("compression",),
    )


@pytest.mark.parametrize(
    "fault", [None, "noise", "reversed", "shuffled switches", "all open", "wrong channels"]
)
@pytest.mark.parametrize("has_sigma", [True, False])
def test_wrong_data_are_never_called_converged(fault, has_sigma):
    n_h = 7 if fault == "shuffled switches" else 6  # six in reverse order fit as well as the right ones
    readings = read(seed=12, base=TINY["base"] | {"n_h": n_h}, observing=TINY["observing"])[0]
    rng = np.random.default_rng(0)
    changes = {
        None: {},  # so few data and steps are enough for right data
        "noise": {"power": readings.sigma * rng.standard_normal(readings.power.shape) + 0 * readings.power},
        "reversed": {"power": readings.power[..., ::-1]},
        "shuffled switches": {"horn_open": readings.horn_open[:, ::-1]},
        "all open": {"horn_open": np.ones_like(readings.horn_open)},
        "wrong channels": {"reading_channel": (readings.reading_channel + 1) % 7},
    }[fault]
    solution = fringecal.solve(
        replace(readings, **changes, sigma=readings.sigma if has_sigma else None),
        SolverConfig(max_iterations=6),
    )
    assert solution.converged == (fault is None)


@pytest.mark.parametrize(("data", "planes"), [("cycle", "x"), ("halves", "both")])
def test_the_way_of_many_readings_gives_the_same_fit(data, planes, monkeypatch):
    readings, _ = read(
        data, 13, lambda v: tilted(v, v["horn_position"]), {"n_q": 12}, instrument={"planes": planes}
    )
    exact = fringecal.solve(readings)
    monkeypatch.setattr(reading_weights, "_LARGE", 0)
    monkeypatch.setattr(coarse_fit, "_DETECTORS", 6)
    monkeypatch.setattr(coarse_fit, "_VALUES", 0)
    large = fringecal.solve(readings, SolverConfig(method="iterative"))
    assert exact.converged and large.converged and noted(large, "estimates")
    # It may stay in the plate's mirror image, if that is less deep by too little to be worth a descent.
    assert large.chi2 == pytest.approx(exact.chi2, abs=2 if planes == "x" else 8)
    for name in exact.sigmas.keys() - {"hwp_jones", "source_degree", "horn_jones"}:
        ours, sigma = (real_parts(one.sigmas[name]) for one in (large, exact))
        known = np.isfinite(sigma) & (sigma > 0)
        assert np.median(ours[known] / sigma[known]) == pytest.approx(1, abs=0.2), name
        assert (
            abs(real_parts(large.model.value(name) - exact.model.value(name)))[known] < 0.5 * sigma[known]
        ).all()


def test_the_estimated_sigma_of_each_compression_is_nearly_the_exact_one():
    readings, _ = read(seed=14, base={"n_q": 12, "t_b": 200})
    exact, estimated = (
        fringecal.solve(readings, SolverConfig(method=way)) for way in ("direct", "iterative")
    )
    ratio = estimated.sigmas["compression"][0] / exact.sigmas["compression"][0]
    assert ratio == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_the_plate_and_the_source_may_be_held(method):
    held = dict.fromkeys(("plate", "plate_step_deg", "source_angle_deg", "source_degree"), 0)
    readings, truth = read(seed=16, tolerances=held)
    tolerances = fringecal.load_config(overrides={"tolerances": {"preset": "lab"} | held}).tolerances
    solution = fringecal.solve(readings, SolverConfig(method=method), tolerances)
    assert solution.converged and laboratory.beam_check(solution, truth)[2] < 0.04


def test_very_bright_readings_converge_and_their_sigmas_cover_the_faces_error():
    def stretched(values):  # by 1.5σ of the scale that the horns' tolerance leaves
        lever = values["horn_position"] - values["horn_position"].mean(axis=0)
        return {"horn_position": values["horn_position"] + 1.5e-4 * lever / np.linalg.norm(lever)}

    readings, truth = read("halves", 15, stretched, {"n_h": 16, "n_q": 12, "t_b": 100}, {"readings": 1512})
    solution = fringecal.solve(readings)
    assert solution.converged, solution.advice
    pulls = laboratory.pulls(solution, truth)
    assert abs(np.r_[pulls["compression"], pulls["switch_leak"]]).max() < 4


def test_readings_go_from_a_config_to_a_report_and_a_beam(tmp_path, monkeypatch, capsys, no_figures):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.yaml").write_text(
        "instrument: {preset: laboratory}\nbase: {n_h: 9, n_q: 3, n_p: 12}\n"
        "observing: {data: cycle, readings: 1512}"
    )
    assert main(["simulate", "--config", "c.yaml", "--out", "o.nc"]) == 0
    assert main(["solve", "o.nc", "--out", "s.nc", "--report", "--quiet", "--fit-offsets"]) == 0
    assert main(["beam", "s.nc", "--out", "b.nc"]) == 0
    assert "switch_leak" in capsys.readouterr().out
    solution, page = xr.load_dataset("s.nc"), (tmp_path / "s.html").read_text(encoding="utf-8")
    assert {"switch_leak_re_sigma", "compression", "detector_offset_sigma", "brightest_reading"} <= set(
        solution
    )
    assert "reading" not in solution.dims
    assert "1,512 readings" in page and "<td>compression</td>" in page


@pytest.mark.parametrize("name", ["cycle", "halves"])
def test_the_laboratorys_readings_give_its_beam(reference, name, tmp_path):
    folder = reference / "laboratory"
    before, after, shape = laboratory.reference_beam_errors(folder, name, "readings", tmp_path)
    assert before > 0.2 and after < 0.04 and shape < 0.008
