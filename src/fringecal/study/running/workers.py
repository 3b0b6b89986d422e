"""Python processes that run the workflow's scripts one after another, so that each imports the library once.

Snakemake's `script:` starts a new Python for every job, which takes longer than most of a study's jobs do.
A worker that dies fails only its own job, and one whose parent is gone ends with its job.
"""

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
from types import SimpleNamespace

from fringecal.errors import InputError, one_line

FAILED = "the job failed: "  # starts the line of a job's log that gives the cause
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Otherwise glibc hands each large array back to the system, and a tenth of the time goes in asking again.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
_INTERRUPTED = 128 + signal.SIGINT

log = logging.getLogger("fringecal")
_Idle = dict[tuple[int, str], list[subprocess.Popen[bytes]]]


class JobFailed(Exception):
    """Its message is the cause, in one line."""


class Workers:
    """As many as there are jobs at once. Each keeps the threads and temporary folder that it began with."""

    def __init__(self, python: str) -> None:
        self._python = python
        self._idle: _Idle = defaultdict(list)
        self.close = weakref.finalize(self, _dismiss, self._idle)

    def run(self, job: SimpleNamespace, scratch: str) -> None:
        """job: what its `script` sees as `snakemake`. Any thread may call this."""
        idle = self._idle[job.threads, scratch]
        try:
            worker = idle.pop()
        except IndexError:
            worker = self._start(job.threads, scratch)
        assert worker.stdin and worker.stdout
        try:
            pickle.dump(job, worker.stdin)
            worker.stdin.flush()
            cause = pickle.load(worker.stdout)
        except (EOFError, BrokenPipeError):
            worker.communicate()
            if worker.returncode in (_INTERRUPTED, -signal.SIGINT):
                raise KeyboardInterrupt from None
            raise JobFailed(_death(worker.returncode)) from None
        idle.append(worker)
        if cause is not None:
            raise JobFailed(cause)

    def _start(self, threads: int, scratch: str) -> subprocess.Popen[bytes]:
        own = dict.fromkeys(_THREAD_COUNTS, str(threads)) | {"TMPDIR": scratch, "PYTHONSAFEPATH": "1"}
        pipe, environment = subprocess.PIPE, _KEEP_MEMORY | os.environ | own
        return subprocess.Popen([self._python, "-m", __name__], stdin=pipe, stdout=pipe, env=environment)


def _dismiss(idle: _Idle) -> None:
    for workers in idle.values():
        while workers:
            workers.pop().communicate()


def _death(status: int) -> str:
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
    # Unbuffered, since each job's log takes the place of the last.
    stream = open(2, "w", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False)  # noqa: SIM115
    logging.basicConfig(stream=stream, format="%(asctime)s %(message)s")
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk would otherwise give a traceback for each message
    log.setLevel(logging.INFO)
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(_run(pickle.load(sys.stdin.buffer)), replies)


if __name__ == "__main__":
    try:
        _serve()
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
