import numpy as np
import pytest
from cases import complex_normal
from numpy.testing import assert_allclose
from twin import baseline_mueller, mueller

from fringecal.polarimetry.jones import horn_jones, hwp_jones, rotated
from fringecal.polarimetry.mueller import coherence, epsilon_rho, stokes_vector


def test_coherence_is_equation_1():
    assert_allclose(coherence([1, 0.2, 0.3, 0.4]), [[0.6, 0.15 - 0.2j], [0.15 + 0.2j, 0.4]])


def test_ideal_plate_is_equation_3():
    cos, sin = np.cos(0.6), np.sin(0.6)
    assert_allclose(rotated(hwp_jones([0, 0], [0, 0]), 0.3), [[cos, sin], [sin, -cos]])


def test_errors_sit_where_equations_5_and_6_put_them():
    assert_allclose(horn_jones([0.1, 0.2], [0.3, 0.4]), [[0.9, 0.3], [0.4, 0.8]])
    assert_allclose(hwp_jones([0.1, 0.2], [0.3, 0.4]), [[0.9, 0.3], [0.4, -1.2]])


def test_baseline_mueller_acts_as_the_jones_matrices_do():
    rng = np.random.default_rng(0)
    first, second, stokes = (
        complex_normal(rng, 20, 2, 2),
        complex_normal(rng, 20, 2, 2),
        rng.normal(size=(20, 4)),
    )
    expected = stokes_vector(first @ coherence(stokes) @ second.conj().mT)
    assert_allclose(np.einsum("nab,nb->na", baseline_mueller(first, second), stokes), expected, atol=1e-12)


def test_mueller_matrix_of_a_polariser():
    expected = np.zeros((4, 4))
    expected[:2, :2] = 0.5
    assert_allclose(mueller(np.diag([1, 0j])), expected)


@pytest.mark.parametrize("seed", range(5))
def test_first_order_epsilon_and_rho(seed):
    g, e = 1e-6 * complex_normal(np.random.default_rng(seed), 2, 2)
    delta = mueller(horn_jones(g, e))[1:3, 1:3] - np.eye(2)
    assert_allclose(epsilon_rho(delta), [-(g[0] + g[1]).real, (e[0] - e[1]).real], atol=1e-10)
