"""The temperature that a stepped plate leaks, in a study, its floors and a plan."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fringecal import InputError, load_config
from fringecal.analysis.floors import summarise_floors, tolerable_level
from fringecal.analysis.spectra import cmb_spectra
from fringecal.planning.plan import plan_for_hours
from fringecal.planning.verify import Verification
from fringecal.report.checks import leakage_table
from fringecal.report.figures.leakage import leakage_spectra
from fringecal.report.plan_summary import plan_lines
from fringecal.study.design.grid import grid_points
from fringecal.study.forecasts.floors import sweep_floors
from fringecal.study.monte_carlo.realisations import run_realisations
from fringecal.study.monte_carlo.uncalibrated import uncalibrated_target
from fringecal.study.summaries.aggregate import aggregate
from fringecal.study.summaries.scaling import fit_scaling
from fringecal.study.summaries.target import target_leakage

SIZE = {"n_h": 6, "n_q": 2, "n_p": 10}


def stepped(**settings):
    observing = {"plate_steps_deg": list(range(0, 91, 15))}
    return load_config(overrides={"observing": observing, "base": SIZE, "target": SIZE} | settings)


def small_study():
    sweeps = {"n_h": [], "n_q": [], "n_p": [10, 14], "baseline_fraction": [], "t_b": []}
    config = stepped(sweeps=sweeps, table_t_b=[1], realisations=12, base_realisations=12)
    parts = (run_realisations(config, point, range(n), ["image"]) for point, n in grid_points(config).items())
    scaling, before = fit_scaling(config, aggregate(config, parts)), uncalibrated_target(config, range(40))
    return config, target_leakage(config, scaling, before, cmb_spectra(config.cosmology, 300))


def test_a_study_has_the_leaked_temperature():
    config, leakage = small_study()
    at = leakage.sel(l=80, r=0.01, t_b=1)
    assert 1 < at.leaked_tt_uncalibrated / at.cl_bb_tensor < 5
    assert 1 < at.delta_cl_bb_uncalibrated / at.leaked_tt_uncalibrated < 1.01
    assert_allclose([at.delta_qi / at.delta_qi_bound, at.delta_ui / at.delta_ui_bound], 1, atol=0.5)
    assert "ρ, Δ_QI and Δ_UI of the target" in leakage_table(config, leakage).caption.text
    assert "TT" in leakage_spectra(config, leakage).axes[1].get_title()


def test_the_floors_count_the_leaked_temperature():
    config = stepped(floors={"levels": [1e-3], "t_b": [1, 100]})
    spectra, floors = cmb_spectra(config.cosmology, 300), sweep_floors(config, [0])
    summary = summarise_floors(floors, spectra)
    without = summarise_floors(floors.drop_sel(quantity=["delta_qi", "delta_ui"]), spectra)
    assert summary.required.sel(case="degree", r=0.01) < 0.8 * without.required.sel(case="degree", r=0.01)
    flat = xr.Dataset({name: ("l", [1.0]) for name in spectra.data_vars}, {"l": [80]})
    level = tolerable_level(flat, 0.01, lambda level: level * np.array([0, 0, 3, 4]))
    assert level**2 * 25 / 2 == pytest.approx(0.1 * 0.01)


def test_a_plan_predicts_the_leaked_temperature(draws):
    config = stepped(plan={"optimise": "r", "schemes": ["elliptical"]})
    plan = plan_for_hours(config, 2)
    check = Verification(plan)
    found = [errors for _, errors in check.solves(draws(12, 24))]
    assert_allclose(np.sqrt(np.mean(np.square(found), axis=0))[9:11], check.predicted[9:11], rtol=0.4)
    only = check.predicted * np.isin(np.arange(12), [9, 10])
    assert plan.value(only, "r") > 1e4 * (only**2).sum()
    assert any(line.startswith("  Δ_UI") for line in plan_lines(plan))


def test_no_r_is_promised_for_steps_and_one_linear_source():
    with pytest.raises(InputError, match="if the steps leak temperature"):
        plan_for_hours(stepped(plan={"optimise": "r", "schemes": ["linear"]}), 2)
    plan = plan_for_hours(stepped(plan={"optimise": "r", "schemes": ["linear"], "source_angles": [1, 3]}), 2)
    assert plan.schedule.source_angles_deg == (0, 60, 120)
