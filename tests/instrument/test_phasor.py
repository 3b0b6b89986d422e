import numpy as np
from numpy.testing import assert_allclose

from fringecal.arrays import phasor


def test_a_phasor_is_exact_to_rounding_even_at_the_poles_of_the_tangent():
    phase = np.r_[np.pi / 2 * np.arange(-40, 41), np.random.default_rng(0).uniform(-1e4, 1e4, 1000), 1e-300]
    assert_allclose(phasor(phase), np.exp(1j * phase), rtol=0, atol=1e-15)
    assert phasor(np.array(0.0)) == 1
