"""Python processes that run the workflow's scripts one after another, so that each imports the library once.

Snakemake's `script:` starts a new Python for every job, which takes longer than most of a study's jobs do.
A worker that dies fails only its own job, and one whose parent is gone ends with its job.
"""

import gc
import logging
import os
import pickle
import runpy
import signal
import subprocess
import sys
import weakref
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from fringecal.errors import InputError, one_line
from fringecal.study.running.folder import date_of

FAILED = "the job failed: "  # starts the line of a job's log that gives the cause
INTERRUPTED = "it was interrupted"
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Otherwise glibc hands each large array back to the system, and a tenth of the time goes in asking again.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}

log = logging.getLogger("fringecal")
_Worker = subprocess.Popen[bytes]
_Dates = list[int | None]
_Idle = dict[tuple[int, str], list[tuple[_Worker, _Dates]]]


class JobFailed(Exception):
    """Its message is the cause, in one line."""


class Workers:
    """As many as there are jobs at once. Each keeps the threads and temporary folder that it began with.

    It also keeps what it has imported, so it gets no more jobs once a module in `code` has been written to.
    """

    def __init__(self, python: str, code: Path) -> None:
        self._python, self._modules = python, [*code.rglob("*.py")]
        self._idle: _Idle = defaultdict(list)
        self.close = weakref.finalize(self, _dismiss, self._idle)

    def run(self, job: SimpleNamespace, scratch: str) -> None:
        """job: what its `script` sees as `snakemake`. Any thread may call this."""
        idle, dates = self._idle[job.threads, scratch], [*map(date_of, self._modules)]
        worker = _take(idle, dates) or self._start(job.threads, scratch)
        assert worker.stdin and worker.stdout
        try:
            pickle.dump(job, worker.stdin)
            worker.stdin.flush()
            cause = pickle.load(worker.stdout)
        except (EOFError, BrokenPipeError):
            worker.communicate()
            raise JobFailed(_death(worker.returncode)) from None
        idle.append((worker, dates))
        if cause is not None:
            raise JobFailed(cause)

    def _start(self, threads: int, scratch: str) -> _Worker:
        own = dict.fromkeys(_THREAD_COUNTS, str(threads)) | {"TMPDIR": scratch, "PYTHONSAFEPATH": "1"}
        pipe, environment = subprocess.PIPE, _KEEP_MEMORY | os.environ | own
        return subprocess.Popen([self._python, "-m", __name__], stdin=pipe, stdout=pipe, env=environment)


def _take(idle: list[tuple[_Worker, _Dates]], dates: _Dates) -> _Worker | None:
    with suppress(IndexError):
        while True:
            worker, began_with = idle.pop()
            if began_with == dates and worker.poll() is None:
                return worker
            worker.communicate()
    return None


def _dismiss(idle: _Idle) -> None:
    for workers in idle.values():
        while workers:
            workers.pop()[0].communicate()


def _death(status: int) -> str:
    if status in (128 + signal.SIGINT, -signal.SIGINT):
        return INTERRUPTED
    if status == -signal.SIGKILL:
        return "it was killed, which most often means that memory ran out; try fewer --cores"
    return f"its Python ended with {signal.strsignal(-status) if status < 0 else f'status {status}'}"


def _run(job: SimpleNamespace) -> str | None:
    """The cause, if it failed. Its messages, warnings and any traceback go to its log."""
    try:
        with open(job.log[0], "wb") as file:
            for stream in (1, 2):
                os.dup2(file.fileno(), stream)
        runpy.run_path(job.script, {"snakemake": job})
    except (InputError, OSError) as error:
        log.error("%s%s", FAILED, cause := one_line(error))
        return cause
    except Exception as error:
        log.exception("%s%s", FAILED, cause := one_line(f"{type(error).__name__}: {error}"))
        return cause
    return None


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    # Written line by line, since each job's log takes the place of the last.
    stream = open(2, "w", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False)  # noqa: SIM115
    logging.basicConfig(stream=stream, format="%(asctime)s %(message)s")
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk would otherwise give a traceback for each message
    log.setLevel(logging.INFO)
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(_run(pickle.load(sys.stdin.buffer)), replies)
    gc.freeze()  # the run waits for this process, whose last collection would take most of a second


if __name__ == "__main__":
    try:
        _serve()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
