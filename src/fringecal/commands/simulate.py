"""Simulate one observation, of fringes or readings, at the config's base point or along a plan."""

import argparse
import math
from typing import TYPE_CHECKING, NamedTuple

from fringecal.errors import InputError, one_line

if TYPE_CHECKING:
    from collections.abc import Iterator

    from numpy.random import Generator

    from fringecal.arrays import Real
    from fringecal.config import Config
    from fringecal.instrument.observation import Observation
    from fringecal.instrument.readings import Readings
    from fringecal.simulation.observing import Campaign
    from fringecal.simulation.recording import Recording
    from fringecal.unknowns.model import Model

_MOST_TRUE_FRINGES = 10_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="F", help="what differs from the defaults")
    parser.add_argument("--out", required=True, metavar="OBS.nc")
    parser.add_argument("--truth", metavar="TRUTH.nc", help="also write the true parameters")
    parser.add_argument("--plan", metavar="PLAN.csv", help="follow a schedule from `fringecal plan`")
    parser.add_argument("--seed", help="in place of the config's")
    parser.add_argument("--plane", type=str.lower, choices=["x", "y"], help="keep one focal plane")
    parser.add_argument("--float32", action="store_true", help="store the data in half the space")


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from fringecal.files.atomic import check_outputs
    from fringecal.files.campaign.observations import write_observation
    from fringecal.files.results.solutions import save_truth
    from fringecal.files.settings.layers import load_with_inputs
    from fringecal.instrument.observation import PLANES
    from fringecal.simulation.observing import Campaign
    from fringecal.unknowns.anchors import Anchors
    from fringecal.unknowns.gauge import in_gauge

    seed = {} if arguments.seed is None else {"seed": arguments.seed}
    config, config_files = load_with_inputs(*filter(None, [arguments.config]), overrides=seed)
    check_outputs([arguments.out, arguments.truth], [arguments.plan, *config_files])
    point, rng = config.base, np.random.default_rng(config.seed)
    planes, settings = _planes(arguments.plane, config.instrument.planes), config.model_dump_json()
    campaign = _campaign(arguments, config, rng)
    of_fringes = isinstance(campaign, Campaign)
    drawn = (
        _fringes(arguments, campaign, rng)
        if isinstance(campaign, Campaign)
        else _readings(arguments, campaign, rng)
    )

    dtype = np.float32 if arguments.float32 else np.float64
    write_observation(arguments.out, drawn.blank, drawn.parts, dtype, planes, config=settings)
    if arguments.truth:
        seen = np.broadcast_to(np.isin(PLANES, planes)[:, None, None], drawn.truth.value("alpha").shape)
        save_truth(in_gauge(drawn.truth, Anchors.of(seen)), arguments.truth, drawn.clean, settings)
    setup = drawn.blank.setup
    print(
        f"Wrote {one_line(arguments.out)}: {point.n_h} horns, {len(planes)} × {point.n_q} detectors, "
        f"{len(setup.pointing_direction)} pointings, {len(setup.modulation.weight)} channels{drawn.tail}."
    )
    if not of_fringes and config.tolerances.preset != "lab":
        print("Note: this instrument has the paper's errors, so solve it with `--tolerances paper`.")
    return 0


class _Drawn(NamedTuple):
    """parts: the data that `blank` lacks. clean: the noise-free fringes, if the truth is to keep them.

    tail: how the command's summary ends.
    """

    blank: "Observation | Readings"
    parts: "Iterator[Real]"
    truth: "Model"
    clean: "Real | None" = None
    tail: str = ""


def _campaign(arguments: argparse.Namespace, config: "Config", rng: "Generator") -> "Campaign | Recording":
    from fringecal.files.campaign.schedules import read_schedule
    from fringecal.files.campaign.variables import check_sizes
    from fringecal.simulation.observing import draw_observing, scheduled_campaign

    point = config.base
    schedule = read_schedule(arguments.plan, config) if arguments.plan else None
    if schedule and not schedule.of_readings and config.observing.data != "fringes":
        raise InputError(
            f"--plan is a schedule of fringes, but the config's observing.data is {config.observing.data}; "
            "drop one of them"
        )
    n_p = len(schedule.pointing_direction) if schedule else point.n_p
    check_sizes({"horn": point.n_h, "detector": point.n_q, "pointing": n_p})
    return (
        scheduled_campaign(config, point, schedule, rng) if schedule else draw_observing(config, point, rng)
    )


def _fringes(arguments: argparse.Namespace, campaign: "Campaign", rng: "Generator") -> _Drawn:
    from fringecal.instrument.detection import fringes

    blank = campaign.blank()
    is_kept = arguments.truth and math.prod(blank.fringe.shape) <= _MOST_TRUE_FRINGES
    clean = fringes(*campaign.as_built, *campaign.pairs) if is_kept else None
    return _Drawn(blank, campaign.fringes(rng), campaign.true_model(), clean)


def _readings(arguments: argparse.Namespace, recording: "Recording", rng: "Generator") -> _Drawn:
    from dataclasses import replace

    recording = replace(recording, planes=arguments.plane or recording.planes)
    tail = f", {len(recording.patterns):,} readings"
    return _Drawn(recording.blank(), recording.powers(rng), recording.true_model(), tail=tail)


def _planes(flag: str | None, configured: str) -> list[str]:
    if flag and configured not in ("both", flag):
        raise InputError(f"--plane is {flag}, but the config's instrument.planes is {configured}")
    return [flag] if flag else ["x", "y"] if configured == "both" else [configured]
