"""What a command must not depend on: a home to write in, a reader of its output, a notebook's settings, a
disk that grants locks, or being left to finish.

All this changes the whole process, so it is for commands and jobs. The library never uses it.
"""

import errno
import logging
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

_ENDING_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
_CLEANING_SECONDS = 5.0  # in which a further signal is a repeat: `timeout` and a closing terminal send two


class _Forgiving:
    """A stream that falls silent when its reader has gone, so that the work goes on."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._was_terminal = stream, stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO if self._was_terminal else None):
                raise
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, text: str) -> int:
        with self._forgiving():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._forgiving():
            self._stream.flush()


def _can_write(base: str, default: str, name: str) -> bool:
    """Whether a program could keep files in its folder under one of the XDG variables."""
    folder = Path(os.environ.get(base) or os.path.expanduser(default), name)
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    try:
        with tempfile.TemporaryFile(dir=nearest):
            return True
    except OSError:
        return False


@contextmanager
def environment(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def settled() -> Iterator[None]:
    """For this process and those that it starts.

    Enter it before netCDF4 or h5py is imported. Each one's HDF5 reads its setting as it loads, and keeps it.
    """
    changes = {"MPLBACKEND": "agg"}  # Jupyter's own need not be installed here, and we show no window
    if not os.environ.get("HDF5_USE_FILE_LOCKING"):
        changes["HDF5_USE_FILE_LOCKING"] = "FALSE"  # we write only under temporary names, which need no lock
    with ExitStack() as stack:
        for base, default in (("XDG_CACHE_HOME", "~/.cache"), ("XDG_CONFIG_HOME", "~/.config")):
            if not _can_write(base, default, "matplotlib") and not os.environ.get("MPLCONFIGDIR"):
                changes["MPLCONFIGDIR"] = stack.enter_context(tempfile.TemporaryDirectory())
                break
        if not _can_write("XDG_CACHE_HOME", "~/.cache", "snakemake"):
            changes["XDG_CACHE_HOME"] = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(environment(changes))
        stack.callback(setattr, logging, "raiseExceptions", logging.raiseExceptions)
        logging.raiseExceptions = False  # a log's disk may be full, or a folder's name in Latin-1
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is not None:
                forgiving: Any = _Forgiving(stream)
                stack.enter_context(redirect(forgiving))
                stack.callback(forgiving.flush)
        yield


@contextmanager
def ending_cleanly() -> Iterator[None]:
    """SIGTERM and SIGHUP raise KeyboardInterrupt inside, so that temporary files go as they do on Ctrl-C.

    Whatever becomes of that, leaving then raises SystemExit with 128 + the signal's number. A signal that is
    ignored, as by nohup, or that has a handler is left as it is. So are all outside the main thread.
    """
    received: list[int] = []
    cleaning_until = 0.0

    def interrupt(number: int, _frame: object) -> None:
        nonlocal cleaning_until
        if time.monotonic() >= cleaning_until:
            cleaning_until = time.monotonic() + _CLEANING_SECONDS
            received.append(number)
            raise KeyboardInterrupt

    may_handle = threading.current_thread() is threading.main_thread()
    handled = [one for one in _ENDING_SIGNALS if may_handle and signal.getsignal(one) == signal.SIG_DFL]
    try:
        for number in handled:
            signal.signal(number, interrupt)
        yield
    finally:
        if received:  # the handlers stay, since some scratch folders go only as Python ends
            raise SystemExit(128 + received[0])
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
