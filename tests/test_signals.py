"""A command that is ended by a signal leaves nothing behind."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from cases import ROOT

from fringecal.surroundings import ending_cleanly

# The command, which gets its signal once it has written part of its file.
SIMULATE = """
import os, signal, sys
from fringecal import cli
from fringecal.files.campaign import observations
observations._sigma_writer = lambda *_: lambda rows: signal.raise_signal(signal.SIGTERM)
sys.exit(cli.main(["simulate", "--config", sys.argv[1], "--out", "o.nc"]))
"""
# A job with a scratch folder that goes only as Python ends. The signal comes again at each step of the way.
JOB = """
import atexit, signal, sys, tempfile
from fringecal.files.atomic import replacing
from fringecal.surroundings import ending_cleanly
number = int(sys.argv[1])
signal.signal(number, signal.Handlers[sys.argv[2]])
with ending_cleanly(), replacing("o.nc") as temporary:
    scratch = tempfile.TemporaryDirectory(dir=".")
    temporary.write_text("new")
    atexit.register(signal.raise_signal, number)
    try:
        signal.raise_signal(number)
    finally:
        signal.raise_signal(number)
        print("cleaned")
"""


def ended(script, *arguments, folder):
    (folder / "o.nc").write_text("old")
    command = [sys.executable, "-W", "ignore", "-c", script, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert os.listdir(folder) == ["o.nc"]
    return done.returncode, done.stdout + done.stderr, (folder / "o.nc").read_text()


def test_a_command_that_is_terminated_as_it_writes_keeps_only_the_old_file(tmp_path):
    config = ROOT / "tests" / "samples" / "config-1.yaml"
    assert ended(SIMULATE, config, folder=tmp_path) == (143, "fringecal simulate: interrupted\n", "old")


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_repeated_signal_does_not_stop_the_cleaning(name, status, tmp_path):
    assert ended(JOB, int(signal.Signals[name]), "SIG_DFL", folder=tmp_path) == (status, "cleaned\n", "old")


def test_a_job_under_nohup_goes_on(tmp_path):
    assert ended(JOB, int(signal.SIGHUP), "SIG_IGN", folder=tmp_path) == (0, "cleaned\n", "new")


@pytest.mark.parametrize("handler", [signal.SIG_DFL, print], ids=["default", "own"])
def test_the_callers_handler_is_there_afterwards(handler):
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with ending_cleanly():
            assert (signal.getsignal(signal.SIGTERM) == handler) == (handler is print)
        assert signal.getsignal(signal.SIGTERM) == handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_command_can_run_outside_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(ending_cleanly()(lambda: "ran")).result() == "ran"
