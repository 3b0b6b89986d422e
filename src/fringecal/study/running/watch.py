"""Reading Snakemake's log events, to tell the user what a run will take, how far it is and why it failed."""

import logging
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from snakemake_interface_logger_plugins.common import LogEvent

from fringecal.errors import one_line
from fringecal.progress import Bar, State
from fringecal.study.running.workers import FAILED, INTERRUPTED, JobFailed
from fringecal.study.running.workload import RuleWork, Workload

# What Snakemake adds to a job's failure, or to a second Ctrl-C.
_SAID_ALREADY = (
    JobFailed.__name__,
    "KeyboardInterrupt",
    "Exiting because a job",
    "At least one job did not complete",
)
_STOPPING = ("Terminating processes on user request", "Will exit after finishing")
_CARRY_ON = "Interrupted. The same command carries on from the jobs that are finished."


class Estimator:
    """Prints the estimate beside Snakemake's own log. The Snakefile logs what its rules cost."""

    def __init__(self) -> None:
        self._rules: Mapping[str, RuleWork] = {}
        self._cores = 1
        self._workload: Workload | None = None
        self._estimate = ""

    def read(self, record: Any) -> None:
        if hasattr(record, "rule_work"):
            self._rules, self._cores = record.rule_work, record.local_cores
            self._estimate = Workload({}, {}).estimate(1)
        elif hasattr(record, "stats") and self._workload is None:
            counts = {rule: count for rule, count in record.stats.items() if rule not in ("all", "total")}
            self._workload = Workload(self._rules, counts)
            self._estimate = self._workload.estimate(self._cores)
        elif getattr(record, "event", None) == LogEvent.JOB_STARTED:
            self._print_estimate()

    def _print_estimate(self) -> None:
        if self._estimate:
            print(self._estimate, flush=True)
        self._estimate = ""

    def close(self, is_dry: bool) -> None:
        if is_dry:
            self._print_estimate()


class Watcher(Estimator):
    """Takes the place of Snakemake's log on the screen. describe: gives a record as that log would."""

    def __init__(self, describe: Callable[[logging.LogRecord], str], is_quiet: bool) -> None:
        super().__init__()
        self._describe, self._is_quiet, self._turn = describe, is_quiet, threading.Lock()
        self._bar: Bar | None = None
        self._causes: dict[str, str] = {}
        self._reported: set[str] = set()
        self._has_failed = False
        # Until jobs are run, the log may be what was asked for, such as a list of the rules.
        self._early: list[logging.LogRecord] | None = []

    def read(self, record: Any) -> None:
        super().read(record)
        event = getattr(record, "event", None)
        if self._workload is not None:
            with self._turn:
                self._count(self._workload, event, record)
        if event == LogEvent.WORKFLOW_STARTED:
            self._early = None
        elif event == LogEvent.JOB_STARTED and self._bar is None and not self._is_quiet:
            self._bar = Bar(self._state)
        elif hasattr(record, "job_log"):
            self._causes[record.job_log] = record.getMessage()
        elif event == LogEvent.JOB_ERROR:
            self._report_failure(record)
        elif record.levelno >= logging.WARNING:
            if not (self._reported or self._causes) or not any(text in record.msg for text in _SAID_ALREADY):
                print(self._describe(record), file=sys.stderr, flush=True)
        elif self._early is not None:
            self._early += [] if hasattr(record, "rule_work") else [record]
        elif record.msg.startswith(_STOPPING):
            self._report(_CARRY_ON)
        elif record.msg.startswith("Falling back to 'sacct'"):
            self._report(record.msg, "That never ends on a cluster without accounting; see docs/cluster.md.")
        elif record.msg.startswith("Nothing to be done"):
            print("Nothing to be done: the results are up to date.", flush=True)
        elif self._has_failed and record.msg.startswith("Complete log"):
            print(record.msg, file=sys.stderr, flush=True)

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
        logs = [path for path in record.log if Path(path).exists()]
        causes = [self._causes.get(path) or _logged_cause(path) for path in record.log]
        cause = next(filter(None, [*causes, record.rule_msg]), "it gave no cause")
        if cause == INTERRUPTED:
            self._report(_CARRY_ON)
            return
        lines = [f"The job for {record.output[0] if record.output else record.rule_name} failed: {cause}"]
        lines += [f"  Its log is {Path(path).absolute()}" for path in logs]
        self._has_failed = True
        self._report(*lines)

    def _report(self, *lines: str) -> None:
        if lines[0] not in self._reported:
            self._reported.add(lines[0])
            print(*map(one_line, lines), sep="\n", file=sys.stderr, flush=True)

    def close(self, is_dry: bool) -> None:
        if self._bar is not None:
            self._bar.close()
        if _CARRY_ON in self._reported:  # after a second Ctrl-C, jobs end when Snakemake has no handlers left
            logging.getLogger("snakemake").addHandler(logging.NullHandler())
        for record in self._early or ():
            print(self._describe(record), file=sys.stderr)
        self._early = None


def _logged_cause(path: str) -> str:
    """On a cluster, the job's own log is all that comes back."""
    try:
        text = Path(path).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
    return text.partition(FAILED)[2].partition("\n")[0]
