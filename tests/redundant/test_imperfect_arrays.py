"""Arrays that are redundant only in part, and data that are not what their header says."""

from dataclasses import replace

import numpy as np
import pytest

from fringecal import InputError
from fringecal.redundant import group_baselines, solve_gains, solve_jones
from fringecal.redundant.calibration import calibrate
from fringecal.redundant.verdict import judge
from fringecal.study.radio.mixed_arrays import among_scattered, hexagon, observe_sources
from fringecal.study.radio.simulation import (
    complex_noise,
    correlations,
    draw_gains,
    draw_jones,
    draw_sky,
    scalar_visibilities,
    square_array,
)


def observe(positions, rng, times=1, channels=4, noise=0.02):
    """Steady gains with cable delays."""
    frequencies = 150e6 + 1e5 * np.arange(channels)
    turns = np.exp(2j * np.pi * np.outer(frequencies, rng.uniform(-1e-7, 1e-7, len(positions))))
    gains = np.tile(draw_gains((len(positions),), rng) * turns, (times, 1, 1))
    return observe_sources(positions, gains, frequencies, noise, rng), gains


def without_autocorrelations(observation):
    return replace(observation, power={"e": np.full(observation.power["e"].shape, np.nan)})


@pytest.mark.parametrize(("antennas", "width"), [(64, 60), (200, 60)])
def test_a_hexagon_among_scattered_antennas_is_calibrated_as_if_it_stood_alone(antennas, width, rng):
    observation, truth = observe(among_scattered(hexagon(3), antennas, width, rng), rng)
    result = calibrate(observation)
    solution = result.solutions["ee"]
    assert (solution.flags == (np.arange(antennas) >= 19)).all() and (solution.degeneracies == 4).all()
    assert solution.chi2_per_dof.mean() == pytest.approx(1, abs=0.15) and not judge(result).warnings
    ratio = abs(solution.gains / truth)[..., :19]
    assert np.allclose(ratio / ratio.mean(axis=-1, keepdims=True), 1, atol=0.03)
    assert "tolerance of 0.1 m was chosen" in result.observation.notes[0]


def test_a_tolerance_that_lets_chance_matches_in_gives_a_warning(rng):
    observation = observe(among_scattered(hexagon(3), 64, 60, rng), rng, channels=1)[0]
    assert any("degeneracies" in warning for warning in judge(calibrate(observation, 0.2)).warnings)


@pytest.mark.parametrize("error", [0, 0.02, 0.1])
@pytest.mark.parametrize("positions", [hexagon(2), hexagon(4), 14.0 * np.arange(5)[:, None]])
def test_the_chosen_tolerance_holds_the_errors_of_the_array(positions, error, rng):
    built = positions + rng.normal(scale=error, size=positions.shape)
    groups, exact = group_baselines(built, wavelength=2), group_baselines(positions)
    assert len(groups.vectors) <= 1.05 * len(exact.vectors) and 0.1 <= groups.tolerance <= max(
        0.1, 10 * error
    )


def test_the_tolerance_follows_the_wavelength_and_a_given_one_is_kept():
    assert [group_baselines(hexagon(2), wavelength=w).tolerance for w in (0.2, 4, 100)] == [0.01, 0.2, 1]
    assert group_baselines(hexagon(2), tolerance=0.7, wavelength=2).tolerance == 0.7
    with pytest.raises(InputError, match="wavelength"):
        group_baselines(hexagon(2), wavelength=0)


def test_an_outrigger_on_the_lattice_is_kept_and_a_pair_off_it_is_not(rng):
    positions = among_scattered(
        np.vstack([hexagon(3), [[84, 0], [203.3, 77.7], [217.3, 77.7]]]), 40, 200, rng
    )
    groups = group_baselines(positions, wavelength=2)
    shared = np.bincount(groups.group)[groups.group] > 1
    assert np.union1d(groups.antenna_i[shared], groups.antenna_j[shared]).tolist() == list(range(20))


def test_a_thinly_filled_lattice_loses_no_group(rng):
    for _ in range(60):
        positions = rng.permutation(hexagon(3))[:10]
        assert np.array_equal(
            group_baselines(positions, wavelength=2).group, group_baselines(positions).group
        )


@pytest.mark.parametrize("jones", [False, True])
def test_groups_and_baselines_that_are_not_redundant_are_left_out(jones, rng):
    groups = square_array(25)
    if jones:
        data = correlations(
            groups, draw_jones((4, 25), 0.05, rng), draw_sky((4, len(groups.vectors), 4), rng)
        )
    else:
        data = scalar_visibilities(groups, draw_gains((4, 25), rng), draw_sky((4, len(groups.vectors)), rng))
    bad = np.isin(groups.group, [0, 9]) | (np.arange(300) == np.argmax(groups.group == 3))
    data += 0.01 * complex_noise(data.shape, rng)
    data[:, bad] += 0.1 * complex_noise(data[:, bad].shape, rng)
    solve = solve_jones if jones else solve_gains
    solution, kept = solve(groups, data, 1e-4), solve(groups, data[:1], 1e-4, drop_outliers=False)
    assert np.array_equal(solution.discordant, bad) and not solution.flags.any()
    assert solution.chi2_per_dof.mean() == pytest.approx(1, abs=0.1)
    assert not kept.discordant.any() and kept.chi2_per_dof > 5


@pytest.mark.parametrize("jump", [np.pi, 1.0])
@pytest.mark.parametrize(
    ("side", "jumping", "times"), [(3, [2, 7], 3), (3, [0, 1, 9], 2), (4, [0, 5, 6, 30], 4)]
)
def test_steady_antennas_stay_when_others_jump(side, jumping, times, jump, rng):
    positions = hexagon(side)
    gains = observe(positions, rng, times, channels=8)[1]
    gains[times // 2 :, :, jumping] *= np.exp(1j * jump)
    observation = observe_sources(positions, gains, 150e6 + 1e5 * np.arange(8), 0.01, rng)
    found = calibrate(observation).solutions["ee"].gains
    assert abs(np.angle(found / found[0] * gains[0] / gains)).max() < 0.04


@pytest.mark.parametrize(("times", "channels"), [(1, 32), (2, 16), (8, 1), (1, 1)])
def test_the_estimated_noise_is_the_true_one(times, channels, rng):
    observation = observe(hexagon(4), rng, times, channels)[0]
    observation.independent_samples["ee"][..., ::2] /= 4
    noise = np.sqrt(0.75 * observation.variance("ee")[..., ::2])
    observation.cross["ee"][..., ::2] += noise * complex_noise(noise.shape, rng)
    estimated = calibrate(without_autocorrelations(observation)).observation
    assert np.allclose(estimated.variance("ee") / observation.variance("ee"), 1, atol=0.2)
    assert times * channels > 1 or "by construction" in estimated.notes[-1]


@pytest.mark.parametrize("autocorrelations", [True, False])
@pytest.mark.parametrize("channels", [1, 2])
def test_wrong_positions_fail(channels, autocorrelations, rng):
    observation = observe(hexagon(3), rng, channels=channels, noise=0.15)[0]
    observation = observation if autocorrelations else without_autocorrelations(observation)
    assert not judge(calibrate(observation)).warnings
    assert judge(calibrate(replace(observation, positions=rng.permutation(observation.positions)))).failed


def test_a_faint_sky_is_no_junk(rng):
    verdict = judge(calibrate(observe(hexagon(5), rng, noise=1)[0]))
    assert not verdict.failed and not verdict.warnings


def test_rough_gains_and_a_high_chi2_each_give_a_warning(rng):
    positions = hexagon(3)
    observation, gains = observe(positions, rng, channels=8)
    rough = gains * np.exp(0.5j * rng.normal(size=gains.shape))
    (warning,) = judge(
        calibrate(observe_sources(positions, rough, observation.frequencies, 0.02, rng))
    ).warnings
    assert "rough in frequency" in warning
    observation.independent_samples["ee"][:] *= 22
    (warning,) = judge(calibrate(observation)).warnings
    assert "differ by far more than their noise" in warning


def test_weights_of_another_scale_make_no_junk_of_a_faint_sky(rng):
    observation = observe(hexagon(4), rng, channels=3, noise=1)[0]
    observation.independent_samples["ee"][:] *= 8
    verdict = judge(calibrate(observation))
    assert not verdict.failed and not verdict.warnings


def test_wrong_positions_fail_under_a_faint_sky(rng):
    observation = observe(hexagon(4), rng, channels=3, noise=1)[0]
    result = calibrate(replace(observation, positions=rng.permutation(observation.positions)))
    assert result.solutions["ee"].chi2_per_dof.max() < 2 and judge(result).junk


def test_a_rough_survey_of_a_regular_array_keeps_it_whole(rng):
    groups = group_baselines(hexagon(4) + rng.normal(scale=0.28, size=(37, 2)), wavelength=2)
    assert groups.tolerance == 1 and np.mean(np.bincount(groups.group)[groups.group] > 1) > 0.9


def test_errors_of_construction_are_not_trimmed_from_chi2(rng):
    observation = observe(hexagon(4) + rng.normal(scale=0.03, size=(37, 2)), rng, 2, 8, noise=0.005)[0]
    assert calibrate(observation).solutions["ee"].discordant.mean() < 0.02


def test_many_baselines_left_out_give_a_warning(rng):
    observation = observe(hexagon(4), rng, channels=4)[0]
    wrong = observation.pairs.sum(axis=1) % 7 == 0
    observation.cross["ee"][..., wrong] += 0.3 * complex_noise((wrong.sum(),), rng)
    assert any("disagree with their groups" in line for line in judge(calibrate(observation)).warnings)
