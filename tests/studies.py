"""Running the workflow as users do, and reading what it says."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import warm_python
import xarray as xr
import yaml
from cases import ROOT

from fringecal import open_result

TINY = ROOT / "tests" / "samples" / "config-1.yaml"
STUDY = [sys.executable, "-m", "fringecal", "study"]
FRINGECAL = [*STUDY, "--verbose"]  # with Snakemake's table of jobs
# With the tests' own Python, which need not be that of .venv.
MAKE = ["make", "-C", ROOT, "READY=", f"FRINGECAL={shlex.quote(sys.executable)} -m fringecal"]
MAKE += ["ARGS=--verbose"]
BATCHED = ("solve", "solve_rung", "solve_schemes", "draw_target")
# These need every other number of a study, and no figure.
NUMBERS = ("table2.csv", "leakage.nc", "schemes.nc")
SMALL_LAB = """
base: {n_h: 6, n_q: 4}
plan: {solved_detectors: 3}
leakage: {l_max: 100}
lab:
  designs: [{data: halves, source_angles: 3, n_p: 8}, {data: fringes, n_p: 12}]
  readings: 336
  hours: [0.1, 1]
  realisations: 3
  longest_hours: 2
  budget_hours: 1
  tolerance_factors: [0.5]
  full_instrument: false
"""


def bare(*arguments, home=ROOT, config=TINY, cores=2):
    start = [sys.executable, "-m", "snakemake", "-s", home / "Snakefile", "--configfile", config]
    return [*start, "--cores", str(cores), *arguments]


def run(command, folder, status=0, **options):
    """Everything that the command printed."""
    done = subprocess.run(
        command,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
        **options,
    )
    assert done.returncode == status, done.stdout
    return done.stdout


def warm(command):
    """The command with a Python that starts sooner. `warm_python` says where that will not do."""
    real, stand_in = shlex.quote(sys.executable), warm_python.executable()
    return [
        stand_in if word == sys.executable else str(word).replace(real, shlex.quote(stand_in))
        for word in command
    ]


def run_warm(command, folder, status=0, **options):
    return run(warm(command), folder, status, **options)


@contextmanager
def started(command, folder, **options):
    """A run that prints to run.log. On leaving, it and its jobs get `kill -9`."""
    with (folder / "run.log").open("w") as log:
        process = subprocess.Popen(
            command, cwd=folder, stdout=log, stderr=log, start_new_session=True, **options
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition, process):
    """The first true value of `condition()`."""
    while not (value := condition()):
        assert process.poll() is None, "the run ended too soon"
        time.sleep(0.1)
    return value


def jobs(output):
    """The count for each rule in Snakemake's table of jobs."""
    table = output.partition("Job stats:")[2].partition("\ntotal")[0]
    return {rule: int(count) for rule, count in re.findall(r"^(\w+) +(\d+)$", table, re.M) if rule != "all"}


def solves(output):
    return int(re.search(r"To run: ([\d,]+) solves", output)[1].replace(",", ""))


def copy_of_checkout(folder):
    """A checkout whose code can be edited, and the environment that makes Python import from it."""
    for name in ("src", "workflow", "profiles"):
        shutil.copytree(ROOT / name, folder / name, copy_function=shutil.copy)
    for name in ("Snakefile", "config.yaml"):
        shutil.copy(ROOT / name, folder)
    return os.environ | {"PYTHONPATH": str(folder / "src")}


def assert_same_numbers(one, other):
    names = sorted(path.name for path in one.glob("*.nc"))
    assert "study.nc" in names
    assert names == sorted(path.name for path in other.glob("*.nc"))
    for name in names:
        xr.testing.assert_equal(open_result(one / name), open_result(other / name))
    for name in ("table2.csv", "table3.csv"):
        assert (one / name).read_bytes() == (other / name).read_bytes()


def importing_workflow(folder, home=ROOT, settings=TINY, prefix=None):
    """Writes a workflow that uses ours as a module, and keeps the first line of our Table 2."""
    own = {"samples": ["a"], "fringecal": yaml.safe_load(settings.read_bytes())}
    (folder / "config.yaml").write_text(yaml.safe_dump(own))
    table = os.path.join(prefix or "", "results", own["fringecal"]["name"], "table2.csv")
    (folder / "Snakefile").write_text(
        f"""\
configfile: "config.yaml"

module fringecal:
    snakefile: {os.path.relpath(home / "Snakefile", folder)!r}
    config: config["fringecal"]
    prefix: {prefix!r}

use rule * from fringecal as fringecal_*

rule mine:
    default_target: True
    input: {table!r}, rules.fringecal_all.input
    output: expand("{{sample}}.txt", sample=config["samples"])
    shell: "head -n 1 {{input[0]:q}} > {{output}}"
"""
    )
