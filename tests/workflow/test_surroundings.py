"""Studies and reports on machines that are not like ours."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
import time
from unittest.mock import Mock

import pytest
import yaml
from cases import ROOT
from no_locks import without_locks
from studies import FRINGECAL, STUDY, TINY, bare, jobs, run, run_warm, warm

from fringecal import open_result
from fringecal.study.running.slurm import falls_back_to_sacct

SMALLEST = ["--config", TINY, "--", "results/tiny/schemes.nc"]


@pytest.fixture
def folder(tiny_study, tmp_path):
    return shutil.copytree(tiny_study, tmp_path / "copy")


def contents(results):
    return {path.name: path.read_bytes() for path in results.glob("*.nc")}


def test_a_disk_without_locks_keeps_a_finished_study_and_runs_a_new_one(folder, tmp_path):
    environment, results = without_locks(tmp_path / "library"), folder / "results/tiny"
    before = contents(results)
    assert "Nothing to be done" in run([*STUDY, "--config", TINY], folder, env=environment)
    assert contents(results) == before

    ended = subprocess.Popen(["true"])
    ended.wait()
    claim, new = results / ".run/claim", [*STUDY, "--set", "seed=2", *SMALLEST]
    for holder in (f"process {os.getpid()} on {socket.gethostname()}", f"process {ended.pid} on elsewhere"):
        claim.write_text(holder)
        assert f"is in use by {holder}; its disk grants no locks" in run(new, folder, 2, env=environment)
    claim.write_text(f"process {ended.pid} on {socket.gethostname()}")  # as after `kill -9`
    run(new, folder, env=environment)
    assert open_result(results / "schemes.nc").attrs["seed"] == 2
    assert not claim.exists()


@pytest.mark.parametrize("damage", ["cut", "newer"])
def test_a_result_that_cannot_be_read_is_left_as_it_is(folder, damage):
    study = folder / "results/tiny/study.nc"
    if damage == "cut":
        study.write_bytes(study.read_bytes()[:2000])
    else:
        open_result(study).assign_attrs(format_version=9, recipe="later").to_netcdf(study)
    before = contents(study.parent)
    last = run_warm(bare("--config", "seed=2"), folder, status=2).splitlines()[-1]
    assert last.startswith("results/tiny/study.nc: ")
    assert {"cut": "is cut off", "newer": "format_version is 9"}[damage] in last
    assert contents(study.parent) == before


def as_ordinary_user(command):
    """Root may write to any folder, unless it gives that up."""
    if os.geteuid():
        return command
    drop = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    if not shutil.which("setpriv") or subprocess.run([*drop, "true"], check=False).returncode:
        pytest.skip("root cannot give up its right to write everywhere")
    return [*drop, *command]


@pytest.mark.parametrize(
    ("command", "name"),
    [([*STUDY, "--config", TINY], "figures"), (bare(), "logs/figures")],
    ids=["command", "snakemake"],
)
def test_a_read_only_folder_is_refused_before_any_job(folder, command, name):
    results = folder / "results/tiny"
    (results / "scaling.nc").unlink()
    (results / name).chmod(0o555)
    output = run(as_ordinary_user(command), folder, status=2)
    assert output.endswith(f"{results / name} is not a folder that you may write to\n")
    assert "Traceback" not in output
    assert (results / "table2.csv").exists()


def test_results_that_are_dated_two_hours_ahead_serve_as_inputs(folder):
    results = folder / "results/tiny"
    for path in [*results.rglob("*.nc"), *results.rglob("*.png")]:
        os.utime(path, (time.time(), path.stat().st_mtime + 7200))
    targets = ["--", "results/tiny/table2.csv"]
    assert jobs(run_warm([*FRINGECAL, "--config", TINY, "--figures", *targets], folder)) == {"tables": 1}
    assert max(path.stat().st_mtime for path in results.rglob("*.nc")) <= time.time()
    assert "solve" not in jobs(run_warm(bare("--dry-run"), folder))


def hostile_environment(tmp_path):
    """A home that is no folder, Jupyter's backend, and a matplotlibrc that asks for LaTeX."""
    (tmp_path / "home").touch()
    (tmp_path / "mine.rc").write_text("text.usetex: True\nsavefig.bbox: tight\naxes.facecolor: red\n")
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "MPL"))}
    own = {"HOME": tmp_path / "home", "MPLBACKEND": "inline", "MATPLOTLIBRC": tmp_path / "mine.rc"}
    return kept | {key: str(value) for key, value in own.items()}


def test_a_study_draws_the_same_figure_without_a_home_and_from_jupyter(folder, tmp_path):
    figure = folder / "results/tiny/figures/fig2.png"
    before = figure.read_bytes()
    figure.unlink()
    output = run(bare("results/tiny/figures/fig2.png"), folder, env=hostile_environment(tmp_path))
    assert "Traceback" not in output
    assert figure.read_bytes() == before


def test_so_does_a_solution_get_its_report(tmp_path):
    solve = [sys.executable, "-m", "fringecal", "solve", ROOT / "tests/samples/observation-1.nc"]
    output = run([*solve, "--out", "s.nc", "--report"], tmp_path, env=hostile_environment(tmp_path))
    assert "matplotlib" not in output.lower()
    assert "<img" in (tmp_path / "s.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", [[*STUDY, "--config", TINY], [*FRINGECAL, "--config", TINY], bare()])
def test_a_job_that_fails_after_the_reader_has_gone_ends_the_run(folder, command):
    (folder / "results/tiny/schemes.nc").unlink()
    (folder / "results/tiny/report.html").unlink()
    next(folder.glob("results/tiny/scheme-parts/*/*.nc")).write_text("spoilt")
    with subprocess.Popen(
        warm(command), cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as study:
        try:
            for line in study.stdout:
                if b"Job stats" in line or b"To run" in line:
                    break
            study.stdout.close()
            assert study.wait(timeout=120) == 1
        finally:
            study.kill()
    assert "is not a netCDF file" in (folder / "results/tiny/logs/schemes.log").read_text()


@pytest.mark.parametrize(("age", "tool"), [("30 sec", "squeue"), ("29 sec", "sacct"), ("hidden", "sacct")])
def test_the_slurm_plugin_goes_back_to_sacct_when_the_manual_says(tmp_path, monkeypatch, age, tool):
    """Its own choice, with our profile and a cluster that has both programs."""
    plugin = pytest.importorskip("snakemake_executor_plugin_slurm")
    for name in ("scontrol", "sacct"):
        (tmp_path / name).write_text(f"#!/bin/sh\necho 'MinJobAge = {age}'\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for name in ("sacct", "squeue"):
        monkeypatch.setattr(plugin, f"query_job_status_{name}", Mock(side_effect=LookupError(name)))
    profile, executor = yaml.safe_load((ROOT / "workflow/profiles/slurm/config.yaml").read_bytes()), Mock()
    executor.get_status_command.return_value = profile["slurm-status-command"]
    settings = executor.workflow.executor_settings
    settings.init_seconds_before_status_checks = profile["slurm-init-seconds-before-status-checks"]
    with pytest.raises(LookupError, match=tool):
        asyncio.run(anext(plugin.Executor.check_active_jobs(executor, [Mock()])))
    assert falls_back_to_sacct(settings.init_seconds_before_status_checks) == (tool == "sacct")
    assert "under 30 s" in (ROOT / "docs/cluster.md").read_text(encoding="utf-8")


def test_a_study_runs_in_a_folder_whose_name_is_in_latin_1(folder):
    results = (folder / "results/tiny").rename(folder / os.fsdecode(b"\xe9tude"))
    (results / "report.html").unlink()
    output = run_warm([*STUDY, "--config", TINY, "--out", results], folder)
    assert "Traceback" not in output
    assert output.endswith("tude/report.html\n")
