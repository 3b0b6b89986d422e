"""Against a separate implementation of the model."""

import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fringecal import solve
from fringecal.config import ObservingConfig
from fringecal.instrument.detection import fringes
from fringecal.instrument.layouts import detector_layout, horn_layout
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.modulation import Modulation, scheme_modulation
from fringecal.instrument.observation import Observation
from fringecal.instrument.optics import Instrument
from fringecal.simulation.noise import channel_sigma


@pytest.fixture(scope="module")
def example(reference):
    data, true = (xr.load_dataset(reference / "example" / name) for name in ("observation.nc", "truth.nc"))
    instrument = Instrument(
        data.frequency_hz,
        data.focal_length_m,
        data.secondary_fwhm_rad,
        data.horn_position.values,
        data.detector_position.values,
        data.primary_fwhm.values,
    )
    modulation = Modulation(data.hwp_angle.values, data.hwp_weight.values, data.source_stokes.values)
    setup = Setup(instrument, modulation, data.pointing_direction.values)
    alpha, horn, hwp = (
        true[f"{name}_re"].values + 1j * true[f"{name}_im"].values
        for name in ("alpha", "horn_jones", "hwp_jones")
    )
    truth = Parameters(alpha, true.horn_position.values, true.pointing_direction.values, horn, hwp)
    observation = Observation(
        setup, data.horn_i.values, data.horn_j.values, data.fringe.values, data.sigma.values
    )
    return observation, truth, true.fringe.values


def test_forward_model_reproduces_the_example(example):
    observation, truth, expected = example
    ours = fringes(observation.setup, truth, observation.horn_i, observation.horn_j)
    assert abs(ours - expected).max() < 1e-12


def test_our_scheme_noise_and_layouts_are_the_examples(example):
    observation, truth, expected = example
    instrument, modulation = observation.setup.instrument, scheme_modulation("elliptical")
    setup = Setup(instrument, modulation, observation.setup.pointing_direction)
    assert abs(fringes(setup, truth, observation.horn_i, observation.horn_j) - expected).max() < 1e-12
    assert_allclose(channel_sigma(ObservingConfig(), modulation, 9, 1.0), observation.sigma)
    assert_allclose(horn_layout(9, "square", 0.014), instrument.horn_position, atol=1e-15)
    assert_allclose(detector_layout(4, 0.1), instrument.detector_position)


def test_solving_the_example(example):
    observation, _, noise_free = example
    solution = solve(observation)
    assert solution.converged
    assert solution.dof == 14400 - 211
    assert solution.chi2 / solution.dof == pytest.approx(1, abs=0.03)
    fitted = fringes(observation.setup, solution.parameters, observation.horn_i, observation.horn_j)
    assert (((fitted - noise_free) / observation.sigma[:, None]) ** 2).sum() == pytest.approx(211, abs=60)
