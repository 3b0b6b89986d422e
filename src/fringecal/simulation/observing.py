"""A simulated self-calibration campaign."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fringecal.arrays import Mask, Real, blocks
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


class Campaign:
    """The baselines and the noise of an observation, whose fringes are drawn a few baselines at a time."""

    def __init__(self, setup: Setup, truth: Parameters, schedule: Mask, sigma: Real) -> None:
        """schedule: (baseline, pointing), over all pairs i < j. sigma: (channel,)."""
        self.setup, self.truth, self.schedule, self.sigma = setup, truth, schedule, sigma
        self.horn_i, self.horn_j = np.triu_indices(len(truth.horn_position), 1)

    def blank(self) -> Observation:
        """The observation, with fringes of NaN that take no memory."""
        shape = (len(self.horn_i), 2, self.schedule.shape[1], len(self.sigma), self.truth.alpha.shape[-1])
        return Observation(self.setup, self.horn_i, self.horn_j, np.broadcast_to(np.nan, shape), self.sigma)

    def observe(self, rng: np.random.Generator) -> Observation:
        return replace(self.blank(), fringe=np.concatenate(list(self.fringes(rng))))

    def fringes(self, rng: np.random.Generator) -> Iterator[Real]:
        each = 2 * self.schedule.shape[1] * len(self.sigma) * self.truth.alpha.shape[-1]
        for rows in blocks(len(self.schedule), each, budget=2**22):
            fringe = fringes(self.setup, self.truth, self.horn_i[rows], self.horn_j[rows])
            fringe += self.sigma[:, None] * rng.standard_normal(fringe.shape)
            baselines, pointings = np.nonzero(~self.schedule[rows])
            fringe[baselines, :, pointings] = np.nan
            yield fringe


def observe(
    physics: Physics, point: GridPoint, setup: Setup, truth: Parameters, rng: np.random.Generator
) -> Observation:
    """Noisy fringes of the instrument `truth`."""
    sigma = channel_sigma(physics.observing, setup.modulation, point.n_h, point.t_b)
    return Campaign(setup, truth, draw_schedule(point, rng), sigma).observe(rng)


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


def draw_campaign(physics: Physics, point: GridPoint, rng: np.random.Generator) -> Campaign:
    setup = draw_setup(physics, point, rng)
    truth = draw_truth(setup, physics.errors, rng)
    sigma = channel_sigma(physics.observing, setup.modulation, point.n_h, point.t_b)
    return Campaign(setup, truth, draw_schedule(point, rng), sigma)


def simulate(physics: Physics, point: GridPoint, rng: np.random.Generator) -> tuple[Observation, Parameters]:
    """Draw an instrument with the errors of Table 1 and observe with it. Returns the data and the truth."""
    campaign = draw_campaign(physics, point, rng)
    return campaign.observe(rng), campaign.truth
