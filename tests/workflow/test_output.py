"""What a study prints, and what it needs of Snakemake."""

import logging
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
from unittest.mock import Mock

import pandas as pd
import pytest
from cases import ROOT
from snakemake.settings.enums import Quietness
from snakemake.settings.types import OutputSettings
from snakemake_interface_logger_plugins.common import LogEvent
from studies import STUDY, TINY, run_warm

from fringecal import InputError
from fringecal.config import Config
from fringecal.study.design.costs import START_SECONDS, Cost
from fringecal.study.running import internals
from fringecal.study.running.outdated import Outdated
from fringecal.study.running.run import Run
from fringecal.study.running.workers import JobFailed, Workers
from fringecal.study.running.workload import RuleWork, Workload
from snakemake_logger_plugin_fringecal import LogHandler, LogHandlerSettings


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


def test_words_for_snakemake_keep_the_headline_and_leave_its_answers_bare(folder):
    study = [*STUDY, "--config", TINY, "--"]
    assert "25 of 25 fits converged." in run_warm([*study, "--forcerun", "page", "--keep-going"], folder)
    assert "The results" not in run_warm([*study, "--dag"], folder)


def test_no_hooks_loses_no_result(folder):
    words = ["--set", "bootstrap_samples=40", "--", "results/tiny/schemes.nc", "--no-hooks"]
    assert run_warm([*STUDY, "--config", TINY, *words], folder).endswith("The results are in results/tiny\n")
    assert (folder / "results/tiny/schemes.nc").exists()


@pytest.mark.parametrize("quiet", [[], [Quietness.HOST], [Quietness.PROGRESS], [Quietness.ALL]])
def test_snakemakes_quiet_takes_the_bar_away(monkeypatch, quiet):
    monkeypatch.setattr("fringecal.study.running.watch.Bar", bar := Mock())
    handler = LogHandler(OutputSettings(quiet=quiet), LogHandlerSettings(bar=True))
    handler.emit(logging.makeLogRecord({"event": LogEvent.JOB_STARTED, "levelno": logging.INFO}))
    assert bar.called == (quiet in ([], [Quietness.HOST]))


def test_choosing_the_jobs_writes_nothing_among_the_results_and_notices_another_run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    results = folder / "results/tiny"
    before = sorted(results.rglob("*"))
    outdated = Outdated(Run(Config(), results))
    outdated.watch("aggregate")
    rule = Mock(output=[str(results / "study.nc")], params=Mock(recipe={"digest": "other"}))
    outdated.find(Mock(aggregate=rule))
    assert outdated.inputs("aggregate")
    assert sorted(results.rglob("*")) == before
    os.utime(results / "study.nc", (0, 0))
    with pytest.raises(InputError, match=r"study\.nc was changed while this run was starting"):
        outdated.decided()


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


def test_a_second_ctrl_c_adds_no_traceback(capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger("snakemake"), "handlers", [])
    handler = LogHandler(OutputSettings(), LogHandlerSettings(bar=True))
    for level, event, text in [
        (logging.INFO, LogEvent.WORKFLOW_STARTED, ""),
        (logging.INFO, None, "Terminating processes on user request"),
        (logging.ERROR, None, "Traceback (most recent call last):\nKeyboardInterrupt"),
    ]:
        handler.emit(logging.makeLogRecord({"levelno": level, "event": event, "msg": text}))
    handler.close()
    assert [line.split()[0] for line in capsys.readouterr().err.splitlines()] == ["Interrupted."]


@pytest.fixture
def workers(tmp_path):
    """Their code is one module, `mine`."""
    (tmp_path / "mine.py").write_text("VERSION = 'first'")
    yield (made := Workers(sys.executable, tmp_path))
    made.close()


@pytest.fixture
def job(workers, tmp_path):
    """Runs some code in a worker, and gives its log, which starts with the worker's process id."""

    def job(code):
        (tmp_path / "job.py").write_text(f"import os\nprint(os.getpid(), flush=True)\n{code}")
        task = SimpleNamespace(script=str(tmp_path / "job.py"), log=[str(tmp_path / "log")], threads=3)
        workers.run(task, str(tmp_path))
        return (tmp_path / "log").read_text()

    return job


def test_no_job_gets_a_module_as_it_was_before_an_edit(job, tmp_path):
    """As when another branch is checked out in mid-run, and then the first again."""
    code = f"import sys; sys.path.append({str(tmp_path)!r}); import mine; print(mine.VERSION, flush=True)"
    for date, version in enumerate(["another", "first"]):
        (tmp_path / "mine.py").write_text(f"VERSION = {version!r}")
        os.utime(tmp_path / "mine.py", (date, date))
        assert job(code).split()[1] == version


def test_a_worker_that_dies_between_jobs_fails_none_and_an_interrupted_one_fails_its_own(job):
    """Snakemake would wait for ever for a job that raised KeyboardInterrupt."""
    os.kill(first := int(job("")), signal.SIGKILL)
    os.waitid(os.P_PID, first, os.WEXITED | os.WNOWAIT)
    assert int(job("")) != first
    with pytest.raises((JobFailed, KeyboardInterrupt), match="it was interrupted"):
        job("raise KeyboardInterrupt")


def test_a_worker_is_used_again_after_a_failure_and_replaced_after_its_death(workers, job, tmp_path):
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
