"""The progress that long work shows."""

import io
import logging
import re
import sys

import pytest

from fringecal import progress
from fringecal.progress import PlainLines, Progress, State, progress_bar


@pytest.mark.parametrize("seconds", [120, 3600, 30 * 86_400])
@pytest.mark.parametrize("is_known", [True, False])
def test_work_of_any_length_prints_a_line_now_and_then(capsys, seconds, is_known):
    lines = PlainLines()
    for tick in range(1, 20_001):
        elapsed = seconds * tick / 20_000
        lines.show(State("[b]busy", *((tick / 20_000, seconds - elapsed) if is_known else ())), elapsed)
    printed = capsys.readouterr().err.splitlines()
    assert 5 <= len(printed) <= 33
    assert all(line.startswith("[b]busy (") and ("left" in line) == is_known for line in printed)


def test_the_time_left_comes_from_the_pace_of_the_present_stage(monkeypatch):
    readers = []
    monkeypatch.setattr(progress.Bar, "__init__", lambda self, read: readers.append(read))
    monkeypatch.setattr(progress.Bar, "close", lambda self: None)
    times = iter([0, 100, 110, 200, 204])
    monkeypatch.setattr(
        progress.log, "filters", [lambda record: vars(record).update(created=next(times)) or 1]
    )
    with progress_bar():
        tell, found = Progress(), []
        for stage in [("reading",), ("first", 0.1), ("first", 0.2), ("second", 0.0), ("second", 0.5)]:
            tell(*stage)
            found.append(readers[0]().seconds_left)
    assert found == [None, None, pytest.approx(80), None, pytest.approx(4)]
    assert (progress.log.handlers, progress.log.level) == ([], logging.NOTSET)


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "utf-8"])
@pytest.mark.parametrize("width", [25, 80])
def test_the_bar_keeps_to_one_line_and_leaves_the_cursor_in_sight(monkeypatch, encoding, width):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace")
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", str(width))
    line = progress._TerminalLine()
    line.show(State("χ² is falling " * 9, 0.5, 60), 60)
    shown = terminal.buffer.getvalue().decode(encoding)
    line.close()
    assert "50%, 01:00 so far" in shown
    assert max(map(len, re.sub(r"\x1b\[[?\d;]*\w", "", shown).splitlines())) <= width
    assert shown.rfind("\x1b[?25h") > shown.rfind("\x1b[?25l")


def test_short_work_prints_nothing_unless_it_is_verbose(capsys):
    for options, expected in (({}, ""), ({"verbose": True}, "   0 s: step 1\n"), ({"quiet": True}, "")):
        with progress_bar(**options):
            Progress()("step 1")
        assert capsys.readouterr().err == expected
