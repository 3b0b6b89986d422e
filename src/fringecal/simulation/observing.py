"""A simulated self-calibration campaign."""

import numpy as np

from fringecal.arrays import Mask
from fringecal.config import GridPoint, Physics
from fringecal.instrument.counts import baseline_count, data_count
from fringecal.instrument.measurement import Parameters, Setup, factorise, fringes
from fringecal.instrument.observation import Observation
from fringecal.kernels.interface import Weights, on_pairs
from fringecal.simulation.noise import channel_sigma
from fringecal.simulation.projected_noise import draw_projected_noise
from fringecal.simulation.systematics import configured_modulation, draw_setup, draw_truth
from fringecal.simulation.unstored import UnstoredData

_STORE_UP_TO = 500_000  # fringes; beyond this an unstored observation is the faster
_FIRST_ORDER_SIGMA = 0.03  # unstored noise acts to first order, and the pointing scan does not see it


def is_stored(physics: Physics, point: GridPoint) -> bool:
    """Whether a study's observations at this point should hold every fringe."""
    sigma = channel_sigma(physics.observing, configured_modulation(physics.observing), point.n_h, point.t_b)
    return bool(data_count(point.n_h, point.n_q, point.n_p) <= _STORE_UP_TO or sigma[0] > _FIRST_ORDER_SIGMA)


def draw_schedule(point: GridPoint, rng: np.random.Generator) -> Mask:
    """Which baselines are measured, drawn anew at each pointing: (baseline, pointing)."""
    chosen = np.arange(baseline_count(point.n_h)) < baseline_count(point.n_h, point.baseline_fraction)
    schedule = np.broadcast_to(chosen, (point.n_p, len(chosen)))
    return (schedule if chosen.all() else rng.permuted(schedule, axis=1)).T


def observe(
    physics: Physics, point: GridPoint, setup: Setup, truth: Parameters, rng: np.random.Generator
) -> Observation:
    """Noisy fringes of the instrument `truth`."""
    horn_i, horn_j = np.triu_indices(point.n_h, 1)
    baselines, pointings = np.nonzero(~draw_schedule(point, rng))
    sigma = channel_sigma(physics.observing, setup.modulation, point.n_h, point.t_b)
    fringe = fringes(setup, truth, horn_i, horn_j)
    fringe += sigma[:, None] * rng.standard_normal(fringe.shape)
    fringe[baselines, :, pointings] = np.nan
    return Observation(setup, horn_i, horn_j, fringe, sigma)


def observe_unstored(
    physics: Physics, point: GridPoint, setup: Setup, truth: Parameters, rng: np.random.Generator
) -> UnstoredData:
    """The same observation, in memory that does not grow with the number of data."""
    measured = on_pairs(point.n_h, *np.triu_indices(point.n_h, 1), draw_schedule(point, rng))
    weights = Weights(
        measured, channel_sigma(physics.observing, setup.modulation, point.n_h, point.t_b) ** -2
    )
    signal = factorise(setup, truth)
    return UnstoredData(setup, weights, signal, draw_projected_noise(signal, weights, rng))


def simulate(physics: Physics, point: GridPoint, rng: np.random.Generator) -> tuple[Observation, Parameters]:
    """Draw an instrument with the errors of Table 1 and observe with it. Returns the data and the truth."""
    setup = draw_setup(physics, point, rng)
    truth = draw_truth(setup, physics.errors, rng)
    return observe(physics, point, setup, truth, rng), truth
