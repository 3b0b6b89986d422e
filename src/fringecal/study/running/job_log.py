"""A job's log, and the line in it that gives the cause of a failure. On a cluster, no more comes back."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fringecal.errors import InputError, one_line

INTERRUPTED = "it was interrupted"
_FAILED = "the job failed: "
_STDOUT, _STDERR = 1, 2

log = logging.getLogger("fringecal")


@contextmanager
def logging_to(path: str) -> Iterator[None]:
    """For the rest of the process. An exception inside is logged, and ends the process with status 1."""
    file = open(path, "w", encoding="utf-8", errors="backslashreplace")  # noqa: SIM115
    for stream in (_STDOUT, _STDERR):
        os.dup2(file.fileno(), stream)
    logging.basicConfig(stream=file, format="%(asctime)s %(message)s")
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk would otherwise give a traceback for each message
    log.setLevel(logging.INFO)
    try:
        yield
    except KeyboardInterrupt:
        log.error("%s%s", _FAILED, INTERRUPTED)
    except (InputError, OSError) as error:
        log.error("%s%s", _FAILED, one_line(error))
    except Exception as error:
        log.exception("%s%s", _FAILED, one_line(f"{type(error).__name__}: {error}"))
    else:
        return
    raise SystemExit(1)


def logged_cause(path: str) -> str:
    """Empty if the log gives none."""
    try:
        text = Path(path).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
    return text.partition(_FAILED)[2].partition("\n")[0]
