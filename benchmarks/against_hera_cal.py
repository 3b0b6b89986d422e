"""Our redundant solver against hera_cal's logcal and omnical, on the same square arrays, in one run.

hera-calibration is no dependency of fringecal. Give it an environment of its own, and name that one's Python:

    python3 -m venv ../hera-venv && ../hera-venv/bin/pip install hera-calibration==3.8.1
    .venv/bin/python benchmarks/against_hera_cal.py ../hera-venv/bin/python

Each solver runs in a fresh process, with the same number of threads. The gains' phases are small, because
logcal needs that. Our time is that of the whole `solve_gains`, which does not know that they are.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fringecal.study.radio.simulation import complex_noise, draw_sky, scalar_visibilities, square_array

NOISE, GAIN_SCATTER = 0.02, 0.1
WORKER = Path(__file__).parent / "helpers" / "redundant_worker.py"


def save_problem(side: int, samples: int, path: Path) -> None:
    rng, groups = np.random.default_rng(side), square_array(side**2)
    gains = np.exp(GAIN_SCATTER * np.sqrt(2) * complex_noise((samples, side**2), rng))
    data = scalar_visibilities(groups, gains, draw_sky((samples, len(groups.vectors)), rng))
    data += NOISE * complex_noise(data.shape, rng)
    arrays = {
        name: getattr(groups, name) for name in ("positions", "antenna_i", "antenna_j", "group", "reverse")
    }
    np.savez(path, data=data, variance=NOISE**2, **arrays)


def run(python: str, threads: int, *words: object) -> dict[str, float]:
    limits = {f"{name}_NUM_THREADS": str(threads) for name in ("OPENBLAS", "OMP", "MKL", "NUMBA")}
    command = [python, str(WORKER), *map(str, words)]
    done = subprocess.run(command, env=os.environ | limits, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def show(side: int, solver: str, row: dict[str, float], dof: float) -> None:
    print(
        f"{side**2:8}  {solver:9} {row['seconds']:9.2f} {row['cpu']:8.2f} {row['peak']:10.2f} "
        f"{row['added']:20.2f} {row['chi2'] / dof:9.5f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "hera_python", nargs="?", help="a Python that has hera-calibration; else only ours runs"
    )
    parser.add_argument("--sides", type=int, nargs="+", default=[8, 20])
    parser.add_argument("--samples", type=int, default=64)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--logcal", choices=["sparse", "dense"], default="sparse")
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    options = parser.parse_args()
    sides, samples = ([4], 4) if options.toy else (options.sides, options.samples)
    if not options.hera_python:
        print("hera_cal is left out, since no Python that has it was named; see --help.")
    print("antennas  solver     time (s)  CPU (s)  peak (GB)  of which added (GB)  chi2/dof")
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "problem.npz"
            save_problem(side, samples, path)
            ours = run(sys.executable, options.threads, "fringecal", path)
            show(side, "fringecal", ours, ours["dof"])
            if not options.hera_python:
                continue
            theirs = run(options.hera_python, options.threads, options.logcal, path, ours["chi2"])
            show(side, "hera_cal", theirs, ours["dof"])
        print(
            f"{'':10}ours is {theirs['seconds'] / ours['seconds']:.1f} times as fast "
            f"({theirs['cpu'] / ours['cpu']:.1f} in CPU time), in {ours['peak'] / theirs['peak']:.2f} of the "
            f"memory; logcal took {theirs['logcal']:.2f} s, and omnical {theirs['iterations']} iterations",
            flush=True,
        )


if __name__ == "__main__":
    main()
