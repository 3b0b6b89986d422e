"""A simulated self-calibration campaign."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fringecal.arrays import Index, Mask, Real, blocks
from fringecal.config import GridPoint, Physics, SolverConfig
from fringecal.instrument.counts import baseline_count, data_count
from fringecal.instrument.measurement import Parameters, Setup, factorise, fringes
from fringecal.instrument.observation import Observation
from fringecal.instrument.schedule import Schedule
from fringecal.kernels.weights import Weights, on_pairs
from fringecal.simulation.noise import channel_sigma
from fringecal.simulation.projected_noise import draw_projected_noise
from fringecal.simulation.systematics import configured_modulation, draw_hidden, draw_setup, draw_truth
from fringecal.simulation.unstored import UnstoredData
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.kind import Values
from fringecal.unknowns.model import Model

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


@dataclass(frozen=True)
class Campaign:
    """All but the noise of a simulated observation. The fit is told `setup`.

    hidden: the true values of other kinds of unknown than those of `truth`, where they are not nominal.
    schedule: (baseline, pointing), over all pairs i < j. sigma: (channel,).
    """

    setup: Setup
    hidden: Values
    truth: Parameters
    schedule: Mask
    sigma: Real

    @cached_property
    def pairs(self) -> tuple[Index, Index]:
        i, j = np.triu_indices(len(self.truth.horn_position), 1)
        return i, j

    def true_model(self, options: SolverConfig | None = None) -> Model:
        """The truth, among the unknowns of a fit with these options."""
        return Model(configured_unknowns(self.setup, options), {**vars(self.truth), **self.hidden})

    @cached_property
    def true_setup(self) -> Setup:
        return self.true_model().setup if self.hidden else self.setup

    def blank(self) -> Observation:
        """The observation, with fringes of NaN that take no memory."""
        shape = (len(self.schedule), 2, self.schedule.shape[1], len(self.sigma), self.truth.alpha.shape[-1])
        return Observation(self.setup, *self.pairs, np.broadcast_to(np.nan, shape), self.sigma)

    def fringes(self, rng: np.random.Generator) -> Iterator[Real]:
        """A few baselines at a time."""
        for rows in blocks(len(self.schedule), math.prod(self.blank().fringe.shape[1:]), budget=2**22):
            fringe = fringes(self.true_setup, self.truth, *(horns[rows] for horns in self.pairs))
            fringe += self.sigma[:, None] * rng.standard_normal(fringe.shape)
            baselines, pointings = np.nonzero(~self.schedule[rows])
            fringe[baselines, :, pointings] = np.nan
            yield fringe

    def observe(self, rng: np.random.Generator) -> Observation:
        return replace(self.blank(), fringe=np.concatenate(list(self.fringes(rng))))

    def observe_unstored(self, rng: np.random.Generator) -> UnstoredData:
        """The same observation, in memory that does not grow with the number of data."""
        weights = Weights(on_pairs(len(self.truth.horn_position), *self.pairs, self.schedule), self.sigma**-2)
        signal = factorise(self.true_setup, self.truth)
        return UnstoredData(self.setup, weights, signal, draw_projected_noise(signal, weights, rng))


def campaign_of(
    physics: Physics, point: GridPoint, setup: Setup, truth: Parameters, rng: np.random.Generator
) -> Campaign:
    sigma = channel_sigma(physics.observing, setup.modulation, point.n_h, point.t_b)
    return Campaign(setup, draw_hidden(setup, physics.errors, rng), truth, draw_schedule(point, rng), sigma)


def draw_campaign(physics: Physics, point: GridPoint, rng: np.random.Generator) -> Campaign:
    setup = draw_setup(physics, point, rng)
    return campaign_of(physics, point, setup, draw_truth(setup, physics.errors, rng), rng)


def scheduled_campaign(
    physics: Physics, point: GridPoint, schedule: Schedule, rng: np.random.Generator
) -> Campaign:
    """A drawn instrument with the horns and detectors of `point`, which follows a schedule."""
    observing = physics.observing.model_copy(update={"scheme": schedule.scheme})
    setup = draw_setup(physics.model_copy(update={"observing": observing}), point, rng)
    setup = replace(setup, pointing_direction=schedule.pointing_direction)
    truth = draw_truth(setup, physics.errors, rng)
    sigma = channel_sigma(observing, setup.modulation, point.n_h, schedule.t_b)
    return Campaign(setup, draw_hidden(setup, physics.errors, rng), truth, schedule.measured, sigma)


def simulate(physics: Physics, point: GridPoint, rng: np.random.Generator) -> tuple[Observation, Parameters]:
    """Draw an instrument with the errors of Table 1 and observe with it. Returns the data and the truth."""
    campaign = draw_campaign(physics, point, rng)
    return campaign.observe(rng), campaign.truth
