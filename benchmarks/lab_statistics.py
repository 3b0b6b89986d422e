"""Monte Carlo checks of the real instrument that are too long for the tests, with the tests' slow twin.

`pulls`: instruments drawn from the `lab` tolerances, and `readings`: the same, read with each pattern of
switches in turn. `minima`: linear sources at one to three angles.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from fringecal import load_config, solve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import laboratory

SOURCES = ([0], [0, 45], [0, 60, 120])
CASES = list(product(SOURCES, ("x", "both"), ("paper", "lab")))
TOY = {"n_h": 9, "n_p": 10}


def one_instrument(seed: int, size: dict) -> tuple[str, dict, float, float]:
    observation, truth = laboratory.observed(laboratory.config_of(base=size), seed)
    return judged(solve(observation), truth)


def one_recording(seed: int, size: dict) -> tuple[str, dict, float, float]:
    observing = {"data": ("cycle", "pairs", "halves")[seed % 3], "readings": 4032}
    readings, truth = laboratory.read(laboratory.config_of(observing=observing, base=size), seed)
    solution = solve(readings)
    status, *rest = judged(solution, truth)
    is_deepest = solution.chi2 < laboratory.chi2_of_readings_from_the_truth(readings, solution, truth) + 0.5
    return (status + ", above the truth's minimum" * (not is_deepest), *rest)


def judged(solution, truth) -> tuple[str, dict, float, float]:
    by_stokes, before, after = laboratory.beam_check(solution, truth)
    pulls = laboratory.pulls(solution, truth) | {
        f"beam, {s}": p for s, p in zip("IQU", by_stokes, strict=True)
    }
    moments = {name: (np.mean(pull), np.mean(pull**2)) for name, pull in pulls.items()}
    return (
        f"{solution.status}{', contradicted' * any('contradict' in note for note in solution.notes)}",
        moments,
        before,
        after,
    )


def one_minimum(seed: int, size: dict) -> tuple[int, str, float]:
    angles, planes, tolerances = CASES[seed % len(CASES)]
    observing = {"scheme": "linear", "plate_steps_deg": list(range(0, 91, 15)), "source_angles_deg": angles}
    settings = {"observing": observing, "instrument": {"planes": planes}, "tolerances": tolerances}
    config = load_config(overrides=settings | {"base": size | {"t_b": 1 if tolerances == "paper" else 1e-3}})
    observation, truth = laboratory.observed(config, seed)
    solution = solve(observation)
    return (
        seed % len(CASES),
        solution.status,
        solution.chi2 - laboratory.chi2_from_the_truth(observation, solution, truth),
    )


def report_pulls(results: list) -> None:
    statuses, moments, before, after = zip(*results, strict=True)
    print(dict(Counter(statuses)))
    print(f"{'':26}mean    std  its error")
    for name in moments[0]:
        mean, square = np.array([one[name] for one in moments]).T
        std = np.sqrt(square.mean() - mean.mean() ** 2)
        print(f"{name:24}{mean.mean():6.2f} {std:6.2f} {square.std() / (2 * std * len(square) ** 0.5):10.2f}")
    print(
        f"Beam error: median {np.median(before):.1%} before and {np.median(after):.2%} after, at "
        f"most {max(after):.2%}."
    )
    print(f"After over before: at most {np.divide(after, before).max():.2f}.")


def report_minima(results: list) -> None:
    print("angles planes tolerances  most chi2 above the truth's descent, if converged  statuses")
    for number, (angles, planes, tolerances) in enumerate(CASES):
        own = [(str(status), excess) for case, status, excess in results if case == number]
        if not own:
            continue
        most = max((excess for status, excess in own if status == "converged"), default=np.nan)
        print(f"{len(angles):6} {planes:6} {tolerances:10} {most:12.2f}  {dict(Counter(s for s, _ in own))}")


# The work for one seed, its report, the number of seeds, and their number with --toy.
CHECKS = {
    "pulls": (one_instrument, report_pulls, 100, 2),
    "readings": (one_recording, report_pulls, 100, 2),
    "minima": (one_minimum, report_minima, 204, 1),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", nargs="?", choices=CHECKS, help="by default all")
    parser.add_argument("--count", type=int, help="by default 100 instruments, or 204 fits")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    cores, size = (1, TOY) if arguments.toy else (arguments.cores, {})
    with multiprocessing.get_context("spawn").Pool(cores, threadpool_limits, (1,)) as pool:
        for check in [arguments.check] if arguments.check else CHECKS:
            work, report, count, toy_count = CHECKS[check]
            seeds = range(arguments.count or (toy_count if arguments.toy else count))
            print(f"== {check}", flush=True)
            report(pool.map(partial(work, size=size), seeds, chunksize=1))
