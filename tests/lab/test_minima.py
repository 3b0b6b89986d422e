"""The plate's minima under linear sources."""

from dataclasses import replace

import numpy as np
import pytest
from laboratory import chi2_from_the_truth, observed, pulls

import fringecal
from fringecal.data.weighing import first_weighed
from fringecal.solver.descent import rounds, search
from fringecal.solver.solve import MEASURED, solve_data


def linear(angles, planes="both", n_q=4):
    observing = {"scheme": "linear", "plate_steps_deg": list(range(0, 91, 15)), "source_angles_deg": angles}
    return fringecal.load_config(
        overrides={"observing": observing, "instrument": {"planes": planes}, "base": {"n_q": n_q}}
    )


@pytest.mark.parametrize("planes", ["x", "both"])
@pytest.mark.parametrize("angles", [[0], [0, 45], [0, 60, 120]], ids=len)
def test_no_descent_from_the_truth_ends_deeper(angles, planes, draws):
    for seed in range(draws(1, 2)):
        observation, truth = observed(linear(angles, planes), seed)
        solution = fringecal.solve(observation)
        assert solution.converged
        assert solution.chi2 < chi2_from_the_truth(observation, solution, truth) + 12


def test_a_wrong_minimum_does_not_pass_as_an_error_of_sigma(monkeypatch):
    deepest, found = [], []
    for seed in range(6):
        deepest.append(fringecal.solve(observed(linear([0, 45]), seed)[0]).chi2)
    for module in (rounds, search):
        monkeypatch.setattr(module, "has_several_minima", lambda _: False)
    for seed, best in enumerate(deepest):
        solution = fringecal.solve(observed(linear([0, 45]), seed)[0])
        if solution.chi2 > best + 400:
            found.append(solution.chi2 / solution.dof)
            assert solution.status == "poor_fit"
            assert "goes with the channel" in solution.advice
    assert min(found) < 1.1


def test_sigma_covers_the_rival_minima_and_would_not_without_widening():
    worst = {}
    for widens in (True, False):
        worst[widens] = 0
        for seed in (3, 4, 7):  # in these, noise makes a wrong minimum the deepest
            observation, truth = observed(linear([0]), seed)
            solution = solve_data(
                first_weighed(observation, False), linear([0]).solver, replace(MEASURED, widens=widens)
            )
            worst[widens] = max(
                worst[widens], *(abs(pulls(solution, truth)[name]).max() for name in ("e", "h", "xi"))
            )
            if widens:
                assert np.array_equal(fringecal.solve(observation).sigma.hwp_jones, solution.sigma.hwp_jones)
    assert worst[True] < 6
    assert worst[False] > 20
