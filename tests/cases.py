"""Simulated problems that several tests share."""

from pathlib import Path

import numpy as np

from fringecal.config import GridPoint, Physics
from fringecal.simulation.observing import campaign_of, simulate

ROOT = Path(__file__).parents[1]

# Errors far above Table 1's, so that no term of a derivative is too small to be noticed.
ROUGH = {"g": 0.05, "e": 0.05, "h": 0.05, "xi": 0.05, "primary_beam": 0.05, "detector_gain": 0.1}


def case(seed=0, *, errors=None, observing=None, instrument=None, **point):
    """An observation and its truth."""
    physics = Physics(errors=errors or {}, observing=observing or {}, instrument=instrument or {})
    return simulate(physics, GridPoint(**point), np.random.default_rng(seed))


def small_case(seed=0, **changes):
    return case(seed, **{"errors": ROUGH, "n_h": 6, "n_q": 3, "n_p": 7, "baseline_fraction": 0.8} | changes)


def observe(physics, point, setup, truth, rng):
    """Noisy fringes of the instrument `truth`."""
    return campaign_of(physics, point, setup, truth, rng).observe(rng)


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)
