"""A fit that cannot reach the noise stops soon, and one that can is left to get there."""

import os
from dataclasses import replace

import numpy as np
import pytest
import spoiled

import fringecal
from fringecal.cli import main
from fringecal.data.chance import chi2_is_acceptable
from fringecal.solver.descent.stagnation import Stagnation


def attempts_until_stagnation(chi2s):
    stagnation = Stagnation(3, chi2_is_acceptable)
    for count, chi2 in enumerate(chi2s, 1):
        stagnation.record(chi2, 1000)
        if stagnation.is_reached:
            return count
    return None


def test_only_a_chi2_that_is_too_high_and_hardly_falls_stagnates():
    steps = np.arange(30)
    assert attempts_until_stagnation(1000 + 1e6 * 0.99**steps) == 4
    assert attempts_until_stagnation(np.full(30, np.nan)) == 3
    assert attempts_until_stagnation(1000 + 1e6 * 0.95**steps) is None
    assert attempts_until_stagnation(np.full(30, 1100)) is None


def test_readings_of_swapped_switches_stop_soon_with_a_model_and_a_note():
    readings = spoiled.good("cycle")
    readings = replace(readings, horn_open=readings.horn_open[:, [0, 1, 5, 3, 4, 2]])
    solution, passes = spoiled.counted_solve(readings)
    assert solution.status == "poor_fit" and passes < 120
    assert any("stopped short of a minimum" in note for note in solution.notes)
    assert np.isfinite(solution.sigma.horn_position).all()


def test_a_sigma_that_is_a_little_small_still_leads_to_the_minimum(monkeypatch):
    observation = spoiled.good("paper")
    observation = replace(observation, sigma=observation.sigma / 1.08)
    patient = fringecal.solve(observation)
    monkeypatch.setattr("fringecal.solver.descent.search.trial_patience", lambda *_: 1)
    hasty = fringecal.solve(observation)
    assert patient.converged and hasty.converged and not chi2_is_acceptable(patient.chi2, patient.dof)
    assert hasty.chi2 == pytest.approx(patient.chi2, abs=0.1)


@pytest.mark.skipif("FRINGECAL_TEST_SLOW" not in os.environ, reason="takes minutes; set FRINGECAL_TEST_SLOW")
def test_a_coarse_raster_is_not_converged(reference, tmp_path):
    logs, path = reference / "faults/logs", str(tmp_path / "raster.nc")
    table, config = (str(logs / f"coarse_raster.{ending}") for ending in ("csv", "yaml"))
    assert main(["switches", table, "--config", config, "--readings", "--out", path]) == 0
    assert fringecal.solve(fringecal.open_observation(path)).status == "poor_fit"
