"""What a study prints, and what it needs of Snakemake."""

import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from types import SimpleNamespace

import pandas as pd
import pytest
from cases import ROOT
from studies import STUDY, TINY, run_warm

from fringecal import InputError
from fringecal.study.design.costs import START_SECONDS, Cost
from fringecal.study.running import internals
from fringecal.study.running.workers import JobFailed, Workers
from fringecal.study.running.workload import RuleWork, Workload


@pytest.fixture
def folder(tiny_study, tmp_path):
    return shutil.copytree(tiny_study, tmp_path / "copy")


def test_a_study_prints_its_estimate_its_headline_and_its_report(folder):
    (folder / "results/tiny/report.html").unlink()
    lines = run_warm([*STUDY, "--config", TINY], folder).splitlines()
    assert len(lines) < 20
    assert lines[0].startswith("To run: 0 solves, in 1 jobs.")
    assert lines[-1] == "The results are in results/tiny; open results/tiny/report.html"
    assert "25 of 25 fits converged." in lines
    row = pd.read_csv(folder / "results/tiny/table3.csv", index_col="parameter").loc["pointing"]
    numbers = row.before, row.extrapolated, row.extrapolated_error, row.measured
    assert ["pointing", "deg", *(f"{number:.1e}" for number in numbers)] in [line.split() for line in lines]
    assert "rule page:" in max((folder / ".snakemake/log").iterdir()).read_text()


def test_a_failed_job_shows_its_cause_and_its_log_once(folder):
    (folder / "results/tiny/schemes.nc").unlink()
    (part := next(folder.glob("results/tiny/scheme-parts/*/*.nc"))).write_text("spoilt")
    output = run_warm([*STUDY, "--config", TINY, "--", "results/tiny/schemes.nc"], folder, status=1)
    _, cause, log, whole = output.splitlines()
    assert cause.startswith(f"The job for results/tiny/schemes.nc failed: {part.relative_to(folder)}: is not")
    assert log == f"  Its log is {folder / 'results/tiny/logs/schemes.log'}"
    assert whole.startswith("Complete log")


def test_snakemakes_own_answers_and_refusals_are_shown(folder):
    assert "draw_target" in run_warm([*STUDY, "--config", TINY, "--", "--list-rules"], folder)
    assert "No rule to produce absent" in run_warm([*STUDY, "--config", TINY, "--", "absent"], folder, 1)


def test_a_terminal_gets_a_bar_and_ctrl_c_ends_the_run_without_a_traceback(tmp_path):
    screen, terminal = pty.openpty()
    command, seen = [*STUDY, "--config", TINY, "--set", "realisations=12"], b""
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=terminal, stderr=terminal, env=environment, start_new_session=True
    ) as study:
        os.close(terminal)
        try:
            while not re.search(rb"\d%, [\d:]+ so far, about [\d:]+ left \| [1-9]\d* of", seen[-2000:]):
                seen += os.read(screen, 4096)
            os.killpg(study.pid, signal.SIGINT)
            with suppress(OSError):
                while more := os.read(screen, 4096):
                    seen += more
            assert study.wait(timeout=120) == 1
        finally:
            os.close(screen)
            study.kill()
    assert b"Traceback" not in seen
    assert b"Interrupted" in seen
    assert b"Error" not in seen
    assert seen.rindex(b"\x1b[?25h") > seen.rindex(b"\x1b[?25l")  # the cursor is back


def test_a_worker_is_used_again_after_a_failure_and_replaced_after_its_death(tmp_path):
    def job(code):
        (tmp_path / "job.py").write_text(f"import os\nprint(os.getpid(), flush=True)\n{code}")
        task = SimpleNamespace(script=str(tmp_path / "job.py"), log=[str(tmp_path / "log")], threads=3)
        workers.run(task, str(tmp_path))
        return (tmp_path / "log").read_text()

    workers = Workers(sys.executable)
    first = job("assert os.environ['OPENBLAS_NUM_THREADS'] == '3'")
    with pytest.raises(JobFailed, match=r"^ZeroDivisionError: division by zero$"):
        job("1 / 0")
    assert "Traceback" in (tmp_path / "log").read_text()
    assert job("") == first
    with pytest.raises(JobFailed, match="memory ran out"):
        job("os.kill(os.getpid(), 9)")
    last = job("")
    assert last != first
    workers.close()
    with pytest.raises(ProcessLookupError):
        os.kill(int(last), 0)


def test_the_time_left_follows_the_pace_of_the_finished_jobs():
    """Forty jobs of an estimated 10 s take 30 s each, two at a time."""
    now, work = [0.0], RuleWork(lambda wildcards: (Cost(10 - START_SECONDS, 0, solves=1), 1))
    workload = Workload({"solve": work}, {"solve": 40}, lambda: now[0])
    assert (
        workload.estimate(2)
        == "To run: 40 solves, in 40 jobs. Estimated time: 7 min on one core, 3 min on 2."
    )
    for first in range(0, 22, 2):
        for job in (first, first + 1):
            workload.start(job, "solve", {})
        now[0] += 30 if first < 20 else 15
        for job in (first, first + 1) * (first < 20):
            workload.finish(job)
    state = workload.state()
    assert state.text == "20 of 40 jobs"
    assert (state.fraction, state.seconds_left) == pytest.approx((21 / 40, 9.5 * 30), rel=0.04)
    now[0] += 1000
    assert workload.state().seconds_left > 400


def test_a_snakemake_that_lacks_what_we_use_is_named_at_the_start(monkeypatch):
    with pytest.raises(InputError, match=r"lacks config_settings.config_args.*pip install 'snakemake>="):
        internals.Invocation(SimpleNamespace(config_settings=SimpleNamespace(configfiles=[])))
    monkeypatch.delattr("snakemake.cli.parse_config")
    with pytest.raises(InputError, match=r"lacks cli.parse_config"):
        internals.leave_configs_unread()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert internals.SUPPORTED in project["dependencies"]
