"""Simulate one observation, at the config's base point or along a plan."""

import argparse

from fringecal.errors import InputError, one_line

_MOST_TRUE_FRINGES = 10_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="F", help="what differs from the defaults")
    parser.add_argument("--out", required=True, metavar="OBS.nc")
    parser.add_argument("--truth", metavar="TRUTH.nc", help="also write the true parameters")
    parser.add_argument("--plan", metavar="PLAN.csv", help="follow a schedule from `fringecal plan`")
    parser.add_argument("--seed", help="in place of the config's")
    parser.add_argument("--plane", type=str.lower, choices=["x", "y"], help="keep one focal plane")
    parser.add_argument("--float32", action="store_true", help="store the fringes in half the space")


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from fringecal.files.atomic import check_outputs
    from fringecal.files.config_file import load_config
    from fringecal.files.observations import write_observation
    from fringecal.files.schedules import read_schedule
    from fringecal.files.solutions import save_truth
    from fringecal.files.variables import check_sizes
    from fringecal.instrument.detection import fringes
    from fringecal.instrument.observation import PLANES
    from fringecal.simulation.observing import draw_campaign, scheduled_campaign
    from fringecal.unknowns.anchors import Anchors
    from fringecal.unknowns.gauge import in_gauge

    check_outputs([arguments.out, arguments.truth], [arguments.config, arguments.plan])
    seed = {} if arguments.seed is None else {"seed": arguments.seed}
    config = load_config(*filter(None, [arguments.config]), overrides=seed)
    point, rng = config.base, np.random.default_rng(config.seed)
    schedule = read_schedule(arguments.plan, point.n_h) if arguments.plan else None
    n_p = len(schedule.pointing_direction) if schedule else point.n_p
    check_sizes({"horn": point.n_h, "detector": point.n_q, "pointing": n_p})
    campaign = (
        scheduled_campaign(config, point, schedule, rng) if schedule else draw_campaign(config, point, rng)
    )
    setup, pairs = campaign.true_setup, campaign.pairs

    planes, settings = _planes(arguments.plane, config.instrument.planes), config.model_dump_json()
    dtype = np.float32 if arguments.float32 else np.float64
    blank = campaign.blank()
    write_observation(arguments.out, blank, campaign.fringes(rng), dtype, planes, config=settings)
    if arguments.truth:
        seen = np.broadcast_to(np.isin(PLANES, planes)[:, None, None], campaign.truth.alpha.shape)
        truth = in_gauge(campaign.true_model(), Anchors.of(seen))
        small = np.prod(blank.fringe.shape) <= _MOST_TRUE_FRINGES
        save_truth(truth, arguments.truth, fringes(*campaign.as_built, *pairs) if small else None, settings)
    print(
        f"Wrote {one_line(arguments.out)}: {point.n_h} horns, {len(planes)} × {point.n_q} detectors, "
        f"{len(setup.pointing_direction)} pointings, {len(campaign.sigma)} channels."
    )
    return 0


def _planes(flag: str | None, configured: str) -> list[str]:
    if flag and configured not in ("both", flag):
        raise InputError(f"--plane is {flag}, but the config's instrument.planes is {configured}")
    return [flag] if flag else ["x", "y"] if configured == "both" else [configured]
