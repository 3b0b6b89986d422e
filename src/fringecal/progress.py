"""Progress: the messages that long work logs, and the bar that shows them."""

import logging
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

log = logging.getLogger("fringecal.progress")
_QUIET_SECONDS = 5.0  # shorter work logs nothing at level INFO, and plain lines are no closer than this
_TICK_SECONDS = 0.25
_STEP = 0.1  # of the work, between two plain lines


class Progress:
    """Logs at level INFO once the work has taken a few seconds, and at level DEBUG before."""

    def __init__(self) -> None:
        self._began = time.monotonic()

    def __call__(self, message: str, fraction: float | None = None) -> None:
        """fraction: how much of this stage is done, if that is known."""
        elapsed = time.monotonic() - self._began
        level = logging.INFO if elapsed > _QUIET_SECONDS else logging.DEBUG
        log.log(level, "%4.0f s: %s", elapsed, message, extra={"stage": message, "fraction": fraction})


@dataclass(frozen=True)
class State:
    text: str
    fraction: float | None = None
    seconds_left: float | None = None

    def figures(self, elapsed: float) -> str:
        parts = [] if self.fraction is None else [f"{math.floor(100 * self.fraction)}%"]
        parts.append(f"{_clock(elapsed)} so far")
        if self.seconds_left is not None:
            parts.append(f"about {_clock(self.seconds_left)} left")
        return ", ".join(parts)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))).removeprefix("0:")


class PlainLines:
    """A line for each tenth of the work, and whenever the time has grown by half, so that few are printed."""

    def __init__(self) -> None:
        self._elapsed, self._fraction = 0.0, 0.0

    def show(self, state: State, elapsed: float) -> None:
        has_moved = state.fraction is not None and abs(state.fraction - self._fraction) >= _STEP
        is_late = elapsed >= (1.5 if state.fraction is None else 3) * self._elapsed
        if state.text and elapsed >= self._elapsed + _QUIET_SECONDS and (has_moved or is_late):
            self._elapsed, self._fraction = elapsed, state.fraction or 0
            print(f"{state.text} ({state.figures(elapsed)})", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


class _TerminalLine:
    """Without a fraction the bar only pulses. What else is printed meanwhile goes above it."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        cut: dict[str, Any] = {"no_wrap": True, "overflow": "crop"}  # an ellipsis is not ASCII
        self._shown = progress.Progress(
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.fields[figures]} |", markup=False, table_column=Column(**cut)),
            progress.TextColumn("{task.description}", markup=False, table_column=Column(ratio=1, **cut)),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            expand=True,
            redirect_stdout=sys.stdout.isatty(),
        )

    def show(self, state: State, elapsed: float) -> None:
        if elapsed < 1 or not state.text:
            return
        for task in self._shown.task_ids:  # a task that had a total cannot lose it
            self._shown.remove_task(task)
        total = None if state.fraction is None else 1000
        completed = int(1000 * (state.fraction or 0))
        # What the stream cannot spell grows as it is written, and a line that wraps is never erased.
        console = self._shown.console
        text = state.text.encode(console.encoding, "backslashreplace").decode(console.encoding)
        self._shown.add_task(text, total=total, completed=completed, figures=state.figures(elapsed))
        self._shown.start()
        console.show_cursor()  # or it would stay hidden after `kill` or Ctrl-Z

    def close(self) -> None:
        if self._shown.live.is_started:
            self._shown.stop()


class Bar:
    """Shows what `read` returns on the standard error stream, until it is closed."""

    def __init__(self, read: Callable[[], State]) -> None:
        is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._read, self._line = read, _TerminalLine() if is_terminal else PlainLines()
        self._began, self._closed = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)
        self._thread.start()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            self._line.show(self._read(), time.monotonic() - self._began)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._line.close()


class _Latest(logging.Handler):
    """Keeps the last message. The time left is that of its stage, from the pace since the stage began."""

    def __init__(self) -> None:
        super().__init__()
        self.state, self._first = State(""), (0.0, 0.0)

    def emit(self, record: logging.LogRecord) -> None:
        text, fraction, left = vars(record)["stage"], vars(record)["fraction"], None
        if fraction is not None:
            if self.state.fraction is None or fraction < self.state.fraction:
                self._first = record.created, fraction
            elif fraction > self._first[1]:
                left = (record.created - self._first[0]) * (1 - fraction) / (fraction - self._first[1])
        self.state = State(text, fraction, left)


@contextmanager
def progress_bar(quiet: bool = False, verbose: bool = False) -> Iterator[None]:
    """Show the progress of the work inside as a bar, or if `verbose` print each of its messages."""
    with ExitStack() as stack:
        if not quiet:
            handler = logging.StreamHandler() if verbose else _Latest()
            if isinstance(handler, _Latest):
                stack.callback(Bar(lambda: handler.state).close)
            stack.callback(log.setLevel, log.level)
            stack.callback(log.removeHandler, handler)
            log.addHandler(handler)
            log.setLevel(logging.DEBUG)
        yield
