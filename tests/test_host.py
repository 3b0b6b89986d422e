"""The library changes nothing in the program that uses it."""

import os
import subprocess
import sys

import pytest
from cases import ROOT
from studies import run
from threadpoolctl import threadpool_limits

import fringecal
from fringecal import redundant
from fringecal.cli import main
from fringecal.kernels.threads import blas_threads, one_blas_thread

LOCKING = "HDF5_USE_FILE_LOCKING"
HOST = """
import csv, gc, locale, logging, os, random, signal, sys, threading, warnings

# What these do to a process as they are first used is their own matter, and docs/api.md says it.
import astropy.io.fits, camb, matplotlib, netCDF4, numpy as np, scipy.linalg, scipy.sparse, scipy.special
import threadpoolctl, xarray, yaml
from astropy.utils import data, iers
xarray.decode_cf(xarray.Dataset())

def state():
    os.umask(umask := os.umask(0))
    return {
        "environment": dict(os.environ),
        "process": (os.getcwd(), umask, locale.setlocale(locale.LC_ALL), threading.active_count()),
        "python": (sys.path, sys.stdout, sys.stderr, sys.stdout.errors, sys.excepthook),
        "signals": [signal.getsignal(number) for number in sorted(signal.valid_signals())],
        "warnings": (warnings.filters, warnings.showwarning),
        "logging": (logging.root.level, logging.root.handlers, logging.raiseExceptions),
        "own logger": [(log.level, log.handlers) for log in map(logging.getLogger, LOGGERS)],
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "random": (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2:]),
        "numpy": (np.geterr(), np.get_printoptions()),
        "threads": sorted((one["filepath"], one["num_threads"]) for one in threadpoolctl.threadpool_info()),
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "astropy": (data.conf.allow_internet, iers.conf.auto_download, iers.conf.auto_max_age),
        "yaml": (yaml.SafeLoader.yaml_implicit_resolvers, yaml.SafeLoader.yaml_constructors),
        "files": (csv.field_size_limit(), netCDF4.get_chunk_cache(), dict(xarray.get_options())),
    }

LOGGERS = ("fringecal", "fringecal.progress")
threadpoolctl.threadpool_limits(2, "blas")
before = {name: repr(value) for name, value in state().items()}

import fringecal
from fringecal import redundant

samples = sys.argv[1]
config = fringecal.load_config(samples + "/config-1.yaml")
observation, truth = fringecal.simulate(config, config.base, np.random.default_rng(0))
fringecal.save_observation(observation, "o.nc")
solution = fringecal.solve(fringecal.open_observation("o.nc"))
fringecal.fix_gauge(observation.setup.instrument, truth)
fringecal.save_solution(solution, "s.nc")
fringecal.open_result("s.nc")
fringecal.beam("s.nc", np.zeros((1, 2)))
fringecal.leakage(solution, config)
with open("t.csv", "w") as table:
    table.write("horn_i,horn_j,state,pointing,channel,plane,detector,power\\n")
    table.writelines(f"0,1,{state},0,0,x,0,1\\n" for state in ("open", "i", "j", "both"))
fringecal.read_switches("t.csv", observation.setup)
try:
    fringecal.open_observation(samples + "/peaks-1.fits")
except fringecal.InputError:
    pass
groups = redundant.group_baselines([(x, y) for x in range(3) for y in range(3)])
redundant.solve_gains(groups, np.ones(36), 1e-4)
redundant.solve_jones(groups, np.ones((36, 1, 1)) * np.eye(2), 1e-4)
redundant.solve_stokes(groups, np.ones((36, 1)), 1e-4)

print("changed:", *(name for name, value in state().items() if repr(value) != before[name]))
"""
WRITER = "import fringecal, h5py; file = h5py.File('mine.h5', 'a'); print(flush=True); input()"


@pytest.fixture(autouse=True)
def with_locking(monkeypatch):
    monkeypatch.delenv(LOCKING, raising=False)


def test_every_public_function_leaves_its_host_as_it_was(tmp_path):
    assert all(f".{name}" in HOST for name in (*fringecal.__all__, *redundant.__all__))
    printed = run([sys.executable, "-c", HOST, ROOT / "tests" / "samples"], tmp_path)
    assert printed.splitlines()[-1] == "changed:"


def test_solves_that_overlap_on_the_hosts_threads_give_blas_its_threads_back():
    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == 1
        assert blas_threads() == 2


def test_the_hosts_own_hdf5_file_keeps_a_second_writer_out(tmp_path):
    pytest.importorskip("h5py")
    command, pipe = [sys.executable, "-c", WRITER], subprocess.PIPE
    with subprocess.Popen(command, cwd=tmp_path, stdin=pipe, stdout=pipe) as first:
        first.stdout.readline()
        assert "unable to lock file" in run(command, tmp_path, status=1, input="\n")
        first.communicate(b"\n")


@pytest.mark.parametrize(("given", "used"), [(None, "FALSE"), ("TRUE", "TRUE")])
def test_a_command_turns_locking_off_unless_told_and_only_while_it_runs(given, used, monkeypatch):
    if given:
        monkeypatch.setenv(LOCKING, given)
    monkeypatch.setattr("fringecal.cli._run", lambda _: os.environ[LOCKING])
    assert main(["simulate", "--out", "o.nc"]) == used
    assert os.environ.get(LOCKING) == given
