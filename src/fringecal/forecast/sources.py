"""What is not known of an instrument before a campaign, by the key of the config that says so."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Real
from fringecal.config import Config
from fringecal.config.tolerances import OF_TABLE_1
from fringecal.instrument.measurement import Setup
from fringecal.simulation.systematics import HIDDEN
from fringecal.unknowns.catalogue import TOLERANCES, configured_unknowns, in_si
from fringecal.unknowns.layout import Unknowns

JITTER, ALLOWED_ANGLE = "tolerances.source_jitter", "leakage.source_angle_deg"
UNKNOWN = {f"errors.{key}" for key in HIDDEN}  # what the fit is not told of
_VAGUE = 1e30  # a prior that adds nothing, but under which no direction is left to a convention
_PLATE_ENTRIES = {"h": np.eye(2), "xi": 1 - np.eye(2)}


class Source(NamedTuple):
    """key: of the config. name: of a kind. width: the rms of its true numbers about nominal, in SI."""

    key: str
    name: str
    width: Real | float


def level_of(config: Config, key: str) -> float:
    """The value of a source's key, in its own unit."""
    section, _, name = key.partition(".")
    return (
        config.tolerances.width(name) if section == "tolerances" else getattr(getattr(config, section), name)
    )


def sources_of(config: Config, fit: Unknowns) -> Iterator[Source]:
    """As a simulation draws them. fit: the unknowns of the config's fit."""
    drawn = configured_unknowns(
        fit.given, tolerances=config.tolerances, of_readings="switch_leak" in fit.by_name
    )
    for key, (name, _) in TOLERANCES.items():
        if key not in OF_TABLE_1.values() and drawn.is_fitted(name) and not drawn.is_free(name):
            yield Source(f"tolerances.{key}", name, drawn.priors[name])
    for error, key in OF_TABLE_1.items():
        if level := getattr(config.errors, error):
            own = f"tolerances.{key}" if level == config.tolerances.width(key) else f"errors.{error}"
            yield Source(own, TOLERANCES[key][0], level * in_si(key) * _PLATE_ENTRIES.get(error, 1.0))
    for key, (name, _) in HIDDEN.items():
        if level := getattr(config.errors, key):
            yield Source(f"errors.{key}", name, level * in_si(key))
    if level := allowed_angle_deg(config):
        yield Source(ALLOWED_ANGLE, "source_angle_error", math.radians(level))


def allowed_angle_deg(config: Config) -> float:
    """The error of the source's angle that a forecast allows for although no simulation would draw it."""
    is_drawn = config.errors.source_angle_deg or 0 < config.tolerances.width("source_angle_deg") < math.inf
    return 0.0 if is_drawn else config.leakage.source_angle_deg


def uncertain_unknowns(config: Config, given: Setup, of_readings: bool) -> Unknowns:
    """All that is fitted or may be wrong, with priors that add nothing to the data's Fisher matrix."""
    fit = configured_unknowns(given, config.solver, config.tolerances, of_readings)
    names = {kind.name for kind in fit.fitted} | {source.name for source in sources_of(config, fit)}
    return fit.with_priors(**dict.fromkeys(names, _VAGUE))
