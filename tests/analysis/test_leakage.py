from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from cases import case
from numpy.testing import assert_allclose

from fringecal.analysis.leakage import leakage
from fringecal.analysis.spectra import cmb_spectra, delta_cl_bb, tolerable_rho
from fringecal.config import CosmologyConfig
from fringecal.instrument.layouts import even_directions
from fringecal.polarimetry.jones import rotated

SKY = even_directions(64, 0.1)


@pytest.mark.parametrize("delta", [1e-6, -1e-4, 3e-3])
def test_a_plate_turned_by_delta_gives_rho_of_four_delta(delta):
    setup = case()[0].setup
    ideal = setup.nominal()
    turned = replace(ideal, hwp_jones=rotated(ideal.hwp_jones, delta))
    epsilon, rho = leakage(setup.instrument, turned, ideal, SKY)
    assert abs(rho) == pytest.approx(4 * abs(delta), rel=1e-4)
    assert epsilon == pytest.approx(np.cos(4 * delta) - 1, abs=1e-14)


def test_a_gain_error_gives_epsilon_alone():
    observation, truth = case()
    stronger = replace(truth, alpha=1.01 * truth.alpha)
    assert_allclose(leakage(observation.setup.instrument, stronger, truth, SKY), [1.01**2 - 1, 0], atol=1e-14)


def test_equation_47():
    assert delta_cl_bb(*map(xr.DataArray, (0.01, 0.1, 2.0, 300.0))) == pytest.approx(3.04)


@pytest.fixture(scope="module")
def spectra():
    return cmb_spectra(CosmologyConfig(), 300)


def test_spectra_agree_with_plancks(spectra, reference):
    planck = fits.getdata(reference / "planck" / "Cls_Planck2018_lensed_scalar.fits", 1)
    ours = spectra.sel(l=slice(10, 300))
    assert_allclose(ours.cl_ee, planck["GRADIENT"][10:301], rtol=0.01)
    assert_allclose(ours.cl_bb_lensing, planck["CURL"][10:301], rtol=0.03)


def test_tensor_template_has_no_tilt(spectra, reference):
    tilted = fits.getdata(reference / "planck" / "Cls_Planck2018_unlensed_scalar_and_tensor_r1.fits", 1)
    assert tilted["CURL"][80] / spectra.cl_bb_tensor.sel(l=80) == pytest.approx(1.25, abs=0.05)


def test_tolerable_rho(spectra):
    assert tolerable_rho(spectra, r=0.01) == pytest.approx(0.0092, abs=1e-4)
