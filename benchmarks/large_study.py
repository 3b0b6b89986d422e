"""A study of 10,000 jobs: the time to build its DAG, and the memory to aggregate it, beside a smaller one.

The parts are copies of one solved part for each grid point, renumbered. The workflow itself aggregates them.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import netCDF4
import psutil

from fringecal import load_config
from fringecal.files.results.studies import write_result
from fringecal.study.monte_carlo.realisations import run_realisations
from fringecal.study.running.run import Run
from fringecal.study.running.stages import parts_of

MOST_POINTS = 100
BATCH = 10  # realisations in a job


def settings(jobs: int) -> dict:
    points = min(jobs, MOST_POINTS)
    sweeps = {"n_h": [], "n_q": [], "n_p": [], "baseline_fraction": [], "t_b": [*range(1, points + 1)]}
    count = jobs // points * BATCH
    base = {"n_h": 4, "n_q": 2, "n_p": 8}
    return {
        "realisations": count,
        "base_realisations": count,
        "batch_size": BATCH,
        "base": base,
        "sweeps": sweeps,
    }


def make_parts(run: Run) -> None:
    parts = parts_of(run)["solve"]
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


@dataclass
class Usage:
    """`dag` runs from the start of the command to its table of jobs. The sizes are peaks."""

    dag_s: float = 0
    dag_cpu_s: float = 0
    whole_s: float = 0
    whole_cpu_s: float = 0
    snakemake_mb: float = 0
    aggregate_mb: float = 0


def measured(folder: Path, *words: str) -> Usage:
    command = [sys.executable, "-m", "fringecal", "study", "--config", "large.yaml", "--verbose", *words]
    usage, began, log = Usage(), time.perf_counter(), folder / "run.log"
    with log.open("w") as file:
        process = psutil.Popen(command, cwd=folder, stdout=file, stderr=file)
    while process.poll() is None:
        with suppress(psutil.Error):
            usage.whole_s, usage.whole_cpu_s = time.perf_counter() - began, sum(process.cpu_times()[:4])
            if not usage.dag_s and b"Job stats" in log.read_bytes():
                usage.dag_s, usage.dag_cpu_s = usage.whole_s, usage.whole_cpu_s
            usage.snakemake_mb = max(usage.snakemake_mb, process.memory_info().rss * 1e-6)
            for job in process.children(recursive=True):
                if ".aggregate.py" in str(job.cmdline()):
                    usage.aggregate_mb = max(usage.aggregate_mb, job.memory_info().rss * 1e-6)
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(log.read_text())
    return usage


def show(step: str, usage: Usage) -> None:
    print(f"  {step:18}" + "".join(f"{value:14.1f}" for value in astuple(usage)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toy", action="store_true", help="only four jobs")
    sizes = (4,) if parser.parse_args().toy else (100, 2500, 10_000)
    print(" " * 20 + "".join(f"{field.name:>14}" for field in fields(Usage)), flush=True)
    for jobs in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            folder, study = Path(scratch), "results/paper/study.nc"
            (folder / "large.yaml").write_text(json.dumps(settings(jobs)))
            print(f"{jobs:,} jobs")
            show("dry run, new", measured(folder, "--dry-run"))
            make_parts(Run(load_config(folder / "large.yaml"), (folder / study).parent))
            show("aggregation", measured(folder, "--", study))
            print(f"  study.nc has {(folder / study).stat().st_size * 1e-6:.1f} MB", flush=True)
