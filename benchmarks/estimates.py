"""The estimates of study/design/costs.py against measured time and memory, each in a fresh process."""

import argparse
import multiprocessing
import resource
import time
from functools import partial

from threadpoolctl import threadpool_limits

from fringecal import load_config
from fringecal.config import Config, GridPoint
from fringecal.study.design.costs import solve_cost, uncalibrated_cost
from fringecal.study.design.grid import label, target_point
from fringecal.study.monte_carlo.realisations import run_realisations
from fringecal.study.monte_carlo.uncalibrated import uncalibrated_target

POINTS = [
    GridPoint(),
    GridPoint(n_h=64),
    GridPoint(n_p=160),
    GridPoint(n_h=36, n_q=100, n_p=50),
    GridPoint(n_h=36, n_q=100, n_p=50, t_b=1e-6),  # so noisy that its fringes are stored
    GridPoint(n_h=64, n_q=248, n_p=100),
    GridPoint(n_h=64, n_q=248, n_p=100, baseline_fraction=0.5),
    GridPoint(n_h=144, n_q=512, n_p=250),
]
TOY = {"target": {"n_h": 16, "n_q": 9, "n_p": 10}}


def measure(config: Config, least_seconds: float, point: GridPoint | None) -> None:
    """A point's solves, or with None the target's errors without self-calibration."""
    threadpool_limits(1)
    cost = solve_cost(config, point) if point else uncalibrated_cost(config, target_point(config, 1))
    numbers, began = range(1 + int(least_seconds / cost.seconds)), time.process_time()
    if point:
        run_realisations(config, point, numbers)
    else:
        uncalibrated_target(config, numbers)
    seconds = (time.process_time() - began) / len(numbers)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6
    name = label(point) if point else "uncalibrated target"
    print(
        f"{name:32} {seconds:8.2f} {seconds / cost.seconds:11.2f} "
        f"{megabytes:9.0f} {megabytes / cost.megabytes:11.2f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="also the full instrument")
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    config = load_config(overrides=TOY if arguments.toy else None)
    points, least_seconds = (POINTS[:1], 0) if arguments.toy else (POINTS, 2)
    full = [target_point(config, 1)] if arguments.full else []
    print(f"{'':32} time (s)  / estimate peak (MB)  / estimate", flush=True)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.map(partial(measure, config, least_seconds), [*points, None, *full], chunksize=1)
