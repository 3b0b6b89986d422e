"""The same measures from simulations: of the nominal instrument, and of a fit to a schedule's data."""

from typing import NamedTuple

import numpy as np

from fringecal.analysis.beam import Calibration
from fringecal.analysis.beam_error import beam_error
from fringecal.analysis.comparison import errors_of, observed_and_solved, read_anchors
from fringecal.analysis.residuals import class_rms, difference
from fringecal.analysis.stand_ins import StandIns, representatives, stand_in_count
from fringecal.arrays import Real
from fringecal.config import Config
from fringecal.instrument.schedule import Schedule
from fringecal.simulation.observing import scheduled_campaign
from fringecal.simulation.systematics import design_setup
from fringecal.solver.solution import Solution
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.gauge import in_gauge
from fringecal.unknowns.model import Model

_DRAWS = 30


def with_detectors(config: Config, count: int) -> Config:
    """The same instrument with at most so many of its detectors, each with its own noise."""
    if count >= config.base.n_q:
        return config
    instrument = design_setup(config, config.base).instrument
    positions = tuple(map(tuple, instrument.detector_position[representatives(instrument, count)].tolist()))
    return config.changed(instrument={"detector_positions_m": positions}, base={"n_q": count})


def _beam_error(config: Config, truth: Model, model: Model) -> float:
    some = representatives(truth.unknowns.given.instrument, stand_in_count(config.base.n_q))
    return beam_error(truth.of_detectors(some), model.of_detectors(some), config.instrument.read_planes)


def uncalibrated(config: Config, truth: Model) -> Real:
    """Over `measures_of` the config. For the beam, the nominal instrument has each detector's true gain.

    The classes take every detector, as g is what they share. For the terms, a few pool their errors.
    """
    given, planes = truth.unknowns.given, config.instrument.read_planes
    unknowns = configured_unknowns(given, tolerances=config.tolerances)
    truth, design, anchors = (
        Model(unknowns, truth.values),
        Model(unknowns, {}),
        read_anchors(config, unknowns),
    )
    classes = class_rms(difference(design.parameters, in_gauge(truth, anchors).parameters), planes)
    few = StandIns(given.instrument.detector_position, design.value("alpha"), stand_in_count(config.base.n_q))
    true, ideal = (
        one.of_detectors(few.chosen).with_values(alpha=few.pooled(one.value("alpha")))
        for one in (truth, design)
    )
    nominal = Calibration(truth, anchors.alpha, None).nominal()
    terms = errors_of(config, true, ideal)[len(classes) :]
    return np.r_[classes, terms, _beam_error(config, truth, nominal)]


class Before(NamedTuple):
    """The rms errors without a calibration. at_most: three standard errors higher."""

    rms: Real
    at_most: Real


def before_calibration(config: Config, schedule: Schedule) -> Before:
    """Over 30 drawn instruments, so a measure that rests on one number is uncertain by 13%.

    Schedules with as many pointings get the same instruments.
    """
    rngs = (np.random.default_rng([config.seed, 5, number]) for number in range(_DRAWS))
    truths = (scheduled_campaign(config, config.base, schedule, rng).true_model() for rng in rngs)
    squares = np.array([uncalibrated(config, truth) ** 2 for truth in truths])
    mean, error = squares.mean(axis=0), squares.std(axis=0, ddof=1) / _DRAWS**0.5
    return Before(np.sqrt(mean), np.sqrt(mean + 3 * error))


def simulated_solve(
    config: Config, schedule: Schedule, rng: np.random.Generator
) -> tuple[Solution, Real, Real]:
    """The fit, and the errors before and after it."""
    point = config.base.model_copy(update={"n_p": len(schedule.pointing_direction), "t_b": schedule.t_b})
    solution, truth = observed_and_solved(
        config, point, scheduled_campaign(config, point, schedule, rng), rng
    )
    after = np.r_[errors_of(config, truth, solution.model), _beam_error(config, truth, solution.model)]
    return solution, uncalibrated(config, truth), after
