from dataclasses import replace

import first_principles
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from cases import ROUGH, case, complex_normal
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from fringecal import solve
from fringecal.analysis.demodulation import demodulations
from fringecal.analysis.leakage import leakage, leakage_gradients, sky_grid
from fringecal.analysis.spectra import cmb_spectra, delta_cl_bb, tolerable_rho
from fringecal.analysis.stand_ins import StandIns
from fringecal.config import CosmologyConfig
from fringecal.instrument.layouts import disc_grid
from fringecal.instrument.modulation import stepped
from fringecal.polarimetry.jones import hwp_jones, rotated
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

SKY = disc_grid(0.2, 0.03)
SEVEN = {"plate_steps_deg": list(range(0, 91, 15))}


@pytest.mark.parametrize("delta", [1e-6, -1e-4, 3e-3])
def test_a_plate_turned_by_delta_gives_rho_of_four_delta(delta):
    setup = case()[0].setup
    ideal = setup.nominal()
    turned = replace(ideal, hwp_jones=rotated(ideal.hwp_jones, delta))
    epsilon, rho = leakage(setup, turned, ideal, SKY)
    assert abs(rho) == pytest.approx(4 * abs(delta), rel=1e-4)
    assert epsilon == pytest.approx(np.cos(4 * delta) - 1, abs=1e-14)


def test_a_gain_error_gives_epsilon_alone():
    observation, truth = case()
    stronger = replace(truth, alpha=1.01 * truth.alpha)
    assert_allclose(leakage(observation.setup, stronger, truth, SKY), [1.01**2 - 1, 0], atol=1e-14)


def test_seven_steps_alias_the_plates_modulation_of_temperature_into_u():
    """An unpolarised source gives 1 + (h_y − h_x) cos 2θ, of which sin 4θ takes (3 + √3)/6."""
    setup = case(observing=SEVEN)[0].setup
    ideal = setup.nominal()
    delta_qi, delta_ui = leakage(setup, replace(ideal, hwp_jones=hwp_jones([0, 1e-6], [0, 0])), ideal, SKY)[
        2:
    ]
    assert abs(delta_ui) == pytest.approx(1e-6 * (3 + 3**0.5) / 6, rel=1e-4)
    assert abs(delta_qi) < 1e-11


@pytest.mark.parametrize(
    ("steps_deg", "ways", "is_own", "is_aliased"),
    [
        (range(0, 180, 20), 2, True, False),
        (range(0, 91, 15), 2, True, True),
        ([0, 30, 60], 1, True, True),
        ([0, 15, 30, 60, 90], 2, True, True),
        ([0, 0.01, 0.02, 30, 60], 1, True, True),
        ([0, 45, 90], 2, False, False),
    ],
)
def test_the_steps_decide_how_they_can_be_demodulated(steps_deg, ways, is_own, is_aliased):
    found = demodulations(stepped(np.radians(steps_deg), [1, 1, 0, 0]))
    assert (len(found), found["eq35"].is_own, found["eq35"].is_aliased) == (ways, is_own, is_aliased)
    assert "with_2theta" not in found or not found["with_2theta"].is_aliased


def test_the_cost_in_noise_is_the_scatter_of_fits_to_noisy_steps():
    steps, rng = np.radians(SEVEN["plate_steps_deg"]), np.random.default_rng(0)
    noise = rng.normal(0, len(steps) ** 0.5, (len(steps), 20_000))  # for a unit time in all
    waves = [steps**0, np.cos(4 * steps), np.sin(4 * steps), np.cos(2 * steps), np.sin(2 * steps)]
    for way, count in zip(demodulations(stepped(steps, [1, 1, 0, 0])).values(), (3, 5), strict=True):
        scatter = np.linalg.lstsq(np.transpose(waves[:count]), noise)[0].std(axis=1)
        assert_allclose(way.noise, scatter[:3] / np.sqrt([1, 2, 2]), rtol=0.02)


@pytest.mark.parametrize("option", ["integrate_detector_area", "integrate_bandwidth"])
def test_epsilon_and_rho_are_those_of_the_twins_beams_with_a_face_or_a_band(option):
    instrument = {option: True, "detector_width_m": 0.008}
    observation, truth = case(n_q=3, errors=ROUGH | {"g": 0.2, "h": 0, "xi": 0}, instrument=instrument)
    setup, unknowns = observation.setup, configured_unknowns(observation.setup)
    ideal, true = (
        first_principles.world_of(setup, Model(unknowns, values).all_values).beam(SKY)[:, 3:, 1:]
        for values in ({}, vars(truth))
    )
    ideal, true = (np.moveaxis(beam, 2, -1).reshape(-1, 2) for beam in (ideal, true))
    (qq, qu), (uq, uu) = np.linalg.lstsq(ideal, true - ideal)[0]
    expected = np.array([qq + uu, qu - uq]) / 2
    sharp = replace(setup, instrument=replace(setup.instrument, detector_width=0, bandwidth=0))
    ours, without = (
        np.linalg.norm(leakage(s, truth, setup.nominal(), SKY) - expected) for s in (setup, sharp)
    )
    assert ours < 0.1 * without


@pytest.mark.parametrize(
    ("n_q", "instrument"), [(3, {"integrate_bandwidth": True}), (81, {"integrate_detector_area": True})]
)
def test_the_gradients_of_a_stepped_plates_terms_are_their_slopes(n_q, instrument):
    """The larger case has stand-ins."""
    observation, truth = case(n_h=4, n_q=n_q, errors=ROUGH, observing=SEVEN, instrument=instrument)
    model, rng = Model(configured_unknowns(observation.setup), vars(truth)), np.random.default_rng(0)
    unknowns = model.unknowns
    step = Step(
        complex_normal(rng, *truth.alpha.shape), rng.normal(size=unknowns.size) * (unknowns.widths > 0)
    )
    unknowns.view(step, "horn_position")[...] *= 1e-3
    moved = model.moved(Step(1e-7 * step.alpha, 1e-7 * step.rest))
    slopes = [
        sum(np.vdot(part, unknowns.view(step, name)).real for name, part in gradient.items())
        for gradient in leakage_gradients(model, SKY)
    ]
    assert_allclose(slopes, leakage(model.setup, moved.parameters, truth, SKY) / 1e-7, rtol=1e-4)
    assert len(slopes) == 4


def test_stand_ins_keep_the_weight_and_the_mean_error_of_all_detectors():
    observation, truth = case(n_h=4, n_q=49)
    alpha, rng = truth.alpha.copy(), np.random.default_rng(0)
    alpha[..., 24] = 0  # the central detector is dead
    few = StandIns(observation.setup.instrument.detector_position, alpha, 5)
    gain, turn = rng.normal(0, 1e-3, alpha.shape), np.exp(1j * rng.uniform(0, 6, 49))
    weight, kept = ((abs(x) ** 2).sum(axis=1, keepdims=True) ** 2 for x in (alpha, few.alpha))
    assert len(few.chosen) == 5 and 24 not in few.chosen
    assert_allclose(kept.sum(axis=2), weight.sum(axis=2))
    pooled = abs(few.pooled(alpha * (1 + gain) * turn) / few.alpha) - 1
    assert_allclose((kept * pooled).sum(axis=2), (weight * gain).sum(axis=2))


def test_a_few_stand_ins_give_the_leakage_of_an_uncalibrated_instrument():
    """Both terms are about 0.014 there."""
    observation, truth = case(n_h=16, n_q=225, n_p=6)
    setup, sky = observation.setup, sky_grid(observation.setup.instrument, 0.23, 1)
    exact, rough = (leakage(setup, truth, setup.nominal(), sky, roughly=way) for way in (False, True))
    assert 0 < abs(rough - exact)[0] < 3e-3 and abs(rough - exact)[1] < 1e-4


def test_default_sky_grid_is_fine_enough_for_a_large_array():
    observation, _ = case(n_h=49, n_q=4)
    instrument, solution = observation.setup.instrument, solve(observation)

    def bounds(radius_deg, samples):
        sky = sky_grid(instrument, np.radians(radius_deg), samples)
        return [solution.covariance.deviation(g) for g in leakage_gradients(solution.model, sky)]

    assert_allclose(bounds(13, 1), bounds(20, 3), rtol=0.1)


def test_equation_47():
    assert delta_cl_bb(*map(xr.DataArray, (0.01, 0.1, 2.0, 300.0))) == pytest.approx(3.04)


@pytest.fixture(scope="module")
def spectra():
    return cmb_spectra(CosmologyConfig(), 300)


def test_spectra_agree_with_plancks(spectra, reference):
    planck = fits.getdata(reference / "planck" / "Cls_Planck2018_lensed_scalar.fits", 1)
    ours = spectra.sel(l=slice(10, 300))
    # At l = 12 and 14, in the trough after the reionisation bump, the file is 4.5% and 1.2% off the curve
    # through its own neighbouring values. There the comparison is with that curve.
    ell, knots, kinks = np.arange(301), np.r_[2:11, 11:38:2], [12, 14]
    theirs = planck["GRADIENT"][:301] * ell * (ell + 1)
    smooth = CubicSpline(knots, theirs[knots])(kinks)
    assert (abs(theirs[kinks] / smooth - 1) > 0.01).all()
    theirs[kinks] = smooth
    assert_allclose(ours.cl_ee * ours.l * (ours.l + 1), theirs[10:], rtol=0.01)
    assert_allclose(ours.cl_bb_lensing, planck["CURL"][10:301], rtol=0.03)


def test_temperature_spectra_agree_with_plancks(spectra, reference):
    planck = fits.getdata(reference / "planck" / "Cls_Planck2018_lensed_scalar.fits", 1)[20:301]
    ours = spectra.sel(l=slice(20, 300))
    assert_allclose(ours.cl_tt, planck["TEMPERATURE"], rtol=0.01)
    assert (abs(ours.cl_te - planck["G-T"]) < 0.01 * np.sqrt(ours.cl_tt * ours.cl_ee)).all()


def test_tensor_template_has_no_tilt(spectra, reference):
    tilted = fits.getdata(reference / "planck" / "Cls_Planck2018_unlensed_scalar_and_tensor_r1.fits", 1)
    assert tilted["CURL"][80] / spectra.cl_bb_tensor.sel(l=80) == pytest.approx(1.25, abs=0.05)


def test_tolerable_rho(spectra):
    assert tolerable_rho(spectra, r=0.01) == pytest.approx(0.0092, abs=1e-4)
