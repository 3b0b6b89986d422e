import re

import numpy as np
import pytest
from cases import ROOT
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from fringecal import InputError, redundant
from fringecal.redundant import group_baselines, solve_gains
from fringecal.redundant.fit import descent
from fringecal.redundant.fit.scalar import ScalarModel
from fringecal.redundant.linear import normal_equations
from fringecal.redundant.linear.equations import Design
from fringecal.study.radio.simulation import (
    complex_noise,
    draw_gains,
    draw_sky,
    scalar_visibilities,
    square_array,
)

NOISE = 0.02
FREQUENCIES = 1e8 + 1e6 * np.delete(np.arange(50), [7, 8, 9, 20, 22, 24, 41])


def observe(groups, gains, rng, noise=NOISE):
    exact = scalar_visibilities(groups, gains, draw_sky((*gains.shape[:-1], len(groups.vectors)), rng))
    return exact + noise * complex_noise(exact.shape, rng)


def cable_gains(antennas, rng):
    """(2 times, channel, antenna), with delays of up to 150 ns and antennas turned by 180°."""
    delays, flips = rng.uniform(-150e-9, 150e-9, antennas), rng.choice([1, -1], antennas)
    gains = flips * draw_gains((antennas,), rng) * np.exp(2j * np.pi * FREQUENCIES[:, None] * delays)
    return np.array([gains, gains])


def of(groups, antenna):
    return (groups.antenna_i == antenna) | (groups.antenna_j == antenna)


def nonredundancy(groups, ratio):
    """How far `ratio` (..., antenna) is from degenerate: its products must agree within each group."""
    products = ratio[..., groups.antenna_i] * ratio[..., groups.antenna_j].conj()
    products = np.where(groups.reverse, products.conj(), products)
    return abs(
        products / products[..., np.unique(groups.group, return_index=True)[1][groups.group]] - 1
    ).max()


@pytest.mark.parametrize("antennas", [6, 16, 30, 121])
def test_gains_of_any_phase_are_recovered(antennas, rng):
    groups, truth = square_array(antennas), draw_gains((5, antennas), rng)
    data = observe(groups, truth, rng, noise=0)
    solution = solve_gains(groups, data, NOISE**2)
    assert solution.converged.all() and (solution.degeneracies == 4).all()
    assert nonredundancy(groups, solution.gains / truth) < 1e-8
    assert np.allclose(scalar_visibilities(groups, solution.gains, solution.visibilities), data)
    assert np.allclose(np.log(abs(solution.gains)).sum(axis=1), 0)  # Eq. 25


def test_chi2_has_its_expected_value_in_all_and_for_each_antenna(rng):
    groups = square_array(12)
    sigma = NOISE * rng.uniform(0.5, 2, len(groups.group))
    solution = solve_gains(groups, observe(groups, draw_gains((1000, 12), rng), rng, sigma), sigma**2)
    assert solution.chi2_per_dof.mean() == pytest.approx(1, abs=4 / np.sqrt(solution.dof.sum()))
    assert not solution.flags.any()
    solution = solve_gains(groups, observe(groups, draw_gains((1000, 12), rng), rng), NOISE**2)
    assert np.allclose(solution.antenna_chi2.mean(axis=0), 1, atol=0.05)


def test_the_minimum_is_scipys(rng):
    groups, truth = square_array(9), draw_gains((9,), rng)
    sigma = rng.uniform(0.05, 0.3, len(groups.group))
    sky = draw_sky((len(groups.vectors),), rng)
    data = scalar_visibilities(groups, truth, sky) + sigma * complex_noise(sigma.shape, rng)

    def residuals(x):
        return ((scalar_visibilities(groups, *np.split(x.view(complex), [9])) - data) / sigma).view(float)

    best = least_squares(residuals, np.r_[truth, sky].view(float), ftol=1e-12)
    assert solve_gains(groups, data, sigma**2).chi2 == pytest.approx(2 * best.cost, rel=1e-6)


def test_the_log_linear_solution_is_exact_and_its_degeneracies_right_under_any_flags(rng):
    needed_euclid = 0
    for _ in range(80):
        groups = square_array(int(rng.integers(9, 37)))
        design = Design(groups, rng.random(len(groups.group)) < rng.uniform(0.15, 0.6))
        if not len(design.i):
            continue
        model, n = ScalarModel(design), len(design.antennas)
        data = observe(groups, draw_gains((2, len(groups.positions)), rng), rng, noise=0)[..., None]
        samples = model.gather(data, np.ones(data.shape))
        gains = model.log_linear(samples)
        assert model.project(gains, samples)[1].max() < 1e-12
        assert model.project(gains * model.free.correction(draw_gains((2, n), rng)), samples)[1].max() < 1e-12
        eye = np.eye(n + len(design.groups))
        ranks = [
            np.linalg.matrix_rank(eye[design.i] + s * eye[design.j] + eye[n + design.group]) for s in (1, -1)
        ]
        assert model.nullities == [len(eye) - rank for rank in ranks]
        assert model.dof == len(design.i) - sum(ranks) / 2
        needed_euclid += len(model.spread.relations) > 0
    assert needed_euclid > 10


def test_a_line_has_three_degeneracies_and_two_lines_off_the_grid_have_more(rng):
    line = np.column_stack([10.0 * np.arange(6), np.zeros(6)])
    for positions, expected in ((line, 3), (np.vstack([line, 1.37 * line + [3, 50]]), 6)):
        groups = group_baselines(positions, tolerance=0.01)
        solution = solve_gains(groups, observe(groups, draw_gains((len(positions),), rng), rng), NOISE**2)
        assert solution.degeneracies == expected and solution.chi2_per_dof < 3


def test_conjugate_gradients_agree_with_the_formed_matrix_and_hand_over_to_it(rng, monkeypatch):
    design = Design(square_array(100), np.ones(4950, bool))
    equations, damping = design.normal(10 ** rng.uniform(-2, 0, (2, len(design.i)))), np.full(2, 1e-9)
    right = (equations.formed().matrices @ rng.normal(size=(2, 2, 100, 1)))[..., 0]
    direct = equations.formed().solve(right, damping)
    assert 1e-12 < abs(equations.solve(right, damping) - direct).max() < 0.02
    monkeypatch.setattr(normal_equations, "_MOST_PRODUCTS", 1)
    assert np.array_equal(equations.solve(right, damping), direct)


@pytest.mark.parametrize("antennas", [9, 49])
def test_gains_do_not_jump_between_channels_or_times_even_where_antennas_are_flagged(antennas, rng):
    groups, truth = square_array(antennas), cable_gains(antennas, rng)
    data = observe(groups, truth, rng, noise=1e-3)
    for channel in range(0, len(FREQUENCIES), 3):
        data[0, channel, of(groups, rng.integers(antennas))] = np.nan
    data[1, 5, rng.random(len(groups.group)) < 0.6] = 0
    data[1, 11] = complex_noise((len(groups.group),), rng)
    solution = solve_gains(groups, data, 1e-6, frequencies=FREQUENCIES)
    ratio = np.where(solution.flags, np.nan, solution.gains / truth)
    # What is left must be one amplitude, one phase and one delay for each antenna.
    step = (ratio[1, 23:33] * ratio[1, 22:32].conj()).mean(axis=0)
    flat = ratio * np.exp(-1j * np.angle(step) * (FREQUENCIES[:, None] - 1e8) / 1e6)
    flat[1, 11] = np.nan
    assert np.nanmax(abs(flat / np.nanmean(flat, axis=(0, 1)) - 1)) < 0.03


def test_small_errors_give_phases_with_no_mean_and_no_gradient(rng):
    groups = square_array(16)
    solution = solve_gains(groups, observe(groups, np.exp(0.2 * complex_noise((3, 16), rng)), rng), NOISE**2)
    assert np.allclose(np.angle(solution.gains) @ np.column_stack([np.ones(16), groups.positions]), 0)


@pytest.mark.parametrize("fault", [np.nan, np.inf, 0, 1e30, 1e200, 1e-200, "noise"])
def test_a_bad_sample_spoils_no_other(fault, rng):
    groups = square_array(16)
    data = observe(groups, cable_gains(16, rng)[0], rng)
    clean = solve_gains(groups, data, NOISE**2, frequencies=FREQUENCIES)
    data[3] = NOISE * complex_noise(data[3].shape, rng) if fault == "noise" else fault
    data[20, 5] = 0 if fault == "noise" else fault
    solution = solve_gains(groups, data, NOISE**2, frequencies=FREQUENCIES)
    others = ~np.isin(np.arange(len(data)), [3, 20])
    assert np.allclose(solution.gains[others], clean.gains[others], atol=1e-5)
    assert np.isfinite(solution.gains).all() and not solution.flags[others].any()
    if fault in (np.nan, np.inf, 0, 1e200):
        assert solution.flags[3].all() and np.isnan(solution.chi2[3])
    if fault in (np.nan, np.inf, 0):
        assert solution.dof[20] == clean.dof[20] - 1 and solution.chi2_per_dof[20] < 1.5


def test_pure_noise_is_flagged_but_not_a_sky_that_is_as_faint_as_the_stated_noise(rng):
    groups = square_array(9)
    assert solve_gains(groups, complex_noise((30, 36), rng), 1.0).flags.all()
    assert not solve_gains(groups, observe(groups, draw_gains((30, 9), rng), rng), 1.0).flags.any()


def test_gains_that_run_away_are_flagged_whatever_the_stated_noise(rng):
    solution = solve_gains(square_array(9), 100 * complex_noise((30, 36), rng), 1.0, drop_outliers=False)
    assert solution.flags.mean() > 0.3 and abs(np.log(abs(solution.gains))).max() < 3


@pytest.mark.parametrize("spike", [1, 1e4])
def test_a_sample_with_a_spike_is_flagged_and_a_bright_one_is_not(spike, rng):
    groups = square_array(12)
    data = observe(groups, draw_gains((10, 12), rng), rng)
    data[2, 0] += spike
    data[6] *= 30
    solution = solve_gains(groups, data, NOISE**2)
    assert ((np.arange(10) == 2) == solution.flags.T).all() and solution.chi2_per_dof[6] > 300


@pytest.mark.parametrize(("antennas", "bad"), [(12, [4]), (12, [0, 7]), (49, [0, 3, 20, 21, 24, 40])])
@pytest.mark.parametrize("loudness", [2 * NOISE, 100])
def test_antennas_that_give_more_than_their_noise_but_no_sky_are_found(antennas, bad, loudness, rng):
    groups = square_array(antennas)
    data = observe(groups, draw_gains((8, antennas), rng), rng)
    own = np.any([of(groups, antenna) for antenna in bad], axis=0)
    data[:, own] = loudness * complex_noise(data[:, own].shape, rng)
    solution = solve_gains(groups, data, NOISE**2)
    assert np.flatnonzero(solution.outliers).tolist() == bad and (solution.flags == solution.outliers).all()
    assert solution.chi2_per_dof.mean() == pytest.approx(1, abs=4 / np.sqrt(solution.dof.sum()))


def test_an_antenna_that_sees_a_slightly_different_sky_is_found_by_its_chi2(rng):
    groups = square_array(16)
    data, own = observe(groups, draw_gains((8, 16), rng), rng), of(groups, 6)
    data[:, own] *= 1 + 0.2 * complex_noise(data[:, own].shape, rng)
    assert np.flatnonzero(solve_gains(groups, data, NOISE**2).outliers).tolist() == [6]


def test_masked_values_count_as_flagged(rng):
    groups = square_array(9)
    data = np.ma.array(observe(groups, draw_gains((9,), rng), rng), mask=of(groups, 0))
    assert solve_gains(groups, data, NOISE**2).flags.tolist() == [True] + 8 * [False]


@pytest.mark.parametrize("antennas", [12, 36])
@pytest.mark.parametrize("fault", ["dead", "scrambled", "alone"])
def test_a_bad_antenna_is_flagged_and_the_rest_are_as_if_it_were_not_there(fault, antennas, rng):
    positions, bad = square_array(antennas).positions, 4
    if fault == "alone":
        positions[bad] += [303.3, 101.7, 0]
    groups = group_baselines(positions)
    data, own = observe(groups, cable_gains(antennas, rng)[0], rng), of(groups, bad)
    if fault != "alone":
        data[:, own] = (NOISE if fault == "dead" else 1) * complex_noise(data[:, own].shape, rng)
    solution, expected = (solve_gains(groups, d, NOISE**2) for d in (data, np.where(own, np.nan, data)))
    assert (solution.flags == (np.arange(antennas) == bad)).all()
    assert np.allclose(solution.gains, expected.gains) and 0.9 < solution.chi2_per_dof.mean() < 1.1
    assert (solution.dead[:, bad].all(), solution.outliers[bad]) == (fault == "dead", fault == "scrambled")
    if fault == "scrambled":
        kept = solve_gains(groups, data[:4], NOISE**2, drop_outliers=False)
        assert not kept.outliers.any() and np.nanmedian(kept.chi2_per_dof) > 10


def test_an_antenna_that_dies_for_a_while_is_flagged_for_that_while(rng):
    groups = square_array(16)
    gains = draw_gains((10, 16), rng)
    gains[2:4, 7] = 0
    assert np.array_equal(solve_gains(groups, observe(groups, gains, rng), NOISE**2).flags, gains == 0)


def test_units_and_threads_change_nothing(rng):
    groups = square_array(36)
    data = observe(groups, cable_gains(36, rng)[0], rng)
    data[::4, 3] = 0
    expected = solve_gains(groups, data, NOISE**2)
    with threadpool_limits(2):
        assert np.allclose(solve_gains(groups, data, NOISE**2).gains, expected.gains)
    for scale, variance in ((1e-20, 1e-40 * NOISE**2), (1e9, 1), (1e-6, 1)):
        assert np.allclose(solve_gains(groups, scale * data, variance).gains, expected.gains, atol=1e-4)


def test_faint_data_reach_the_minimum_nearest_the_truth(rng):
    groups, truth = square_array(36), draw_gains((40, 36), rng)
    data = observe(groups, truth, rng, noise=0.7)
    model = ScalarModel(Design(groups, np.ones(630, bool)))
    best = descent.minimise(model, truth, model.gather(data[..., None], np.full((40, 630, 1), 0.49)))
    assert np.mean(solve_gains(groups, data, 0.49).chi2 < best.chi2 + 0.1) >= 0.95


@pytest.mark.parametrize(
    ("shape", "variance", "options", "message"),
    [
        ((3, 35), 1, {}, r"ends in \(36,\)"),
        ((0, 36), 1, {}, "shape"),
        ((3, 36), np.ones(3), {}, "variance has shape"),
        ((3, 36), 1j, {}, "real numbers"),
        ((3, 36), 1, {"frequencies": [1, 2]}, "3 finite numbers"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(shape, variance, options, message):
    with pytest.raises(InputError, match=message):
        solve_gains(square_array(9), np.ones(shape), variance, **options)


def test_the_manual_lists_the_public_names_and_its_example_runs():
    page, names = (ROOT / "docs" / "redundant.md").read_text(encoding="utf-8"), {}
    assert all(f"| `{name}(" in page for name in redundant.__all__)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["solution"].chi2_per_dof.mean() == pytest.approx(1, abs=0.06)
