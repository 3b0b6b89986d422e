"""A simulated self-calibration campaign."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fringecal.arrays import Index, Mask, Real, blocks
from fringecal.config import GridPoint, ObservingConfig, Physics, SolverConfig
from fringecal.config.tolerances import TolerancesConfig
from fringecal.instrument.counts import baseline_count, data_count
from fringecal.instrument.detection import Detection, mean_square_envelope
from fringecal.instrument.measurement import Parameters, Setup, factorise
from fringecal.instrument.observation import PLANES, Observation
from fringecal.instrument.readings import Patterns, Readings
from fringecal.instrument.schedule import Schedule
from fringecal.kernels.weights import Weights, on_pairs
from fringecal.simulation.noise import channel_sigma, reading_share
from fringecal.simulation.patterns import configured_patterns
from fringecal.simulation.projected_noise import draw_projected_noise
from fringecal.simulation.recording import Recording
from fringecal.simulation.systematics import (
    configured_modulation,
    draw_hidden,
    draw_setup,
    draw_tolerated,
    draw_truth,
    pointed,
)
from fringecal.simulation.unstored import UnstoredData
from fringecal.unknowns.catalogue import configured_unknowns, source_jitter
from fringecal.unknowns.kind import OfReadings, Values
from fringecal.unknowns.model import Model

_STORE_UP_TO = 500_000  # fringes; beyond this an unstored observation is the faster
_FIRST_ORDER_SIGMA = 0.03  # unstored noise acts to first order, and the pointing scan does not see it


def is_stored(physics: Physics, point: GridPoint) -> bool:
    """Whether a study's observations at this point should hold every fringe."""
    if not physics.is_papers:
        return True
    sigma = channel_sigma(physics.observing, configured_modulation(physics.observing), point.n_h, point.t_b)
    return bool(data_count(point.n_h, point.n_q, point.n_p) <= _STORE_UP_TO or sigma[0] > _FIRST_ORDER_SIGMA)


def draw_schedule(point: GridPoint, rng: np.random.Generator) -> Mask:
    """Which baselines are measured, drawn anew at each pointing: (baseline, pointing)."""
    chosen = np.arange(baseline_count(point.n_h)) < baseline_count(point.n_h, point.baseline_fraction)
    schedule = np.broadcast_to(chosen, (point.n_p, len(chosen)))
    return (schedule if chosen.all() else rng.permuted(schedule, axis=1)).T


def scheduled_weights(setup: Setup, schedule: Mask, sigma: Real) -> Weights:
    """Of data that are not stored. A face or a band acts on them as its mean weight over the detectors."""
    n_h = len(setup.instrument.horn_position)
    i, j = np.triu_indices(n_h, 1)
    measured = schedule * mean_square_envelope(setup, i, j) if setup.instrument.is_smeared else schedule
    return Weights(on_pairs(n_h, i, j, measured), sigma**-2)


@dataclass(frozen=True)
class Campaign:
    """All but the noise of a simulated observation. The fit is told `setup`.

    hidden: the true values of other kinds of unknown than those of `truth`, where they are not nominal.
    schedule: (baseline, pointing), over all pairs i < j. sigma: (channel,). planes: those that are read.
    """

    setup: Setup
    hidden: Values
    truth: Parameters
    schedule: Mask
    sigma: Real
    planes: str = "both"
    tolerances: TolerancesConfig = field(default_factory=TolerancesConfig)

    @cached_property
    def pairs(self) -> tuple[Index, Index]:
        i, j = np.triu_indices(len(self.truth.horn_position), 1)
        return i, j

    def true_model(self, options: SolverConfig | None = None) -> Model:
        """The truth, among the unknowns of a fit with these options."""
        return Model(
            configured_unknowns(self.setup, options, self.tolerances), {**vars(self.truth), **self.hidden}
        )

    @cached_property
    def as_built(self) -> tuple[Setup, Parameters]:
        """What the measurement equation is given."""
        model = self.true_model()
        return model.setup, model.parameters

    @property
    def true_setup(self) -> Setup:
        return self.as_built[0]

    def blank(self) -> Observation:
        """The observation, with fringes of NaN that take no memory."""
        shape = (len(self.schedule), 2, self.schedule.shape[1], len(self.sigma), self.truth.alpha.shape[-1])
        return Observation(
            self.setup,
            *self.pairs,
            np.broadcast_to(np.nan, shape),
            self.sigma,
            is_from_lab=self.tolerances.preset == "lab" or self.setup.has_lab_optics,
        )

    def fringes(self, rng: np.random.Generator) -> Iterator[Real]:
        """A few baselines at a time."""
        detection = Detection(*self.as_built)
        for rows in blocks(len(self.schedule), math.prod(self.blank().fringe.shape[1:]), budget=2**22):
            fringe = detection.fringes(*(horns[rows] for horns in self.pairs)).swapaxes(0, 1)
            fringe += self.sigma[:, None] * rng.standard_normal(fringe.shape)
            baselines, pointings = np.nonzero(~self.schedule[rows])
            fringe[baselines, :, pointings] = np.nan
            fringe[:, [self.planes not in ("both", plane) for plane in PLANES]] = np.nan
            yield fringe

    def observe(self, rng: np.random.Generator) -> Observation:
        return replace(self.blank(), fringe=np.concatenate(list(self.fringes(rng))))

    def observe_unstored(self, rng: np.random.Generator) -> UnstoredData:
        """The same observation, in memory that does not grow with the number of data."""
        weights = scheduled_weights(self.setup, self.schedule, self.sigma)
        signal = factorise(*self.as_built)
        return UnstoredData(self.setup, weights, signal, draw_projected_noise(signal, weights, rng))


def _hidden(physics: Physics, setup: Setup, rng: np.random.Generator) -> Values:
    unknowns = configured_unknowns(setup, tolerances=physics.tolerances)
    return draw_tolerated(unknowns, draw_hidden(setup, physics.errors, rng), rng)


def campaign_of(
    physics: Physics, point: GridPoint, setup: Setup, truth: Parameters, rng: np.random.Generator
) -> Campaign:
    sigma = channel_sigma(physics.observing, setup.modulation, point.n_h, point.t_b)
    hidden, planes = _hidden(physics, setup, rng), physics.instrument.planes
    return Campaign(setup, hidden, truth, draw_schedule(point, rng), sigma, planes, physics.tolerances)


def draw_campaign(physics: Physics, point: GridPoint, rng: np.random.Generator) -> Campaign:
    setup = draw_setup(physics, point, rng)
    return campaign_of(physics, point, setup, draw_truth(setup, physics.errors, rng), rng)


def scheduled_observing(observing: ObservingConfig, schedule: Schedule) -> ObservingConfig:
    angles = schedule.source_angles_deg or observing.source_angles_deg
    return observing.model_copy(update={"scheme": schedule.scheme, "source_angles_deg": angles})


def scheduled_campaign(
    physics: Physics, point: GridPoint, schedule: Schedule, rng: np.random.Generator
) -> Campaign | Recording:
    """A drawn instrument with the horns and detectors of `point`, which follows a schedule."""
    observing = scheduled_observing(physics.observing, schedule)
    physics = physics.model_copy(update={"observing": observing})
    setup = pointed(draw_setup(physics, point, rng), schedule.pointing_direction, observing)
    truth, hidden = draw_truth(setup, physics.errors, rng), _hidden(physics, setup, rng)
    if isinstance(schedule.measured, Patterns):
        values = _with_switches(physics, setup, {**vars(truth), **hidden}, rng)
        t_b = schedule.t_b / reading_share(setup.modulation, observing)
        return _recording(physics, setup, values, schedule.measured, t_b, rng)
    sigma = channel_sigma(observing, setup.modulation, point.n_h, schedule.t_b)
    planes = physics.instrument.planes
    return Campaign(setup, hidden, truth, schedule.measured, sigma, planes, physics.tolerances)


def _with_switches(physics: Physics, setup: Setup, values: Values, rng: np.random.Generator) -> Values:
    """The true values, with those that only readings show."""
    unknowns = configured_unknowns(setup, tolerances=physics.tolerances, of_readings=True)
    return draw_tolerated(unknowns, values, rng, among=OfReadings)


def _recording(
    physics: Physics, setup: Setup, values: Values, patterns: Patterns, t_b: float, rng: np.random.Generator
) -> Recording:
    source = rng.normal(1, source_jitter(physics.tolerances), len(patterns)).clip(0)
    return Recording(physics, setup, values, patterns, source, t_b, physics.instrument.planes)


def draw_recording(physics: Physics, point: GridPoint, rng: np.random.Generator) -> Recording:
    """Readings of the instrument that `draw_campaign` makes of the same random numbers."""
    campaign = draw_campaign(physics, point, rng)
    values = _with_switches(physics, campaign.setup, campaign.true_model().values, rng)
    patterns = configured_patterns(physics.observing, point, len(campaign.sigma), rng)
    return _recording(physics, campaign.setup, values, patterns, point.t_b, rng)


def draw_observing(physics: Physics, point: GridPoint, rng: np.random.Generator) -> Campaign | Recording:
    """Whichever `observing.data` asks for."""
    return (draw_campaign if physics.observing.data == "fringes" else draw_recording)(physics, point, rng)


def simulate(
    physics: Physics, point: GridPoint, rng: np.random.Generator
) -> tuple[Observation | Readings, Parameters]:
    """Draw an instrument from Table 1 or the tolerances, and observe. Returns the data and the truth."""
    drawn = draw_observing(physics, point, rng)
    return drawn.observe(rng), drawn.true_model().parameters
