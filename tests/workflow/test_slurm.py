"""The Slurm profile, against a real one-node Slurm on the loopback interface."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import xarray as xr
from cases import ROOT
from studies import (
    BATCHED,
    FRINGECAL,
    MAKE,
    NUMBERS,
    SMALL_LAB,
    STUDY,
    TINY,
    assert_same_numbers,
    jobs,
    run,
    started,
    wait_for,
)

from fringecal import open_result

pytestmark = pytest.mark.slurm

SCRIPT = ROOT / "tests" / "local-slurm.sh"
SOON = ["--slurm-init-seconds-before-status-checks", "1"]


def free_pair_of_ports():
    """Each of pytest's workers has its own range, since a port is free until Slurm has started."""
    first = 16_817 + 200 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    for port in range(first, first + 200, 2):
        with socket.socket() as one, socket.socket() as other:
            try:
                one.bind(("127.0.0.1", port))
                other.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
        return port
    pytest.skip("no two ports are free for Slurm")


@pytest.fixture
def slurm(request):
    """The environment in which Slurm's commands reach a cluster of the test's own, with `param` cores."""
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    for program in ("munged", "slurmctld", "slurmd", "sbatch", "ss"):
        if not shutil.which(program, path=path):
            pytest.skip(f"Slurm is absent ({program} is not installed); docs/cluster.md names the packages")
    with tempfile.TemporaryDirectory() as scratch:  # pytest's own folders are too long for a socket
        state = Path(scratch, "slurm")
        Path(scratch).chmod(0o755)  # munged insists
        own = os.environ | {"LOCAL_SLURM_DIR": str(state), "LOCAL_SLURM_PORT": str(free_pair_of_ports())}
        own |= {"LOCAL_SLURM_CPUS": str(request.param), "LOCAL_SLURM_MEM_MB": "16000"}
        begun = subprocess.run([SCRIPT, "start"], env=own, capture_output=True, text=True, check=False)
        if "does not resolve to 127.0.0.1" in begun.stderr:
            pytest.skip(begun.stderr.strip())
        assert begun.returncode == 0, begun.stderr
        try:
            yield own | {"SLURM_CONF": str(state / "slurm.conf"), "PATH": f"{state / 'bin'}:{path}"}
        finally:
            subprocess.run([SCRIPT, "stop"], env=own, check=True)


def queue(slurm, *options):
    return run(["squeue", "--noheader", "--sort=i", *options], ROOT, env=slurm).splitlines()


def rule_of(comment):
    return comment.removeprefix("rule_").partition("_wildcards")[0]


@contextmanager
def jobs_held(slurm):
    """Jobs wait in the queue meanwhile, so that none can end before the test has seen it."""
    change = ["scontrol", "update", "PartitionName=local"]
    run([*change, "State=DOWN"], ROOT, env=slurm)
    try:
        yield
    finally:
        run([*change, "State=UP"], ROOT, env=slurm)


@pytest.mark.parametrize("slurm", [2], indirect=True)
def test_the_quick_study_gives_the_same_numbers_through_slurm(slurm, tmp_path):
    here, there = tmp_path / "local", tmp_path / "on a cluster"
    for folder in (here, there):
        folder.mkdir()
        shutil.copy(ROOT / "workflow/configs/quick.yaml", folder)
    targets = ["--", *(f"results/quick/{name}" for name in NUMBERS)]

    # The bare command is the harder case: its jobs would read the user's own config file again.
    command = [sys.executable, "-m", "snakemake", "-s", ROOT / "Snakefile", "--configfile", "quick.yaml"]
    command += ["--profile", ROOT / "workflow/profiles/slurm", *SOON, *targets]
    with ExitStack() as stack:
        with jobs_held(slurm):
            running = stack.enter_context(started(command, there, env=slurm))
            cancelled = wait_for(lambda: queue(slurm, "--format=%i"), running)[0]
            run(["scancel", cancelled], there, env=slurm)
            (there / "quick.yaml").write_text("seed: 2\nhalf typed: [")
        counts = jobs(run([*FRINGECAL, "--config", "quick.yaml", *targets], here))
        assert running.wait(timeout=1800) == 0, (there / "run.log").read_text()
    assert_same_numbers(here / "results/quick", there / "results/quick")

    first, *others = (line.split() for line in queue(slurm, "--states=all", "--format=%k %T %m"))
    rules = Counter(rule_of(comment) for comment, _, _ in others)
    assert rules == {rule: count for rule, count in counts.items() if rule in BATCHED}
    assert (first[1], {state for _, state, _ in others}) == ("CANCELLED", {"COMPLETED"})
    assert len({memory for comment, _, memory in others if comment != first[0]}) > 1


@pytest.mark.parametrize("slurm", [2], indirect=True)
def test_make_lab_gives_the_same_numbers_through_slurm(slurm, tmp_path):
    (tmp_path / "small.yaml").write_text(SMALL_LAB)
    here, there = tmp_path / "local", tmp_path / "on a cluster"
    make = [*MAKE, "lab", f"CONFIG={tmp_path / 'small.yaml'}"]
    through_slurm = [*make, f"OUT={there}", "PROFILE=slurm", f"ARGS=-- {' '.join(SOON)}"]
    with started(through_slurm, tmp_path, env=slurm) as running:
        counts = jobs(run([*make, f"OUT={here}", "CORES=1"], tmp_path))
        assert running.wait(timeout=1800) == 0, (tmp_path / "run.log").read_text()
    for name in ("lab.nc", "budget.nc"):
        xr.testing.assert_equal(open_result(here / name), open_result(there / name))
    # On a cluster a forecast gets two threads, which change the last digits.
    xr.testing.assert_allclose(
        *(open_result(one / "forecasts.nc") for one in (here, there)), rtol=1e-9, atol=0
    )
    assert (here / "designs.csv").read_bytes() == (there / "designs.csv").read_bytes()
    submitted = Counter(map(rule_of, queue(slurm, "--states=all", "--format=%k")))
    assert submitted == {rule: counts[rule] for rule in ("solve_lab", "forecast_lab", "budget")}


def without_sacct(slurm, folder, hides_config):
    """The same environment, with every other program on its PATH. scontrol may refuse to say anything."""
    folder.mkdir()
    if hides_config:
        (folder / "scontrol").symlink_to(shutil.which("false"))
    for place in filter(os.path.isdir, slurm["PATH"].split(os.pathsep)):
        for program in Path(place).iterdir():
            if program.name != "sacct" and not os.path.lexists(folder / program.name):
                (folder / program.name).symlink_to(program)
    return slurm | {"PATH": str(folder)}


@pytest.mark.parametrize("slurm", [2], indirect=True)
@pytest.mark.parametrize("hides_config", [False, True])
def test_a_study_runs_without_sacct_and_without_an_account(slurm, tmp_path, hides_config):
    """Without Slurm's MinJobAge, the plugin asks sacct for the jobs' states as well as for the account."""
    environment = without_sacct(slurm, tmp_path / "bin", hides_config)
    command = [*STUDY, "--config", TINY, "--profile", "slurm", "--", "schemes", *SOON]
    output = run(command, tmp_path, env=environment, timeout=600)
    assert "Traceback" not in output
    assert open_result(tmp_path / "results/tiny/schemes.nc").sizes["realisation"] == 2


@pytest.mark.parametrize("slurm", [8], indirect=True)
def test_a_long_job_asks_for_twice_the_memory_time_and_threads_at_each_retry(slurm, tmp_path):
    (tmp_path / "long.yaml").write_text(
        "ladder: {enabled: true, rungs: [], target_realisations: 1}\n"
        "target: {n_h: 256, n_q: 784, n_p: 500}\n"
        "table_t_b: [1]\n"
    )
    command = [*FRINGECAL, "--config", "long.yaml", "--out", "my results", "--profile", "slurm"]
    requests = []
    with jobs_held(slurm), started([*command, "--", "ladder.nc", *SOON], tmp_path, env=slurm) as running:
        for _ in range(3):
            (job,) = wait_for(lambda: queue(slurm, "--states=pending", "--format=%i %m %l %c"), running)
            number, memory, minutes, threads = job.split()
            requests.append([int(memory.removesuffix("M")), int(minutes.removesuffix(":00")), int(threads)])
            run(["scancel", number], tmp_path, env=slurm)
        assert running.wait(timeout=600) == 1
    assert requests[0][2] == 2
    assert requests[1:] == [[factor * value for value in requests[0]] for factor in (2, 4)]
