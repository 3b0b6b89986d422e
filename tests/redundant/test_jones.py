import numpy as np
import pytest
from scipy.linalg import expm
from twin import baseline_mueller

from fringecal import InputError
from fringecal.polarimetry.jones import diagonal, off_diagonal
from fringecal.polarimetry.mueller import stokes_vector
from fringecal.redundant import group_baselines, solve_jones, solve_stokes
from fringecal.redundant.baselines.products import Products, exponential
from fringecal.redundant.fit.jones import JonesModel
from fringecal.redundant.linear.equations import Design
from fringecal.study.radio.simulation import complex_noise, correlations, draw_jones, draw_sky, square_array

NOISE = 0.005


def shuffled_array(antennas, rng):
    pairs = rng.permuted(np.column_stack(np.triu_indices(antennas, 1)), axis=1)
    return group_baselines(square_array(antennas).positions, pairs)


def sky_of(groups, count, stokes, polarised, rng):
    return draw_sky((count, len(groups.vectors), stokes), rng) * np.array([1, *3 * [polarised]])[:stokes]


def noisy(exact, rng):
    return exact + NOISE * complex_noise(exact.shape, rng)


def distance_from_degenerate(groups, jones, truth):
    """J_true⁻¹ J must be one matrix for all antennas, times a phase that is a plane across the array."""
    relative = np.linalg.solve(truth, jones)
    relative = np.linalg.solve(relative[:, :1], relative)
    phase = relative[..., 0, 0]
    products = phase[:, groups.antenna_i] * phase[:, groups.antenna_j].conj()
    products = np.where(groups.reverse, products.conj(), products)
    leaders = np.unique(groups.group, return_index=True)[1][groups.group]
    return max(
        abs(relative - phase[..., None, None] * np.eye(2)).max(), abs(products - products[:, leaders]).max()
    )


def test_the_model_is_eq_16(rng):
    groups = shuffled_array(6, rng)
    jones, sky = draw_jones((6,), 0.3, rng), draw_sky((len(groups.vectors), 4), rng)
    seen = np.where(groups.reverse[:, None], sky[groups.group].conj(), sky[groups.group])
    expected = baseline_mueller(jones[groups.antenna_i], jones[groups.antenna_j]) @ seen[..., None]
    assert np.allclose(stokes_vector(correlations(groups, jones, sky)), expected[..., 0])


def test_the_exponential_is_scipys(rng):
    matrices = np.concatenate([complex_noise((5, 2, 2), rng), [np.zeros((2, 2)), [[0, 1], [0, 0]]]])
    assert np.allclose(exponential(matrices), expm(matrices))


@pytest.mark.parametrize("products", [Products(4), Products(2), Products(3, correlations=False)])
def test_gradient_and_curvature_are_those_of_chi2(products, rng):
    groups = shuffled_array(9, rng)
    model = JonesModel(Design(groups, np.ones(36, bool)), 0, products)
    exact = correlations(groups, draw_jones((1, 9), 0.1, rng), sky_of(groups, 1, products.stokes, 1, rng))
    data = exact.reshape(1, 36, 4) @ products.readout.T
    samples = model.gather(data + 0.1 * complex_noise(data.shape, rng), rng.uniform(1, 3, data.shape))
    best, direction = model.fit(samples).gains, rng.normal(size=(1, 1, 72))

    def chi2(jones, length):
        return model.project(model.advance(jones, length * direction), samples)[1].sum()

    def equations(jones):
        return model.normal(jones, model.project(jones, samples)[0], samples, np.ones(1, bool))

    curvature = (chi2(best, 1e-4) - 2 * chi2(best, 0) + chi2(best, -1e-4)) / 2e-8
    assert (direction @ equations(best)[0].matrices[0, 0] * direction).sum() == pytest.approx(
        curvature, rel=1e-4
    )
    away = model.advance(best, 0.1 * direction)
    slope = (chi2(away, 1e-6) - chi2(away, -1e-6)) / 2e-6
    assert -2 * (equations(away)[1] * direction).sum() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("stokes", "degeneracies"), [(1, 7), (2, 8), (3, 7), (4, 10)])
@pytest.mark.parametrize(("polarised", "leakage"), [(1, 0.05), (0.05, 0.2)])
def test_matrices_of_any_phase_are_recovered(stokes, degeneracies, polarised, leakage, rng):
    groups, truth = shuffled_array(12, rng), draw_jones((6, 12), leakage, rng)
    exact = correlations(groups, truth, sky_of(groups, 6, stokes, polarised, rng))
    solution = solve_jones(groups, noisy(exact, rng), NOISE**2, stokes=stokes)
    assert not solution.flags.any() and (solution.degeneracies == degeneracies).all()
    assert solution.chi2_per_dof.mean() == pytest.approx(1, abs=4 / np.sqrt(solution.dof.sum()))
    assert abs(correlations(groups, solution.gains, solution.visibilities) - exact).max() < 5 * NOISE
    if stokes != 2:  # there each feed has a plane of its own
        solution = solve_jones(groups, exact[:2], NOISE**2, stokes=stokes)
        assert distance_from_degenerate(groups, solution.gains, truth[:2]) < 1e-6
    if stokes == 4:  # Eq. 25 and 26
        assert np.allclose(np.log(abs(diagonal(solution.gains))).sum(axis=1), 0)
        assert np.allclose((off_diagonal(solution.gains) / diagonal(solution.gains)).sum(axis=1), 0)


@pytest.mark.parametrize(("stokes", "degeneracies"), [(1, 4), (2, 8), (3, 7), (4, 10)])
def test_stokes_visibilities_alone_give_what_they_can_measure(stokes, degeneracies, rng):
    groups, truth = shuffled_array(16, rng), draw_jones((4, 16), 0.05 if stokes > 2 else 0, rng)
    if stokes == 1:
        truth = truth[..., :1, :1] * np.eye(2)
    exact = stokes_vector(correlations(groups, truth, sky_of(groups, 4, stokes, 0.3, rng)))[..., :stokes]
    solution = solve_stokes(groups, noisy(exact, rng), NOISE**2)
    assert not solution.flags.any() and (solution.degeneracies == degeneracies).all()
    assert solution.chi2_per_dof.mean() == pytest.approx(1, abs=4 / np.sqrt(solution.dof.sum()))
    fitted = stokes_vector(correlations(groups, solution.gains, solution.visibilities))[..., :stokes]
    assert abs(fitted - exact).max() < 5 * NOISE
    if stokes != 2:
        assert distance_from_degenerate(groups, solution.gains, truth) < 0.2


@pytest.mark.parametrize("stokes", [1, 2, 3, 4])
def test_steady_matrices_come_out_steady_under_a_changing_sky(stokes, rng):
    groups = square_array(9)
    exact = correlations(groups, draw_jones((9,), 0.05, rng), sky_of(groups, 6, stokes, 0.5, rng))
    solution = solve_jones(groups, exact, NOISE**2, stokes=stokes)
    assert not solution.flags.any() and abs(solution.gains - solution.gains[0]).max() < 1e-5


def test_the_fit_follows_the_bent_valley_of_an_unpolarised_sky(rng):
    groups = square_array(16)
    data = noisy(correlations(groups, draw_jones((4, 16), 0.05, rng), sky_of(groups, 4, 1, 0, rng)), rng)
    model = JonesModel(Design(groups, np.ones(120, bool)), 0, Products(4))
    fit = model.fit(model.gather(data.reshape(4, 120, 4), np.full((4, 120, 4), NOISE**2)))
    assert fit.converged.all() and (fit.chi2 < model.dof + 4 * np.sqrt(model.dof)).all()


def test_an_antenna_with_crossed_feeds_is_flagged(rng):
    groups, truth = square_array(12), draw_jones((4, 12), 0.02, rng)
    truth[:, 3] = truth[:, 3, ::-1]
    data = noisy(correlations(groups, truth, sky_of(groups, 4, 4, 0.1, rng)), rng)
    assert (solve_jones(groups, data, NOISE**2).flags == (np.arange(12) == 3)).all()


def test_a_diagonal_fit_suits_only_data_without_leakage(rng):
    groups = square_array(9)
    truth = np.concatenate([draw_jones((1, 9), leakage, rng) for leakage in (0, 0.1)])
    data = noisy(correlations(groups, truth, sky_of(groups, 2, 4, 0.3, rng)), rng)
    solution = solve_jones(groups, data, NOISE**2, leakage=False, drop_outliers=False)
    assert not off_diagonal(solution.gains).any() and (solution.degeneracies == 6).all()
    assert solution.chi2_per_dof[0] < 1.5 and solution.chi2_per_dof[1] > 10


def test_bad_products_samples_and_feeds_are_flagged_and_spoil_nothing(rng):
    groups, truth = square_array(16), draw_jones((5, 16), 0.05, rng)
    truth[:, 5, 1] = 0
    data = noisy(correlations(groups, truth, sky_of(groups, 5, 4, 0.3, rng)), rng)
    data[0, 7, 0, 1], data[1], data[2] = np.nan, 0, 1e200
    solution = solve_jones(groups, data, NOISE**2)
    assert solution.flags[1:3].all() and (solution.flags[[0, 3, 4]] == (np.arange(16) == 5)).all()
    assert solution.dof[0] == solution.dof[3] - 4 and (solution.chi2_per_dof[[0, 3, 4]] < 1.3).all()
    assert (solution.gains[solution.flags] == np.eye(2)).all()


def test_impossible_requests_are_refused():
    with pytest.raises(InputError, match="1, 2, 3 or 4"):
        solve_jones(square_array(4), np.ones((6, 2, 2)), 1, stokes=5)
    with pytest.raises(InputError, match="1, 2, 3 or 4"):
        solve_stokes(square_array(4), np.ones(6), 1)
    with pytest.raises(InputError, match="up to 512"):
        solve_jones(group_baselines(np.arange(600)[:, None], [[0, 1]]), np.ones((1, 2, 2)), 1)
