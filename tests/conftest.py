import fcntl
import gc
import os
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
from studies import bare, run_warm
from threadpoolctl import threadpool_limits

from fringecal import progress

LONGEST_ID = 60  # characters of one parameter; a longer text is a file's content, and no name


def pytest_addoption(parser):
    parser.addoption(
        "--many-draws", action="store_true", help="only the Monte Carlo tests, at their large size"
    )


def pytest_make_parametrize_id(val, argname):
    """Bytes and long texts go by their argument's name, so that a test's ID is the same in every process.

    What is generated may hold the time, as gzip's header does, and xdist stops if its workers' IDs differ.
    """
    if isinstance(val, bytes) or (isinstance(val, str) and len(val) > LONGEST_ID):
        return argname
    return None


def pytest_collection_modifyitems(config, items):
    """The tiny study's tests are the longest. One worker begins with them, and none has to wait for it."""
    if config.getoption("many_draws"):
        items[:] = [item for item in items if "draws" in item.fixturenames]
    items.sort(key=lambda item: "tiny_study" not in item.fixturenames)


def pytest_collection_finish():
    """What has been imported stays, so the garbage collector need not go through it again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The test problems are too small for threads to pay, here and in the processes that tests start."""
    with threadpool_limits(1), pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


@pytest.fixture(scope="session", autouse=True)
def signals_reach_children():
    """`make test &` and nohup ignore these, and children inherit that. They do not inherit a handler."""
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda number, frame: None)


@pytest.fixture(scope="session", autouse=True)
def cached_bytecode():
    """The workflow's tests start hundreds of Pythons, which should not each compile the package."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        yield


@pytest.fixture(scope="session", autouse=True)
def stopped_progress_clock():
    """Work that lasts a few seconds prints its progress, so a slow machine would change what tests read."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: 0.0))
        yield


@pytest.fixture
def no_figures(monkeypatch):
    """For a test of the words on a solution's page. The figures take seconds, and other tests draw them."""
    monkeypatch.setattr("fringecal.report.solution_page.embedded", lambda _: "")


@pytest.fixture
def draws(request):
    """A Monte Carlo test's size: `draws(few, many)`. benchmarks/monte_carlo.py asks for the second."""
    return lambda few, many: many if request.config.getoption("many_draws") else few


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("FRINGECAL_REFERENCE_DATA")
    if not folder:
        pytest.skip("FRINGECAL_REFERENCE_DATA is not set, so the reference data are not at hand")
    return Path(folder)


@pytest.fixture(scope="session")
def tiny_study(tmp_path_factory):
    """The folder in which Snakemake ran the tiny study on two cores. Tests that write copy it first.

    It runs once. Each worker gets a copy, since even a dry run writes to .snakemake.
    """
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    finished = shared / "tiny study"
    with (shared / "tiny study.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not finished.exists():
            folder = tmp_path_factory.mktemp("a study")
            run_warm(bare(), folder)
            folder.rename(finished)
    return shutil.copytree(finished, own / "a study")
