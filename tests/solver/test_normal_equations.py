"""The factorised sums against a dense Jacobian, and that against finite differences."""

import numpy as np
import pytest
import twin
from cases import case, small_case
from numpy.testing import assert_allclose

from fringecal.arrays import blocks
from fringecal.data import stored as data_module
from fringecal.data.stored import StoredData
from fringecal.instrument.detection import fringes
from fringecal.kernels import fisher as fisher_module
from fringecal.solver.linear.direct import DirectEquations


@pytest.fixture(params=["whole", "in blocks"])
def blocking(request, monkeypatch):
    """Large problems are summed in blocks; make a small one take that path too."""
    if request.param == "in blocks":
        for module in (data_module, fisher_module):
            monkeypatch.setattr(module, "blocks", lambda count, *_, **__: blocks(count, 1, budget=4))


def test_derivatives_match_finite_differences():
    observation, truth = small_case()
    setup, i, j = observation.setup, observation.horn_i, observation.horn_j
    model = twin.model(setup, truth)
    jacobian = twin.jacobian(setup, truth, i, j).reshape(-1, twin.size(model))[:, twin.fitted(model)]
    differences = twin.slopes(lambda moved: fringes(setup, moved.parameters, i, j).ravel(), model)
    for ours, expected in zip(differences.T, jacobian.T, strict=True):
        assert_allclose(ours, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize(("scheme", "fraction"), [("elliptical", 1), ("elliptical", 0.6), ("paper", 0.8)])
def test_fisher_gradient_and_chi2_match_the_dense_jacobian(scheme, fraction, blocking):
    observation, truth = small_case(observing={"scheme": scheme}, baseline_fraction=fraction)
    data, model = StoredData(observation), twin.model(observation.setup, truth)
    jacobian = twin.whitened_jacobian(observation, truth)[:, twin.fitted(model)]
    norm = np.linalg.norm(jacobian, axis=0)
    error = twin.assembled_fisher(model, data.weights) - jacobian.T @ jacobian
    assert abs(error / np.outer(norm, norm)).max() < 1e-12

    residual = twin.whitened_residual(observation, truth)
    chi2, slopes = data.compare(model.factors)
    assert chi2 == pytest.approx(residual @ residual, rel=1e-9)
    assert_allclose(
        twin.flatten(model.pull_back(slopes))[twin.fitted(model)] / norm,
        residual @ jacobian / norm,
        atol=1e-8,
    )


def test_schur_step_is_the_dense_least_squares_step():
    observation, truth = small_case()
    data, model = StoredData(observation), twin.model(observation.setup, truth)
    step = DirectEquations(model, data.weights).solve(model.pull_back(data.compare(model.factors)[1]), 0.0)
    jacobian = twin.whitened_jacobian(observation, truth)
    scaled = jacobian / np.linalg.norm(jacobian, axis=0)
    expected = np.linalg.lstsq(scaled, twin.whitened_residual(observation, truth), rcond=1e-10)[0]
    assert_allclose(jacobian @ twin.flatten(step), scaled @ expected, atol=1e-7)


def null_directions(model):
    """The table of docs/model.md, row by row."""
    parameters = model.parameters
    _, n_h, n_q = parameters.alpha.shape
    rows, plate = parameters.horn_jones.swapaxes(0, 1), parameters.hwp_jones
    x, n, turn = parameters.horn_position, parameters.pointing_direction, np.array([[0, 1], [-1, 0]])

    def direction(alpha=0, position=0, pointing=0, hwp=0, horn=0):
        parts = {"horn_position": position, "pointing_direction": pointing, "hwp_jones": hwp}
        parts |= {"alpha": alpha + 0 * parameters.alpha, "horn_jones": (horn + 0 * rows).swapaxes(0, 1)}
        return twin.flatten(model.unknowns.step(parts))

    found = [direction(alpha=1j * one) for one in np.eye(2 * n_q).reshape(-1, 2, 1, n_q)]
    for z in (1, 1j):
        found += [
            direction(alpha=-z * one, horn=z * one * rows) for one in np.eye(2 * n_h).reshape(-1, 2, n_h, 1)
        ]
        found += [direction(alpha=-z, hwp=z * plate), direction(hwp=z * turn @ plate, horn=-z * rows @ turn)]
    found += [direction(position=shift) for shift in np.eye(2)]
    return np.array([*found, direction(position=x @ turn, pointing=n @ turn)])


@pytest.mark.parametrize(("n_h", "n_q", "n_p", "rank"), [(9, 4, 10, 211), (5, 2, 6, 79), (12, 3, 8, 227)])
def test_null_space_is_exactly_the_documented_one(n_h, n_q, n_p, rank):
    observation, truth = case(n_h=n_h, n_q=n_q, n_p=n_p)
    model, jacobian = twin.model(observation.setup, truth), twin.whitened_jacobian(observation, truth)
    norm = np.linalg.norm(jacobian, axis=0)
    null = null_directions(model) * norm
    null /= np.linalg.norm(null, axis=1, keepdims=True)
    assert abs(jacobian / norm @ null.T).max() < 1e-12
    assert np.linalg.matrix_rank(null) == twin.degeneracy_count(n_h, n_q) == len(norm) - rank
    fisher, norm = twin.assembled_fisher(model, StoredData(observation).weights), norm[twin.fitted(model)]
    assert np.linalg.matrix_rank(fisher / np.outer(norm, norm), tol=1e-12, hermitian=True) == rank
