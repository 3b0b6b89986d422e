"""What a study prints, and what it needs of Snakemake."""

import logging
import os
import pty
import re
import shutil
import signal
import subprocess
from argparse import Namespace
from contextlib import suppress
from unittest.mock import Mock

import pandas as pd
import pytest
import snakemake.cli
from snakemake.settings.enums import Quietness
from snakemake.settings.types import OutputSettings
from snakemake_interface_logger_plugins.common import LogEvent
from studies import STUDY, TINY, run_warm, started, wait_for

from fringecal import load_config
from fringecal.study.design.costs import START_SECONDS, Cost
from fringecal.study.running.invocation import read_configs_as_typed
from fringecal.study.running.run import Run
from fringecal.study.running.snakefile import Results
from fringecal.study.running.workload import Work, Workload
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
    handler.close()
    assert bar.called == (quiet in ([], [Quietness.HOST]))


def test_choosing_the_jobs_writes_nothing_among_the_results_and_notices_another_run(folder, capsys):
    results = folder / "results/tiny"
    before = sorted(results.rglob("*"))
    chosen = Results(Run(load_config(TINY, overrides={"cosmology": {"tau": 0.06}}), results), is_frozen=False)
    assert sorted(results.rglob("*")) == before
    os.utime(results / "study.nc", (0, 0))
    with pytest.raises(SystemExit, match="2"):
        chosen.start()
    chosen.end(succeeded=False)
    assert "study.nc was changed while this run was starting" in capsys.readouterr().err


def test_all_output_can_be_deleted(folder):
    output = run_warm([*STUDY, "--config", TINY, "--", "--delete-all-output"], folder)
    assert "The results are in" not in output
    assert not [*(folder / "results/tiny").rglob("*.nc"), *(folder / "results/tiny").glob("*.csv")]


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


def test_sigterm_lets_the_running_job_finish_and_is_no_failure(tmp_path):
    with started([*STUDY, "--config", TINY, "--cores", "1", "--", "aggregate"], tmp_path) as study:
        wait_for(lambda: "To run" in (tmp_path / "run.log").read_text(), study)
        study.terminate()
        assert study.wait(timeout=120) == 1
    printed = (tmp_path / "run.log").read_text()
    assert ("Interrupted." in printed, "Error" in printed) == (True, False)
    assert len([*tmp_path.glob("results/tiny/parts/*/*.nc")]) >= 1


def watched(*records, interrupted=False):
    """Gives the bar's handler some of Snakemake's events, with messages that say nothing."""
    handler = LogHandler(OutputSettings(quiet=[Quietness.PROGRESS]), LogHandlerSettings(bar=True))
    try:
        if interrupted:
            with pytest.raises(KeyboardInterrupt):
                signal.getsignal(signal.SIGINT)(signal.SIGINT, None)
        for record in ({"event": LogEvent.WORKFLOW_STARTED}, *records):
            handler.emit(logging.makeLogRecord({"levelno": logging.INFO, "msg": "reworded"} | record))
    finally:
        handler.close()


ONE_JOB = [
    {"event": LogEvent.RUN_INFO, "stats": {"solve": 1, "total": 1}},
    {"event": LogEvent.JOB_STARTED},
    {"event": LogEvent.JOB_INFO, "jobid": 1, "rule_name": "solve", "wildcards": {}},
]
ERROR = {"levelno": logging.ERROR}
FAILURE = ERROR | {"event": LogEvent.JOB_ERROR, "jobid": 1, "output": ["a.nc"], "log": [], "rule_msg": None}
DENIED = "Traceback (most recent call last):\n  File ...\nPermissionError: [Errno 13] Permission denied: 'a'"


@pytest.mark.parametrize(
    ("records", "interrupted", "expected"),
    [
        pytest.param([{}], False, ["Nothing to be done"], id="up to date"),
        pytest.param([*ONE_JOB, {"event": LogEvent.JOB_FINISHED, "job_id": 1}], False, [], id="done"),
        pytest.param([*ONE_JOB, ERROR, FAILURE, ERROR], True, ["Interrupted."], id="Ctrl-C"),
        pytest.param(
            [*ONE_JOB, ERROR, FAILURE | {"rule_msg": "cancelled"}, ERROR],
            False,
            ["The job for a.nc failed: cancelled", "Complete logs"],
            id="failed",
        ),
        pytest.param(
            [*ONE_JOB, FAILURE, ERROR | {"msg": "status -9"}],
            False,
            ["The job for a.nc failed: it gave no cause", "status -9", "Complete logs"],
            id="killed",
        ),
        pytest.param(
            [*ONE_JOB, ERROR | {"event": LogEvent.ERROR, "exception": "PermissionError", "msg": DENIED}],
            False,
            ["PermissionError: [Errno 13] Permission denied: 'a'", "Complete logs"],
            id="read-only",
        ),
    ],
)
def test_how_a_run_ended_is_told_from_snakemakes_events_alone(
    capsys, monkeypatch, records, interrupted, expected
):
    monkeypatch.setattr(logging.getLogger("snakemake"), "handlers", [])
    monkeypatch.setattr("fringecal.study.running.watch.shell", Mock())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        watched(*records, interrupted=interrupted)
    finally:
        signal.signal(signal.SIGINT, previous)
    lines = [line for line in "".join(capsys.readouterr()).splitlines() if not line.startswith("To run")]
    assert [line[: len(start)] for line, start in zip(lines, expected, strict=True)] == expected


def test_the_time_left_follows_the_pace_of_the_finished_jobs():
    """Forty jobs of an estimated 10 s take 30 s each, two at a time."""
    now, work = [0.0], Work(Cost(10 - START_SECONDS, 0, solves=1))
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


@pytest.mark.parametrize("change", ["no such function", "other options"])
def test_a_snakemake_that_the_patch_does_not_fit_is_left_as_it_is(monkeypatch, tmp_path, change):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snakemake.cli.args_to_api", lambda given, parser: given)
    if change == "no such function":
        monkeypatch.delattr("snakemake.cli.args_to_api")
    read_configs_as_typed()
    if change == "no such function":
        assert not hasattr(snakemake.cli, "args_to_api")
    else:
        assert snakemake.cli.args_to_api(Namespace(config=["a.b=1"]), None) == Namespace(config=["a.b=1"])
