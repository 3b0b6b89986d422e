from dataclasses import replace

import numpy as np
import pytest
import twin
from cases import case, small_case
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from twin import switch_powers

from fringecal.instrument import counts
from fringecal.instrument.detection import fringes
from fringecal.instrument.layouts import horn_layout, independent_directions, stratified_directions
from fringecal.instrument.modulation import Modulation, scheme_modulation
from fringecal.instrument.optics import Instrument, ideal_alpha, ideal_alpha_slope
from fringecal.instrument.reception import Reception
from fringecal.instrument.synthesis import synthesised_beam, synthesised_images


@pytest.mark.parametrize("scheme", ["paper", "linear", "elliptical"])
def test_fringes_match_the_twin(scheme):
    observation, truth = small_case(observing={"scheme": scheme})
    arguments = observation.setup, truth, observation.horn_i, observation.horn_j
    assert_allclose(fringes(*arguments), twin.fringes(*arguments), atol=1e-13)


def test_channels_are_the_harmonics_of_a_turning_plate():
    _, truth = small_case()
    angle = np.linspace(0, 2 * np.pi, 101, endpoint=False)
    ours = scheme_modulation("elliptical")
    stepped = Modulation(angle, np.eye(101), np.tile(ours.stokes[0], (101, 1))).coherence(truth.hwp_jones)
    basis = np.array([angle**0, np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle), np.sin(4 * angle)])
    assert_allclose(np.tensordot(basis.T, ours.coherence(truth.hwp_jones), 1), stepped, atol=1e-13)


def test_beam_is_half_power_at_half_its_width():
    horn = np.array([[0.01, 0.0]])
    instrument = Instrument(3000 * 299792458 / (2 * np.pi), 0.3, 0.2, horn, horn, np.full((2, 1), 0.2))
    field = Reception(instrument, horn, np.array([[0.1, 0.0]])).beta
    assert_allclose(field, np.sqrt(0.5) * np.exp(3j))


def test_switch_identity_gives_the_fringe_and_equation_38_does_not():
    observation, truth = small_case()
    powers = switch_powers(observation.setup, truth, 1, 4)
    expected = twin.fringes(observation.setup, truth, [1], [4])[0]
    assert_allclose(powers.fringe(), expected, atol=1e-12)
    assert abs(powers.i_closed + powers.j_closed - 2 * powers.both_closed - expected).max() > 1


def test_ideal_synthesised_beam_and_images_of_a_square_array():
    observation, _ = case(n_h=16, n_q=1, errors={"primary_beam": 0}, instrument={"horn_rotation_deg": 0})
    setup = observation.setup
    n = setup.pointing_direction
    half = setup.instrument.wavenumber * 0.014 * n / 2
    grating = ((np.sin(4 * half) / np.sin(half)) ** 2).prod(axis=1)
    expected = grating * np.exp(-4 * np.log(2) * (n**2).sum(axis=1) / np.radians(13) ** 2)
    unpolarised = Modulation(np.zeros(1), np.ones((1, 1)), np.array([[2.0, 0, 0, 0]]))
    assert_allclose(
        synthesised_beam(setup.instrument, setup.nominal(), n, unpolarised), np.tile(expected, (2, 1, 1, 1))
    )
    assert_allclose(
        synthesised_images(setup.instrument, setup.nominal()), np.tile(expected / 2, (2, 3, 1, 1))
    )


INTEGRALS = {"integrate_detector_area": True, "integrate_bandwidth": True}


def test_a_face_and_a_band_add_the_power_of_many_small_detectors_at_many_frequencies():
    observation, _ = case(n_h=9, n_q=4, n_p=6, instrument=INTEGRALS)
    setup, pairs = observation.setup, (observation.horn_i, observation.horn_j)
    cells = (np.arange(24) + 0.5) / 24 - 0.5
    plain = replace(setup.instrument, detector_width=0.0, bandwidth=0.0)
    spots = 0.0027 * np.stack(np.meshgrid(cells, cells), axis=-1).reshape(-1, 1, 2) + plain.detector_position
    total = 0
    for offset in (np.arange(40) + 0.5) / 40 - 0.5:
        points = replace(plain, frequency=150e9 * (1 + 0.25 * offset), detector_position=spots.reshape(-1, 2))
        sample = replace(setup, instrument=points)
        even = np.exp(1j * np.angle(sample.nominal().alpha)) * np.tile(abs(plain.nominal_alpha), len(spots))
        one = fringes(sample, replace(sample.nominal(), alpha=even), *pairs)
        total = total + one.reshape(*one.shape[:-1], -1, 4).mean(axis=-2) / 40
    ours = fringes(setup, setup.nominal(), *pairs)
    assert_allclose(ours, total, atol=5e-4)
    assert abs(ours - fringes(replace(setup, instrument=plain), setup.nominal(), *pairs)).max() > 0.1


@pytest.mark.parametrize("options", [{}, INTEGRALS])
def test_slope_of_the_ideal_alpha(options):
    instrument = case(instrument=options)[0].setup.instrument
    x = instrument.horn_position
    for axis, shift in enumerate(1e-8 * np.eye(2)):
        expected = np.log(ideal_alpha(instrument, x + shift) / ideal_alpha(instrument, x - shift)) / 2e-8
        assert_allclose(ideal_alpha_slope(instrument)[..., axis] + 0 * expected, expected, atol=1e-5)


@pytest.mark.parametrize("outline", ["square", "round"])
@pytest.mark.parametrize("count", [4, 5, 9, 10, 37, 64, 400, 2000])
def test_layouts_of_any_size(count, outline):
    position = horn_layout(count, outline, 0.014, 0.3)
    assert position.shape == (count, 2)
    assert pdist(position).min() == pytest.approx(0.014)
    if outline == "round":
        assert np.linalg.norm(position, axis=1).max() < 0.014 * (np.sqrt(count / np.pi) + 0.71)


@pytest.mark.parametrize("draw", [independent_directions, stratified_directions])
def test_pointings_are_uniform_over_the_disc(draw):
    rng = np.random.default_rng(0)
    points = np.concatenate([draw(10, 0.1, rng) for _ in range(2000)]) / np.sin(0.1)
    area, azimuth = (points**2).sum(axis=1), np.arctan2(*points.T)
    assert area.max() <= 1
    assert_allclose(np.histogram2d(area, azimuth, 4, [(0, 1), (-np.pi, np.pi)])[0], 1250, rtol=0.12)


def test_counts_are_the_papers():
    assert counts.unknown_count(9, 4, 10) == 262
    assert twin.constraint_count(9, 4, 10) == 8648
    assert counts.baseline_count(400) == 79800
    assert counts.campaign_seconds(400, 1000, 1.0) / (365.25 * 86400) == pytest.approx(2.53, abs=0.01)
