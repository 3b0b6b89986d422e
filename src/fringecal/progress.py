"""Progress messages, which only long solves send."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("fringecal.progress")
_QUIET_SECONDS = 5.0


class Progress:
    """Logs at level INFO once the work has taken a few seconds, and at level DEBUG before."""

    def __init__(self) -> None:
        self._began = time.monotonic()

    def __call__(self, message: str) -> None:
        elapsed = time.monotonic() - self._began
        log.log(logging.INFO if elapsed > _QUIET_SECONDS else logging.DEBUG, "%4.0f s: %s", elapsed, message)


@contextmanager
def printed(level: int) -> Iterator[None]:
    """Show the messages of this level and above on the standard error stream."""
    handler, before = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)
