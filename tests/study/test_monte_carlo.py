"""The fit against the Cramér–Rao bound, with the default study's own seeds."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fringecal import load_config
from fringecal.config import GridPoint
from fringecal.simulation.observing import is_stored
from fringecal.study.design.grid import label
from fringecal.study.monte_carlo.realisations import run_realisations
from fringecal.study.summaries.aggregate import rms_over_realisations as rms

CONFIG = load_config()


def test_base_point_reaches_the_bound(draws):
    fits = run_realisations(CONFIG, CONFIG.base, range(draws(40, 100)), extras=["image"])
    assert fits.converged.all()
    assert (fits.chi2 / fits.dof).mean() == pytest.approx(1, abs=0.01)
    assert_allclose(rms(fits.residual) / rms(fits.bound), 1, atol=0.15)
    assert_allclose(rms(fits.leakage_residual) / rms(fits.leakage_bound), 1, atol=0.25)
    error = abs(fits.image - fits.image.sel(model="true"))
    assert error.sel(model="recovered").max() < 1e-3 < error.sel(model="ideal").mean()


def test_half_of_the_baselines_are_enough_to_converge(draws):
    fits = run_realisations(CONFIG, GridPoint(baseline_fraction=0.5, t_b=100), range(draws(30, 200)))
    assert fits.converged.mean() >= 0.995


def test_results_depend_on_the_point_and_number_but_not_on_the_batch():
    whole = run_realisations(CONFIG, GridPoint(t_b=3), range(3))
    other_grid = load_config(overrides={"sweeps": {"n_h": [4, 5]}, "batch_size": 1})
    alone = run_realisations(other_grid, GridPoint(t_b="3.0"), [2])
    xr.testing.assert_identical(whole.sel(realisation=[2]), alone)
    reseeded = run_realisations(load_config(overrides={"seed": 2}), GridPoint(t_b=3), [2])
    elsewhere = run_realisations(CONFIG, GridPoint(t_b=4), [2])
    assert len(np.unique([*whole.seed, *reseeded.seed, *elsewhere.seed])) == 5


def test_close_values_have_different_labels():
    assert label(GridPoint(t_b=1.0000001)) != label(GridPoint(t_b=1)) == "nh9_nq9_np10_f1_tb1"


def test_unstored_realisations_scatter_about_the_bound_as_their_effective_modes_predict():
    point = GridPoint(n_h=16, n_q=16, n_p=30)
    config = load_config(
        overrides={"solver": {"method": "iterative"}, "leakage": {"sky_samples_per_fringe": 0.3}}
    )
    assert not is_stored(config, point)
    fits = run_realisations(config, point, range(60), extras=["scatter"])
    assert fits.converged.all()
    assert ((fits.chi2 - fits.dof) / np.sqrt(2 * fits.dof)).std() == pytest.approx(1, abs=0.3)
    excess = ((fits.residual / fits.bound) ** 2 - 1) / rms(fits.scatter)
    assert abs(excess.mean("realisation")).max() < 3.5 / np.sqrt(60)
    # The plate has so few modes that 60 realisations do not measure the scatter of its variance.
    assert_allclose(excess.drop_sel(parameter=["h", "xi"]).std("realisation"), 1, atol=0.35)
