"""Reading Snakemake's log events, to tell the user what a run will take, how far it is and why it failed.

Only the events and their fields are read, and never the wording of a message.
"""

import builtins
import logging
import shlex
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import FrameType
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.shell import shell
from snakemake_interface_logger_plugins.common import LogEvent

from fringecal.errors import one_line
from fringecal.progress import Bar, State
from fringecal.study.running.job_log import INTERRUPTED, logged_cause
from fringecal.study.running.workload import Work, Workload

_CARRY_ON = "Interrupted. The same command carries on from the jobs that are finished."
_NO_CAUSE = "it gave no cause, which most often means that it was killed as memory ran out; try fewer --cores"

_unclosed: list["Estimator"] = []


def close_readers() -> None:
    """Older releases of Snakemake leave their plugins open until Python ends."""
    for reader in [*_unclosed]:
        reader.close()


def notice_sigterm() -> None:
    """Call it when Snakemake's scheduler has put in its own handler."""
    for reader in _unclosed:
        if isinstance(reader, Watcher):
            reader.notice(signal.SIGTERM)


class Estimator:
    """Prints the estimate beside Snakemake's own log. The Snakefile logs what its rules cost."""

    def __init__(self, is_dry: bool = False) -> None:
        _unclosed.append(self)
        self._is_dry = is_dry
        self._rules: Mapping[str, Work] = {}
        self._read_cores: Callable[[], int] = lambda: 1
        self._workload: Workload | None = None
        self._estimate = ""

    def read(self, record: Any) -> None:
        event = getattr(record, "event", None)
        if hasattr(record, "rule_work"):
            self._rules, self._read_cores = record.rule_work, record.read_cores
            self._estimate = Workload({}, {}).estimate(1)
        elif event == LogEvent.RUN_INFO and hasattr(record, "stats") and self._workload is None:
            counts = {rule: count for rule, count in record.stats.items() if rule not in ("all", "total")}
            self._workload = Workload(self._rules, counts)
            self._estimate = self._workload.estimate(self._cores())
        elif event == LogEvent.JOB_STARTED:
            self._print_estimate()

    def _cores(self) -> int:
        try:
            return self._read_cores()
        except WorkflowError:  # a cluster's profile need not give any
            return 1

    def _print_estimate(self) -> None:
        if self._estimate:
            print(self._estimate, flush=True)
        self._estimate = ""

    def close(self) -> None:
        if self in _unclosed:
            _unclosed.remove(self)
            self._end()

    def _end(self) -> None:
        if self._is_dry:
            self._print_estimate()


class Watcher(Estimator):
    """Takes the place of Snakemake's log on the screen. describe: gives a record as that log would."""

    def __init__(self, describe: Callable[[logging.LogRecord], str], is_quiet: bool) -> None:
        super().__init__()
        self._describe, self._is_quiet, self._turn = describe, is_quiet, threading.Lock()
        self._bar: Bar | None = None
        self._reported: set[str] = set()
        self._has_begun = self._has_run_jobs = self._is_interrupted = self._is_explained = False
        self._answers: list[logging.LogRecord] = []  # what was asked for in place of a run, such as the rules
        self._errors: list[logging.LogRecord] = []  # most only repeat that a job has failed
        self._undo = ExitStack()
        self._stray = self._catch_stray_output()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            self.notice(number)

    def _catch_stray_output(self) -> Path:
        """A file for what jobs print before they have opened their logs, such as a traceback for Ctrl-C."""
        path = Path(self._undo.enter_context(tempfile.TemporaryDirectory()), "stray.log")
        path.touch()
        shell.prefix(f"exec 2>>{shlex.quote(str(path))}; ".replace("{", "{{").replace("}", "}}"))
        return path

    def notice(self, number: int) -> None:
        """Remember a signal on its way to its handler, for Snakemake reports an interruption as a failure."""
        handler = signal.getsignal(number)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return

        def interrupt(number: int, frame: FrameType | None) -> None:
            self._is_interrupted = True
            handler(number, frame)

        signal.signal(number, interrupt)
        self._undo.callback(signal.signal, number, handler)

    def read(self, record: Any) -> None:
        super().read(record)
        event = getattr(record, "event", None)
        if self._workload is not None:
            with self._turn:
                self._count(self._workload, event, record)
        if self._is_interrupted:
            self._report(_CARRY_ON)
        elif event == LogEvent.WORKFLOW_STARTED:
            self._has_begun = True
        elif event == LogEvent.JOB_STARTED:
            self._has_run_jobs = True
            if self._bar is None and not self._is_quiet:
                self._bar = Bar(self._state)
        elif event == LogEvent.JOB_ERROR:
            self._report_failure(record)
        elif record.levelno >= logging.ERROR:
            self._errors.append(record)
        elif record.levelno >= logging.WARNING:
            print(self._describe(record), file=sys.stderr, flush=True)
        elif not self._has_begun and not hasattr(record, "rule_work"):
            self._answers.append(record)

    @staticmethod
    def _count(workload: Workload, event: LogEvent | None, record: Any) -> None:
        if event == LogEvent.JOB_INFO:
            workload.start(record.jobid, record.rule_name, record.wildcards)
        elif event == LogEvent.JOB_FINISHED:
            workload.finish(record.job_id)
        elif event == LogEvent.JOB_ERROR:
            workload.fail(record.jobid)

    def _state(self) -> State:
        with self._turn:
            return self._workload.state() if self._workload else State("")

    def _report_failure(self, record: Any) -> None:
        """Snakemake reports each failure again at the end, and a retry may fail as its first try did."""
        stray = self._stray.read_text(encoding="utf-8", errors="replace").splitlines()[-1:]
        cause = next(filter(None, [*map(logged_cause, record.log), record.rule_msg, *stray]), "")
        self._is_explained |= bool(cause)
        if cause == INTERRUPTED:
            self._report(_CARRY_ON)
            return
        job = record.output[0] if record.output else record.rule_name
        logs = [f"  Its log is {Path(path).absolute()}" for path in record.log if Path(path).exists()]
        self._report(f"The job for {job} failed: {cause or _NO_CAUSE}", *logs)

    def _report(self, *lines: str) -> None:
        if lines[0] not in self._reported:
            self._reported.add(lines[0])
            print(*map(one_line, lines), sep="\n", file=sys.stderr, flush=True)

    def _end(self) -> None:
        with self._undo:
            if self._bar is not None:
                self._bar.close()
            self._conclude()

    def _conclude(self) -> None:
        has_jobs_left = self._workload is not None and not self._workload.is_done
        is_unfinished = self._has_run_jobs and has_jobs_left
        if self._is_interrupted:
            self._report(_CARRY_ON)
            # After a second Ctrl-C, jobs end when Snakemake has no handlers left.
            logging.getLogger("snakemake").addHandler(logging.NullHandler())
            return
        for record in [] if self._has_begun else self._answers:
            print(self._describe(record), file=sys.stderr)
        for record in self._errors:
            if _is_from_system(record):  # such as a folder that cannot be written; the rest is a traceback
                self._report(record.getMessage().strip().splitlines()[-1])
            elif not self._is_explained:
                print(self._describe(record), file=sys.stderr)
        if is_unfinished and _CARRY_ON not in self._reported:
            print(f"Complete logs are in {Path('.snakemake', 'log').absolute()}", file=sys.stderr)
        if self._has_begun and not (self._has_run_jobs or has_jobs_left or self._errors):
            print("Nothing to be done: what was asked for is up to date.", flush=True)


def _is_from_system(record: logging.LogRecord) -> bool:
    """An error's event names the class of its exception."""
    kind = getattr(builtins, getattr(record, "exception", ""), None)
    return isinstance(kind, type) and issubclass(kind, OSError)
