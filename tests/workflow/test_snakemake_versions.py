"""The workflow with the oldest and the newest Snakemake that pyproject.toml allows."""

import os
import re
import site
import sys
import tomllib

import pytest
from cases import ROOT
from packaging.requirements import Requirement
from studies import TINY, assert_same_numbers, importing_workflow, jobs, run

pytestmark = [
    pytest.mark.installs,
    pytest.mark.skipif(
        not os.environ.get("FRINGECAL_TEST_INSTALLS"),
        reason="these tests fetch Snakemake; `make test-all` sets FRINGECAL_TEST_INSTALLS to run them",
    ),
]

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
(ALLOWED,) = (one for one in map(Requirement, PROJECT["dependencies"]) if one.name == "snakemake")
(OLDEST,) = (bound.version for bound in ALLOWED.specifier if bound.operator == ">=")


def python_with(requirement, folder):
    """A Python that has the tests' own packages, and that Snakemake before them."""
    run([sys.executable, "-m", "venv", "--without-pip", folder], folder.parent)
    (packages,) = folder.glob("lib/*/site-packages")
    lines = [f"import site; site.addsitedir({own!r})\n" for own in site.getsitepackages()]
    (packages / "tests.pth").write_text("".join(lines))
    run([folder / "bin/python", "-m", "pip", "install", "--no-compile", "--upgrade", requirement], folder)
    return folder / "bin/python"


@pytest.mark.parametrize("requirement", [f"snakemake=={OLDEST}", str(ALLOWED)], ids=["oldest", "newest"])
def test_the_study_runs_as_a_module_and_by_itself(tiny_study, tmp_path, requirement):
    assert f'min_version("{OLDEST}")' in (ROOT / "Snakefile").read_text(encoding="utf-8")
    python, folder = python_with(requirement, tmp_path / "an env"), tmp_path / "another workflow"
    snakemake, study = [python, "-m", "snakemake", "--cores", "2"], [python, "-m", "fringecal", "study"]
    assert Requirement(requirement).specifier.contains(run([*snakemake, "--version"], tmp_path).strip())

    folder.mkdir()
    importing_workflow(folder)
    run([*snakemake, "--scheduler", "greedy"], folder)
    assert (folder / "a.txt").read_text().startswith("parameter,variable,t_b,exponent")
    run([*snakemake, "--report", "report.html"], folder)
    assert "The workflow simulates and solves" in (folder / "report.html").read_text(encoding="utf-8")
    assert_same_numbers(tiny_study / "results/tiny", folder / "results/tiny")

    (tmp_path / "results").symlink_to(folder / "results")
    own = [*snakemake, "--snakefile", ROOT / "Snakefile", "--configfile", TINY]
    assert "good condition" in run([*own, "--lint"], tmp_path)
    assert jobs(run([*own, "--dry-run", "--config", "sweeps.n_q=[2, 4, 9]"], tmp_path))["solve"] == 1

    study += ["--config", TINY]
    assert run(study, tmp_path).startswith("Nothing to be done: what was asked for is up to date.")
    printed = run([*study, "--set", "scheme_realisations=3", "--", "schemes"], tmp_path)
    assert re.fullmatch(r"To run: 3 solves, in 2 jobs.*\n(. of 2 jobs.*\n)*The results are in .*\n", printed)
    assert "draw_target" in run([*study, "--", "--list-rules"], tmp_path)

    next(folder.glob("results/tiny/scheme-parts/*/0-*.nc")).write_text("spoilt")
    failure = run([*study, "--", "schemes"], tmp_path, status=1)
    assert "schemes.nc failed: " in failure
    assert "Error" not in failure
