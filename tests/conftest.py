import os
from pathlib import Path

import pytest
from studies import bare, run
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The test problems are too small for threads to pay."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def cached_bytecode():
    """The workflow's tests start hundreds of Pythons, which should not each compile the package."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        yield


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("FRINGECAL_REFERENCE_DATA")
    if not folder:
        pytest.skip("FRINGECAL_REFERENCE_DATA is not set, so the reference data are not at hand")
    return Path(folder)


@pytest.fixture(scope="session")
def tiny_study(tmp_path_factory):
    """The folder in which Snakemake ran the tiny study on two cores. Tests that write copy it first."""
    folder = tmp_path_factory.mktemp("a study")
    run(bare(), folder)
    return folder
