"""The Gram-matrix kernels against sums over every datum."""

from dataclasses import replace

import numpy as np
import pytest
import twin
from cases import complex_normal, small_case
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from fringecal.data.stored import StoredData
from fringecal.kernels import pairs, scheduled
from fringecal.kernels.fisher import plane_fisher
from fringecal.kernels.misfit import misfit
from fringecal.kernels.product import FisherProduct


@pytest.fixture(params=[1, 0.7], ids=["all baselines", "a fraction"])
def problem(request, monkeypatch):
    monkeypatch.setattr(pairs, "_FEW", 0)
    monkeypatch.setattr(scheduled, "_TILE", 16)
    observation, truth = small_case(baseline_fraction=request.param)
    return observation, twin.model(observation.setup, truth), StoredData(observation).weights


@pytest.mark.parametrize(("few", "tile", "threads"), [(10**9, 2**15, 1), (0, 200, 1), (0, 16, 3), (0, 4, 8)])
@pytest.mark.parametrize("only_selects", [True, False])
def test_scheduled_sums_are_the_plain_sums(monkeypatch, only_selects, few, tile, threads):
    monkeypatch.setattr(pairs, "_FEW", few)
    monkeypatch.setattr(scheduled, "_THREADS_FROM", 0)
    monkeypatch.setattr(scheduled, "_TILE", tile)
    rng = np.random.default_rng(0)
    weights = (rng.random((5, 7, 11)) < 0.6) * (True if only_selects else rng.random((5, 7, 11)))

    def both_types(*shape):
        return rng.normal(size=shape), complex_normal(rng, *shape)

    fields = both_types(7, 11)
    grams, spreads = (
        [(x, field) for batch in ((), (3,)) for x in both_types(5, *batch, n) for field in fields]
        for n in (11, 7)
    )
    with threadpool_limits(threads):
        found = pairs.ScheduledPairs(weights).sums(grams, spreads)
    for rule, operands, sums in zip(
        ("i...n,jn->i...j", "i...j,jn->i...n"), (grams, spreads), found, strict=True
    ):
        for (rows, field), ours in zip(operands, sums, strict=True):
            assert_allclose(
                ours, np.einsum("ijn," + rule, weights, rows, field.conj()), atol=1e-13, strict=True
            )


def test_product_is_the_dense_fisher_matrix(problem):
    observation, model, weights = problem
    jacobian = twin.whitened_jacobian(observation, model.parameters)
    norm, product = np.linalg.norm(jacobian, axis=0), FisherProduct(model.factors, weights)
    fitted = twin.fitted(model)
    for vector in np.random.default_rng(0).normal(size=(5, len(norm))) / norm * fitted:
        image = model.pull_back(product(model.push_forward(twin.unflatten(vector, model.parameters))))
        assert_allclose(twin.flatten(image) / norm, jacobian @ vector @ jacobian / norm * fitted, atol=1e-12)
    diagonal = twin.unflatten(norm**2, model.parameters).alpha
    assert_allclose(product.alpha_diagonal, (diagonal.real + diagonal.imag) / 2)


def test_misfit_is_exact_between_unrelated_instruments(problem):
    observation, model, weights = problem
    other = twin.model(observation.setup, small_case(seed=1)[1])
    exact = twin.fringes(observation.setup, other.parameters, observation.horn_i, observation.horn_j)
    expected = StoredData(replace(observation, fringe=exact + 0 * observation.fringe)).compare(model.factors)
    chi2, slopes = misfit(model.factors, other.factors, weights)
    assert chi2 == pytest.approx(expected[0], rel=1e-12)
    for ours, theirs in zip((*slopes.fields, slopes.m), (*expected[1].fields, expected[1].m), strict=True):
        assert_allclose(ours, theirs, atol=1e-12 * abs(theirs).max())


def test_pooled_blocks_are_the_sums_over_detectors(problem):
    _, model, weights = problem
    full, pooled = (
        plane_fisher(model.factors, model.derivatives, weights, 1, pooled) for pooled in (False, True)
    )
    for ours, theirs in (
        (pooled.alpha[0], full.alpha.sum(axis=0)),
        (pooled.coupling[0], full.coupling.sum(axis=0)),
    ):
        assert_allclose(ours, theirs, atol=1e-13 * abs(theirs).max())
    assert_allclose(pooled.rest, full.rest, atol=1e-13 * abs(full.rest).max())
