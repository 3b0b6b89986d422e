"""What a converged fit must satisfy, and values that no detector can have measured."""

from dataclasses import replace
from functools import cache

import laboratory
import numpy as np
import pytest
from cases import case
from fringe_files import images, pulls, write

import fringecal
from fringecal.data.screening import screen


@cache
def good(kind):
    if kind == "fringe":
        return case(n_h=6, n_q=4, n_p=8)[0]
    base, observing = {"n_h": 6, "n_q": 4, "n_p": 8, "t_b": 1}, {"data": "halves", "readings": 448}
    return laboratory.read(laboratory.config_of(base=base, observing=observing), 0)[0]


def with_values(kind, value, *places):
    values = getattr(good(kind), kind).copy()
    for place in places:
        values[place] = value
    return replace(good(kind), **{kind: values})


@pytest.mark.parametrize(
    ("kind", "places", "code"),
    [
        ("fringe", [(3, 0, 1, 0, 0), (7, 1, 2, 3, 1)], 9.9e37),
        ("fringe", [(3, 0, 1, 0, 0), (7, 1, 2, 3, 1)], -9999),
        ("power", [(25, 0, 0), (300, 0, 1)], 9.9e37),
        ("power", [(25, 0)], -9999),
    ],
)
def test_a_code_gives_the_fit_of_nan_and_a_note(kind, places, code):
    coded, blank = (with_values(kind, value, *places) for value in (code, np.nan))
    solution, expected = fringecal.solve(coded), fringecal.solve(blank)
    assert solution.converged
    assert (solution.chi2, solution.dof) == (expected.chi2, expected.dof)
    assert solution.notes[1:] == expected.notes
    count = np.count_nonzero(getattr(coded, kind) == code)
    assert f"such as {code:g}: {count} of the data, in detector 0 (x), 1 (" in solution.notes[0]


@pytest.mark.parametrize("unit", [1e-18, 1, 1e3, 1e4, 1e20, 1e38])
@pytest.mark.parametrize("kind", ["fringe", "power"])
def test_good_data_hold_no_code_in_any_unit(kind, unit):
    values = unit * getattr(good(kind), kind)
    assert screen(values).rows is values


def test_a_fill_value_among_whole_counts_is_a_datum():
    counts = np.random.default_rng(0).integers(-990, 990, (200, 2, 3)).astype("f4")
    counts[0, 0, 0], counts[1, 1, 2] = -999, -9999
    assert np.argwhere(np.isnan(screen(counts).rows[:])).tolist() == [[1, 1, 2]]


@pytest.mark.parametrize("kind", ["fringe", "power"])
def test_a_fit_of_half_of_the_data_is_not_converged_unless_the_rest_is_blank(kind):
    values = getattr(good(kind), kind)
    is_half = np.isfinite(values) & (np.arange(4) >= 2)
    noise = np.random.default_rng(0).normal(0, np.nanmin(good(kind).sigma), is_half.sum())
    dead = fringecal.solve(with_values(kind, noise if kind == "fringe" else 0.3, is_half))
    assert dead.status == "poor_fit" and "Half or more of the data were left out" in dead.advice
    for blank in (np.nan, 0):
        assert fringecal.solve(with_values(kind, blank, is_half)).converged


def test_priors_that_stay_contradicted_are_no_converged_fit(monkeypatch):
    """The data measure that pointing so well that its residuals are noise, and only the prior's χ² shows."""

    def one_far_off(values):
        return {"pointing_direction": values["pointing_direction"] + 0.03 * (np.arange(8) == 3)[:, None]}

    config = laboratory.config_of(base={"n_h": 6, "n_q": 4, "n_p": 8, "t_b": 10})
    observation, _ = laboratory.observed(config, 0, one_far_off)
    monkeypatch.setattr("fringecal.solver.descent.rounds.widened_priors", lambda *_: None)
    monkeypatch.setattr("fringecal.solver.verdict.judge.doubt", lambda *_: None)
    solution = fringecal.solve(observation)
    assert solution.status == "poor_fit" and "with the priors" in solution.advice


def test_point_detectors_are_found_where_the_scans_sample_cannot_tell(tmp_path, monkeypatch):
    monkeypatch.setattr("fringecal.solver.optics.visits._MOST_DETECTORS", 8)
    pairs = [[1, 64], [8, 57], [60, 63], [25, 57], [28, 29], [28, 36]]
    file = images(np.random.default_rng(0), pairs, face=0, noise=0.4)
    solution = fringecal.solve(fringecal.open_observation(write(tmp_path / "Fringes.fits", file)))
    assert solution.converged and abs(pulls(solution)).max() < 3.5
    assert any("taken as points" in note for note in solution.notes)


@pytest.mark.parametrize(("name", "count", "dof"), [("two_values", 2, 3962), ("reading", 4, 3960)])
def test_a_logs_overloads_are_left_out(reference, name, count, dof):
    solution = fringecal.solve(fringecal.open_observation(reference / f"faults/logs/overload_{name}.nc"))
    assert solution.converged and solution.dof == dof
    assert f"9.9e+37: {count} of the data" in solution.notes[0]


def test_a_file_of_point_detectors_gives_its_focal_length(reference):
    path = reference / "faults/logs/Fringes_point_detectors.fits"
    solution = fringecal.solve(fringecal.open_observation(path))
    assert solution.converged and solution.chi2 / solution.dof == pytest.approx(0.95, abs=0.005)
    assert solution.focal_length == pytest.approx(0.2928, abs=5e-5)
    assert solution.focal_length_sigma == pytest.approx(0.0002, abs=5e-5)
