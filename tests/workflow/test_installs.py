"""The package as others install it: into a new environment, away from the checkout."""

import os
import sys
import zipfile

import pytest
from cases import ROOT
from studies import TINY, assert_same_numbers, run

from fringecal import open_result
from fringecal.files.provenance import commit

pytestmark = [
    pytest.mark.installs,
    pytest.mark.skipif(
        not os.environ.get("FRINGECAL_TEST_INSTALLS"),
        reason="these tests fetch every dependency; `make test-all` sets FRINGECAL_TEST_INSTALLS to run them",
    ),
]


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """Those of a new environment, with a space in its path. The first install brings the dependencies."""
    folder = tmp_path_factory.mktemp("new env")
    run([sys.executable, "-m", "venv", "--without-pip", folder], folder)
    return folder / "bin"


def installed_study(source, programs, folder):
    """Install in place of any other fringecal, and run the tiny study."""
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    pip = [sys.executable, "-m", "pip", "--python", programs / "python"]
    if (programs / "fringecal").exists():
        run([*pip, "uninstall", "--yes", "fringecal"], folder, env=clean)
    run(
        [*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", source], folder, env=clean
    )
    run([programs / "fringecal", "study", "--config", TINY, "--out", "my results"], folder, env=clean)
    assert (folder / "my results/report.html").exists()
    return folder / "my results"


def test_the_wheel_runs_a_study(tiny_study, programs, tmp_path):
    run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], tmp_path)  # by way of the source archive
    (wheel,) = tmp_path.glob("*.whl")
    wanted = {path.relative_to(ROOT / "src").as_posix() for path in (ROOT / "src").rglob("*.html")}
    with zipfile.ZipFile(wheel) as archive:
        assert wanted | {"fringecal/bundle/workflow/profiles/slurm/config.yaml"} <= set(archive.namelist())
    results = installed_study(wheel, programs, tmp_path)
    (stand_in,) = programs.parent.glob("lib/*/site-packages/fringecal/bundle/workflow/profiles/*/bin/sacct")
    assert os.access(stand_in, os.X_OK)
    assert_same_numbers(tiny_study / "results/tiny", results)
    assert open_result(results / "study.nc").attrs["commit"] == commit()


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_an_install_from_git_runs_a_study(tiny_study, programs, tmp_path):
    head = run(["git", "rev-parse", "HEAD"], ROOT).strip()
    results = installed_study(f"git+{ROOT.as_uri()}@{head}", programs, tmp_path)
    assert open_result(results / "study.nc").attrs["commit"] == head
    if commit() == head:  # edits that are not committed are not installed
        assert_same_numbers(tiny_study / "results/tiny", results)
