"""Advice names the real cause of a poor fit, or says that it does not know."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import twin
from cases import case
from laboratory import TABLE, config_of, observed

import fringecal
from fringecal.instrument.detection import fringes

NOISY = {"t_b": 1e-4, "n_h": 12, "n_q": 9, "n_p": 14}


@cache
def ideal(**instrument):
    observation, truth = case(
        observing={"plate_steps_deg": list(range(0, 91, 15))}, instrument=instrument, **NOISY
    )
    clean = fringes(observation.setup, truth, observation.horn_i, observation.horn_j)
    return observation, truth, clean, observation.fringe - clean


def from_powers(change):
    observation, truth, _, noise = ideal()
    states = np.array(
        [
            twin.switch_powers(observation.setup, truth, *pair)
            for pair in zip(observation.horn_i, observation.horn_j, strict=True)
        ]
    )
    return replace(observation, fringe=np.tensordot([1, -1, -1, 1], change(states), (0, 1)) + noise)


def reordered(order):
    observation = ideal()[0]
    return replace(observation, fringe=observation.fringe[..., order])


def without_face():
    observation = ideal(integrate_detector_area=True)[0]
    instrument = replace(observation.setup.instrument, detector_width=0.0)
    return replace(observation, setup=replace(observation.setup, instrument=instrument))


def without_roll():
    observation = observed(config_of(base={"n_h": 9, "n_q": 4}), 0)[0]
    return replace(observation, setup=replace(observation.setup, source_angle=None))


def wrong_step():
    observation = ideal()[0]
    modulation = replace(
        observation.setup.modulation,
        angle=observation.setup.modulation.angle + np.radians([0, 0, 1, 0, 0, 0, 0]),
    )
    return replace(observation, setup=replace(observation.setup, modulation=modulation))


def wrong_beam():
    config = fringecal.load_config(
        overrides={"instrument": {"primary_profile": TABLE}, "base": NOISY | {"n_p": 20, "t_b": 1}}
    )
    observation = observed(config, 0)[0]
    instrument = replace(observation.setup.instrument, primary_profile=None)
    return replace(observation, setup=replace(observation.setup, instrument=instrument), is_from_lab=False)


FAULTS = {
    "the beam's form": (wrong_beam, "another form"),
    "detectors reversed": (lambda: reordered(slice(None, None, -1)), "reverse order"),
    "detectors shuffled": (lambda: reordered([4, 7, 0, 8, 2, 1, 3, 5, 6]), "another order"),
    "a face": (without_face, "detector_width_m"),
    "a rolling mount": (without_roll, "mount rolls"),
    "a step's angle": (wrong_step, "hwp_angle"),
    "nonlinear detectors": (lambda: from_powers(lambda p: p * (1 - 0.2 * p / p.max())), "not known"),
    "jitter": (
        lambda: from_powers(
            lambda p: p * np.random.default_rng(0).normal(1, 3e-3, (*p.shape[:2], 1, *p.shape[3:5], 1))
        ),
        "not known",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_or_not_known_and_the_sources_power_is_not_blamed(name):
    make, words = FAULTS[name]
    solution = fringecal.solve(make())
    said = " ".join([solution.advice, *solution.notes])
    assert words in said
    assert "source's power" not in said and "--fit-source-power" not in said
    assert not solution.converged


@pytest.mark.parametrize("factor", [0.9, 1.04])
def test_a_sigma_that_is_a_little_off_still_passes(factor):
    observation, _, clean, noise = ideal()
    solution = fringecal.solve(replace(observation, fringe=clean + factor * noise))
    assert solution.converged
    assert any("times sigma" in note for note in solution.notes)


def test_noise_that_detectors_or_baselines_share_does_no_harm():
    observation, _, clean, noise = ideal()
    shared = (noise + noise[..., :1] / 2 + noise[:1] / 2)[1:, ..., 1:] / 1.5**0.5
    fringe = np.full(clean.shape, np.nan)
    fringe[1:, ..., 1:] = clean[1:, ..., 1:] + shared
    assert fringecal.solve(replace(observation, fringe=fringe)).converged
