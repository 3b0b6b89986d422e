"""A study of 10,000 jobs: the time to build its DAG, and the memory to aggregate it, beside a smaller one.

The parts are copies of one solved part for each grid point, renumbered. The workflow itself aggregates them.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import netCDF4
import psutil

from fringecal import load_config
from fringecal.files.results import write_result
from fringecal.study.costs import solve_cost
from fringecal.study.parts import Parts, sweep_series
from fringecal.study.realisations import run_realisations
from fringecal.study.recipes import PHYSICS, SKY
from fringecal.study.run import Run

POINTS, BATCH = 100, 10


def settings(jobs: int) -> dict:
    sweeps = {"n_h": [], "n_q": [], "n_p": [], "baseline_fraction": [], "t_b": [*range(1, POINTS + 1)]}
    count = jobs // POINTS * BATCH
    base = {"n_h": 4, "n_q": 2, "n_p": 8}
    return {
        "realisations": count,
        "base_realisations": count,
        "batch_size": BATCH,
        "base": base,
        "sweeps": sweeps,
    }


def make_parts(run: Run) -> None:
    parts = Parts(run, "solve", "parts", sweep_series(run.config), PHYSICS + SKY, solve_cost)
    solved, models = run_realisations(run.config, run.config.base, range(BATCH), ["image"]), {}
    for path in map(Path, parts.files()):
        point, (numbers, digest, _) = path.parent.name, path.name.split(".")
        if point not in models:
            own = solved if parts.series[point].extras else solved.drop_dims(["model", "plane", "stokes"])
            own = own.assign_coords(point=point).assign_attrs(recipe=digest)
            write_result(own, models.setdefault(point, path), run.config.model_dump_json())
            continue
        shutil.copy(models[point], path)
        with netCDF4.Dataset(path, "r+") as part:
            part["realisation"][:] = solved.realisation.values + int(numbers.partition("-")[0])


def timed(folder: Path, *words: str) -> tuple[float, float]:
    """The seconds that `fringecal study` takes, and the peak memory of its largest job in MB."""
    command = [sys.executable, "-m", "fringecal", "study", "--config", "large.yaml", *words]
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            jobs = [
                child for child in process.children(recursive=True) if "aggregate.py" in str(child.cmdline())
            ]
            peak = max([peak, *(job.memory_info().rss for job in jobs)])
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - began, peak * 1e-6


if __name__ == "__main__":
    print(" jobs  dry run, new (s)  aggregate (s)  dry run, done (s)  study.nc (MB)  peak (MB)", flush=True)
    for jobs in (100, 2500, 10_000):
        with tempfile.TemporaryDirectory() as scratch:
            folder, study = Path(scratch), "results/paper/study.nc"
            (folder / "large.yaml").write_text(json.dumps(settings(jobs)))
            new, _ = timed(folder, "--dry-run")
            make_parts(Run(load_config(folder / "large.yaml"), (folder / study).parent))
            seconds, peak = timed(folder, "--", study)
            done, _ = timed(folder, "--dry-run")
            size = (folder / study).stat().st_size * 1e-6
            print(f"{jobs:5} {new:17.1f} {seconds:14.1f} {done:18.1f} {size:14.1f} {peak:10.0f}", flush=True)
