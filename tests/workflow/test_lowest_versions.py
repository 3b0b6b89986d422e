"""The package with every direct dependency at the lowest version that pyproject.toml allows."""

import gzip
import os
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT
from fringe_files import FOCAL_LENGTH, images, write
from packaging.requirements import Requirement
from studies import TINY, run

from fringecal import open_result

SAMPLES = ROOT / "tests" / "samples"

pytestmark = [
    pytest.mark.installs,
    pytest.mark.skipif(
        not os.environ.get("FRINGECAL_TEST_INSTALLS"),
        reason="this test fetches every dependency; `make test-all` sets FRINGECAL_TEST_INSTALLS to run it",
    ),
    pytest.mark.skipif(sys.version_info >= (3, 12), reason="the lowest versions are those for Python 3.11"),
]


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for requirement in map(Requirement, project["dependencies"]):
        (lowest,) = (bound.version for bound in requirement.specifier if bound.operator == ">=")
        yield f"{requirement.name}=={lowest}"


def test_the_lowest_versions_install_and_work(tmp_path):
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    programs = tmp_path / "env" / "bin"
    run([sys.executable, "-m", "venv", "--without-pip", programs.parent], tmp_path)
    pip = [sys.executable, "-m", "pip", "--python", programs / "python"]
    # setuptools builds inside the source, where another test may be building too.
    source = tmp_path / "source"
    for name in ("src", "workflow", "profiles"):
        shutil.copytree(
            ROOT / name, source / name, ignore=shutil.ignore_patterns("*.egg-info", "__pycache__")
        )
    for path in filter(Path.is_file, ROOT.glob("[!.]*")):
        shutil.copy(path, source)
    run([*pip, "install", "--no-compile", source, *lowest_versions()], tmp_path, env=clean)

    def fringecal(*words):
        return run([programs / "fringecal", *words], tmp_path, env=clean)

    fringecal("solve", SAMPLES / "observation-1.nc", "--out", "solution.nc", "--report")
    solution = open_result(tmp_path / "solution.nc")
    assert solution.chi2 == pytest.approx(open_result(SAMPLES / "solution-1.nc").chi2)
    assert 'src="data:image/png' in (tmp_path / "solution.html").read_text(encoding="utf-8")

    plain = write(tmp_path / "fringes.fits", images(np.random.default_rng(0)))
    (tmp_path / "fringes.fits.gz").write_bytes(gzip.compress(plain.read_bytes()))
    fringecal("solve", "fringes.fits.gz", "--out", "optics.nc")
    assert open_result(tmp_path / "optics.nc").focal_length.item() == pytest.approx(FOCAL_LENGTH, abs=0.002)

    fringecal("study", "--config", TINY, "--out", "results")
    assert (tmp_path / "results/report.html").exists()
    study, stored = open_result(tmp_path / "results/study.nc"), open_result(SAMPLES / "study-1.nc")
    assert (study.status == "converged").sum() == (stored.status == "converged").sum() == 20
