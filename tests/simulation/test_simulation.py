import numpy as np
import pytest
from cases import case
from numpy.testing import assert_allclose

from fringecal.analysis.residuals import class_rms, difference
from fringecal.config import ErrorsConfig, GridPoint, ObservingConfig, Physics
from fringecal.instrument.detection import fringes
from fringecal.instrument.modulation import scheme_modulation
from fringecal.simulation.noise import channel_sigma
from fringecal.simulation.systematics import draw_setup, draw_truth


@pytest.mark.parametrize(("formula", "horns"), [("paper", 44), ("switching", 32)])
def test_noise_formulas(formula, horns):
    sigma = channel_sigma(ObservingConfig(noise_formula=formula), scheme_modulation("paper"), 9, 100.0)
    assert_allclose(sigma, 3e-6 * np.sqrt(horns / 200) * np.sqrt([1, 2, 2]))


def test_noise_has_its_stated_sigma():
    observation, truth = case(n_h=16)
    noise = observation.fringe - fringes(observation.setup, truth, observation.horn_i, observation.horn_j)
    assert_allclose(noise.std(axis=(0, 1, 2, 4)), observation.sigma, rtol=0.02)


def test_each_pointing_has_its_own_share_of_the_baselines():
    measured = ~np.isnan(case(baseline_fraction=0.25)[0].fringe[:, 0, :, 0, 0])
    assert (measured.sum(axis=0) == 9).all()
    assert len(np.unique(measured.T, axis=0)) == 10


def test_errors_have_the_widths_of_table_1():
    rng = np.random.default_rng(0)
    setup = draw_setup(Physics(), GridPoint(n_h=400), rng)
    assert setup.instrument.primary_fwhm.std() / np.radians(13) == pytest.approx(0.01, rel=0.1)
    setup = draw_setup(Physics(), GridPoint(), rng)
    truths = [draw_truth(setup, ErrorsConfig(), rng) for _ in range(500)]
    rms = np.sqrt(np.mean([class_rms(difference(truth, setup.nominal())) ** 2 for truth in truths], axis=0))
    assert_allclose(rms[1:], [1, 1e-4, 1e-4, 1e-4, 0.01, 0.01], rtol=0.05)
    gain = np.array([abs(truth.alpha / setup.nominal().alpha)[:, 0].ravel() for truth in truths]) - 1
    # The detector's gain is shared by the planes, and the secondary beam's error is not.
    assert np.mean(gain**2) == pytest.approx(2e-4, rel=0.1)
    assert np.mean(gain[:, :9] * gain[:, 9:]) == pytest.approx(1e-4, rel=0.1)


def test_a_moved_detector_tilts_the_phase_across_the_horns():
    rng = np.random.default_rng(0)
    setup = draw_setup(Physics(), GridPoint(n_h=4, n_q=1), rng)
    errors = ErrorsConfig(horn_position_m=0)
    phases = [np.angle(draw_truth(setup, errors, rng).alpha[0, 0, 0]) for _ in range(500)]
    assert np.std(phases) == pytest.approx(
        setup.instrument.wavenumber * 0.014 / np.sqrt(2) * 1e-6 / 0.3, rel=0.1
    )
