"""When a descent keeps its equations, and when it may stop."""

from dataclasses import replace

import numpy as np
import pytest
from cases import case

from fringecal.data.stored import StoredData
from fringecal.polarimetry.jones import rotation
from fringecal.solver.descent import levenberg_marquardt as lm
from fringecal.solver.linear.direct import DirectEquations
from fringecal.solver.linear.readings import iterative
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model


def true_model(observation, truth):
    return Model(configured_unknowns(observation.setup), vars(truth))


def test_kept_equations_reach_the_same_minimum(monkeypatch):
    observation, truth = case()
    data, start = StoredData(observation), true_model(observation, replace(truth, alpha=1.01 * truth.alpha))

    def descended():
        formed = []

        def solver(*arguments):
            formed.append(DirectEquations(*arguments))
            return formed[-1]

        return lm.descend(data, start, solver, observation.fringe.size, 20, lambda _: None), len(formed)

    kept, count = descended()
    monkeypatch.setattr(lm, "_UNCHANGED", 0.0)
    fresh, fresh_count = descended()
    assert kept.at_minimum and count < kept.iterations == fresh_count
    assert kept.chi2 == pytest.approx(fresh.chi2, abs=1e-6)


def test_a_move_that_no_fringe_shows_still_renews_the_equations():
    observation, truth = case()
    model, turn = true_model(observation, truth), rotation(0.01)
    moved = model.with_values(hwp_jones=turn @ truth.hwp_jones, horn_jones=truth.horn_jones @ turn.T)
    np.testing.assert_allclose(moved.factors.m, model.factors.m, atol=1e-12)
    assert lm._is_unchanged(model, model.with_values(alpha=truth.alpha * (1 + 1e-5)))
    assert not lm._is_unchanged(model, moved)


@pytest.mark.parametrize("alpha_size", np.geomspace(10, 1e8, 15).astype(int))
def test_a_step_that_may_be_the_last_for_readings_was_solved_to_the_end(alpha_size):
    """Even with one plane read, the detectors have at least as many numbers as α has values."""
    solved_to_the_end = iterative._LINEAR * max(1, alpha_size / iterative._MANY)
    assert lm._IF_LINEAR * lm._finest(alpha_size, is_large=True) < solved_to_the_end
