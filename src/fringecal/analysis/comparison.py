"""How far a model of the instrument is from the truth, in the seven classes of Table 2 and in its leakage."""

import math
from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from fringecal.analysis.demodulation import demodulations
from fringecal.analysis.leakage import TERMS, leakage, leakage_gradients, sky_grid, terms_of
from fringecal.analysis.residuals import PARAMETERS, class_rms, difference
from fringecal.arrays import Array, Real
from fringecal.config import Config, ErrorsConfig, GridPoint
from fringecal.config.tolerances import OF_TABLE_1
from fringecal.data.interface import FringeData
from fringecal.data.stored import StoredData
from fringecal.data.weighing import with_nominal_smearing
from fringecal.errors import InputError
from fringecal.instrument.measurement import Setup
from fringecal.simulation.observing import Campaign, is_stored
from fringecal.simulation.recording import Recording
from fringecal.simulation.systematics import configured_modulation
from fringecal.solver.solution import Solution
from fringecal.solver.solve import solve, solve_data
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import fix_symmetries, in_gauge
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

QUANTITIES = (*PARAMETERS, *TERMS)


def quantities_of(config: Config) -> tuple[str, ...]:
    """`QUANTITIES`, and after them Δ_QI and Δ_UI if the plate's steps leak temperature."""
    return (*PARAMETERS, *terms_of(configured_modulation(config.observing)))


def check_comparable(config: Config, what: str) -> None:
    """Refuse the settings under which `what` could not give those. Raises InputError."""
    config.check_for(what)
    try:
        ErrorsConfig.model_validate(config.errors.model_dump())
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        raise InputError(
            f"tolerances.{OF_TABLE_1[key]} is too wide for {what} to draw instruments from; "
            f"set errors.{key} too"
        ) from None
    ways = demodulations(configured_modulation(config.observing))
    if config.leakage.demodulation not in ways:
        raise InputError(
            "leakage.demodulation is with_2theta, but the plate's steps are too few or too close together "
            "for that; it takes five, spread over at least 90°"
        )
    if config.tolerances.width("plate_step_deg") and not ways["eq35"].is_own:
        raise InputError(
            f"observing.plate_steps_deg cannot tell I, Q and U apart, so {what} cannot say what their errors "
            "do to the sky; add steps, or set tolerances.plate_step_deg to 0"
        )


def configured_sky(config: Config, setup: Setup) -> Real:
    radius, samples = math.radians(config.leakage.sky_radius_deg), config.leakage.sky_samples_per_fringe
    return sky_grid(setup.instrument, radius, samples)


def read_anchors(config: Config, unknowns: Unknowns) -> Anchors:
    """All of the planes that are read, with the conventions that these unknowns keep."""
    seen = np.zeros(unknowns.nominal["alpha"].shape, bool)
    seen[config.instrument.read_planes] = True
    return replace(Anchors.of(seen), conventions=tuple(one.convention for one in unknowns.symmetries))


def for_solver(campaign: Campaign, stored: bool, rng: np.random.Generator) -> FringeData:
    return (
        with_nominal_smearing(StoredData(campaign.observe(rng))) if stored else campaign.observe_unstored(rng)
    )


def observed_and_solved(
    config: Config,
    point: GridPoint,
    drawn: Campaign | Recording,
    rng: np.random.Generator,
    stored: bool = False,
) -> tuple[Solution, Model]:
    """The fit to a simulated observation, and the truth. stored: even if unstored fringes would be faster.

    Only the paper's fringes are spared the search for gains and faults that measured data get.
    """
    truth = drawn.true_model(config.solver)
    if isinstance(drawn, Recording) or not config.is_papers:
        return solve(drawn.observe(rng), config.solver, config.tolerances.settled("paper")), truth
    return solve_data(for_solver(drawn, stored or is_stored(config, point), rng), config.solver), truth


def errors_of(config: Config, truth: Model, fitted: Model, roughly: bool = False) -> Real:
    """The rms error of each class, then the terms of its leakage, of a fit that is in the gauge.

    The classes are compared in that gauge. The terms are not: the sky sees a stretch or a gain that no
    calibration can measure. Only the planes that are read count. roughly: see `leakage`.
    """
    given, anchors = truth.unknowns.given, read_anchors(config, truth.unknowns)
    apart = difference(fitted.parameters, in_gauge(truth, anchors).parameters)
    true, model = (
        replace(one, alpha=one.alpha * anchors.alpha)
        for one in (fix_symmetries(given.instrument, truth.parameters, anchors), fitted.parameters)
    )
    sky, way = configured_sky(config, given), config.leakage.demodulation
    terms = leakage(fitted.setup, true, model, sky, truth.setup, way, roughly)
    return np.r_[class_rms(apart, config.instrument.read_planes), terms]


def term_gradients(config: Config, model: Model) -> list[dict[str, Array]]:
    """Of the terms in `errors_of`."""
    read = model.with_values(alpha=model.value("alpha") * read_anchors(config, model.unknowns).alpha)
    return leakage_gradients(read, configured_sky(config, model.setup), config.leakage.demodulation)
