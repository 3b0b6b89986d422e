"""The Slurm profile, against a real one-node Slurm on the loopback interface."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from cases import ROOT
from studies import BATCHED, FRINGECAL, assert_same_numbers, jobs, run, start, wait_for

SCRIPT = ROOT / "tests" / "local-slurm.sh"
NUMBERS = [f"results/quick/{name}" for name in ("table2.csv", "leakage.nc", "schemes.nc")]


def free_pair_of_ports():
    for port in range(16_817, 17_000, 2):
        with socket.socket() as one, socket.socket() as other:
            try:
                one.bind(("127.0.0.1", port))
                other.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
        return port
    pytest.skip("no two ports are free for Slurm")


@pytest.fixture(scope="module")
def slurm():
    """The environment in which Slurm's commands reach a cluster of these tests' own."""
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    for program in ("munged", "slurmctld", "slurmd", "sbatch", "ss"):
        if not shutil.which(program, path=path):
            pytest.skip(f"Slurm is absent ({program} is not installed); docs/cluster.md names the packages")
    with tempfile.TemporaryDirectory() as scratch:  # pytest's own folders are too long for a socket
        state = Path(scratch, "slurm")
        Path(scratch).chmod(0o755)  # munged insists
        own = os.environ | {"LOCAL_SLURM_DIR": str(state), "LOCAL_SLURM_PORT": str(free_pair_of_ports())}
        started = subprocess.run([SCRIPT, "start"], env=own, capture_output=True, text=True, check=False)
        if "does not resolve to 127.0.0.1" in started.stderr:
            pytest.skip(started.stderr.strip())
        assert started.returncode == 0, started.stderr
        try:
            yield own | {"SLURM_CONF": str(state / "slurm.conf"), "PATH": f"{state / 'bin'}:{path}"}
        finally:
            subprocess.run([SCRIPT, "stop"], env=own, check=True)


def test_the_quick_study_gives_the_same_numbers_through_slurm(slurm, tmp_path):
    here, there = tmp_path / "local", tmp_path / "on a cluster"
    for folder in (here, there):
        folder.mkdir()
        shutil.copy(ROOT / "workflow/configs/quick.yaml", folder)
    command = [*FRINGECAL, "--config", "quick.yaml"]
    counts = jobs(run([*command, "--", *NUMBERS], here))

    # The bare command is the harder case: its jobs would read the user's own config file again.
    words = [
        "-s",
        ROOT / "Snakefile",
        "--profile",
        ROOT / "workflow/profiles/slurm",
        "--configfile",
        "quick.yaml",
    ]
    running = start([command[0], "-m", "snakemake", *words, "--", *NUMBERS], there, env=slurm)
    try:
        wait_for(lambda: "Job stats" in (there / "run.log").read_text(), running)
        (there / "quick.yaml").write_text("seed: 2\nhalf typed: [")
        assert running.wait(timeout=900) == 0, (there / "run.log").read_text()
    finally:
        running.kill()
    assert_same_numbers(here / "results/quick", there / "results/quick")

    listing = run(["squeue", "--states=all", "--noheader", "--format=%k %T %m"], there, env=slurm)
    submitted = [line.split() for line in listing.splitlines()]
    rules = [comment.removeprefix("rule_").partition("_wildcards")[0] for comment, _, _ in submitted]
    assert {rule: rules.count(rule) for rule in rules} == {r: n for r, n in counts.items() if r in BATCHED}
    assert {state for _, state, _ in submitted} == {"COMPLETED"}
    assert len({memory for _, _, memory in submitted}) > 1


def test_a_job_that_slurm_ends_is_tried_again_with_more(slurm, tmp_path):
    words = [
        "--set",
        "scheme_realisations=2",
        "--out",
        "my results",
        "--profile",
        "slurm",
        "--",
        "schemes.nc",
    ]
    running = start([*FRINGECAL, *words], tmp_path, env=slurm)

    def queue(*options):
        return run(["squeue", "--noheader", *options], tmp_path, env=slurm).splitlines()

    try:
        wait_for(queue, running)
        (number,) = queue("--format=%i")
        run(["scancel", number], tmp_path, env=slurm)
        assert running.wait(timeout=300) == 0, (tmp_path / "run.log").read_text()
    finally:
        running.kill()
    tries = queue("--states=all", f"--jobs={number},{int(number) + 1}", "--sort=i", "--format=%T %m %l")
    assert tries == ["CANCELLED 600M 6:00", "COMPLETED 1200M 12:00"]
    assert (tmp_path / "my results/schemes.nc").exists()
