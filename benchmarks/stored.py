"""Time and memory of `fringecal solve` on files with the demonstrator's real layout. Needs 2 GB of disk."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

COMMAND = [sys.executable, "-m", "fringecal"]
# In place of the demonstrator's layout: 3 × 3 horns and 4 detectors.
TOY = {
    "horn_positions_m": [[0.014 * x, 0.014 * y] for x in (-1, 0, 1) for y in (-1, 0, 1)],
    "detector_positions_m": [[x, y] for x in (-0.012, 0.012) for y in (-0.012, 0.012)],
}


def run(folder: Path, *words: str) -> None:
    subprocess.run([*COMMAND, *words], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def simulate(folder: Path, pointings: int, instrument: dict) -> None:
    (folder / "c.yaml").write_text(json.dumps({"instrument": instrument, "base": {"n_p": pointings}}))
    run(folder, "simulate", "--config", "c.yaml", "--out", "o.nc", "--float32")


def spoil(folder: Path, dead_horn: int) -> None:
    """Raw units and gains, a dead horn, and 10% of the data lost at random."""
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(folder / "o.nc", "a") as file:
        fringe = file["fringe"]
        gain = 1e6 * rng.uniform(0.3, 3, (2, 1, 1, fringe.shape[-1]))
        file["sigma"][:] *= 1e6
        for row, pair in enumerate(zip(file["horn_i"][:], file["horn_j"][:], strict=True)):
            fringe[row] = np.where(
                (rng.random(fringe.shape[1:]) < 0.1) | (dead_horn in pair), np.nan, fringe[row] * gain
            )
        sigma = file["sigma"][:][:, None] * gain[:, 0] / 1e6
        file.renameVariable("sigma", "unused")
        file.createVariable("sigma", "f8", ("plane", "channel", "detector"))[:] = sigma


def solve(folder: Path, label: str, *flags: str) -> None:
    began = time.perf_counter()
    with open(folder / "o.nc", "rb") as file:
        while file.read(2**24):
            pass
    read = time.perf_counter() - began
    began = time.perf_counter()
    words = ["solve", "o.nc", "--out", "s.nc", *flags]
    with subprocess.Popen([*COMMAND, *words], cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        headline = process.stdout.read().partition("\n")[0]
        _, status, usage = os.wait4(process.pid, 0)
    size, seconds = (folder / "o.nc").stat().st_size / 1e9, time.perf_counter() - began
    print(
        f"{label:34}{size:9.2f}{read:10.2f}{seconds:11.1f}{usage.ru_maxrss * 1024e-9:11.2f}  {headline}",
        flush=True,
    )
    if status:
        raise RuntimeError("the solve failed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laboratory", action="store_true", help="only the laboratory's preset")
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    layout, counts, dead_horn = (TOY, [12], 1) if arguments.toy else ({}, [25, 100], 27)
    report = [] if arguments.toy else ["--report"]  # it takes seconds at any size, so a toy makes only one
    print(f"{'':34}file (GB)  read (s)  solve (s)  peak (GB)")
    with tempfile.TemporaryDirectory() as name:
        simulate(Path(name), 24, {"preset": "laboratory"} | layout)
        solve(Path(name), "the laboratory's preset", "--quiet", *report)
        if not arguments.laboratory:
            for pointings in counts:
                simulate(Path(name), pointings, {"preset": "demonstrator"} | layout)
                solve(Path(name), f"{pointings} pointings", "--quiet", *report)
            spoil(Path(name), dead_horn)
            solve(Path(name), "raw units, a dead horn, 10% NaN", "--quiet", "--report")
