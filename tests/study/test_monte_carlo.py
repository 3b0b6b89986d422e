"""The fit against the Cramér–Rao bound, with the default study's own seeds."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fringecal import load_config
from fringecal.config import GridPoint
from fringecal.study.grid import label
from fringecal.study.realisations import run_realisations
from fringecal.study.target import rms_over_realisations as rms

CONFIG = load_config()


def test_base_point_reaches_the_bound():
    fits = run_realisations(CONFIG, CONFIG.base, range(100), images=True)
    assert fits.converged.all()
    assert (fits.chi2 / fits.dof).mean() == pytest.approx(1, abs=0.01)
    assert_allclose(rms(fits.residual) / rms(fits.bound), 1, atol=0.15)
    assert_allclose(rms(fits.leakage_residual) / rms(fits.leakage_bound), 1, atol=0.25)
    error = abs(fits.image - fits.image.sel(model="true"))
    assert error.sel(model="recovered").max() < 1e-3 < error.sel(model="ideal").mean()


def test_half_of_the_baselines_are_enough_to_converge():
    fits = run_realisations(CONFIG, GridPoint(baseline_fraction=0.5, t_b=100), range(200), images=False)
    assert fits.converged.mean() >= 0.995


def test_results_depend_on_the_point_and_number_but_not_on_the_batch():
    whole = run_realisations(CONFIG, GridPoint(t_b=3), range(3), images=False)
    other_grid = load_config(overrides={"sweeps": {"n_h": [4, 5]}, "batch_size": 1})
    alone = run_realisations(other_grid, GridPoint(t_b="3.0"), [2], images=False)
    xr.testing.assert_identical(whole.sel(realisation=[2]), alone)
    reseeded = run_realisations(load_config(overrides={"seed": 2}), GridPoint(t_b=3), [2], images=False)
    elsewhere = run_realisations(CONFIG, GridPoint(t_b=4), [2], images=False)
    assert len(np.unique([*whole.seed, *reseeded.seed, *elsewhere.seed])) == 5


def test_close_values_have_different_labels():
    assert label(GridPoint(t_b=1.0000001)) != label(GridPoint(t_b=1)) == "nh9_nq9_np10_f1_tb1"
