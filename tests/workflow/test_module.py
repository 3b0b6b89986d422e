"""The workflow as a `module` of another. test_snakemake_versions.py runs a whole study in that way."""

import sys

import xarray as xr
from studies import copy_of_checkout, importing_workflow, jobs, run_warm

from fringecal import open_result

SNAKEMAKE = [sys.executable, "-m", "snakemake", "--cores", "2", "--scheduler", "greedy"]


def test_a_module_takes_the_importing_workflows_config_and_prefix(tiny_study, tmp_path):
    checkout, mine = tmp_path / "checkout", tmp_path / "mine"
    environment = copy_of_checkout(checkout)
    (checkout / "config.yaml").write_text("seed: 2\n")  # which is for the checkout's own study
    mine.mkdir()
    importing_workflow(mine, home=checkout, prefix="calibration")
    counts = jobs(run_warm([*SNAKEMAKE, "--dry-run"], mine, env=environment))
    assert (counts["fringecal_solve"], counts["fringecal_figure"], counts["mine"]) == (7, 6, 1)

    run_warm([*SNAKEMAKE, "fringecal_schemes"], mine, env=environment)
    made, expected = mine / "calibration/results/tiny", tiny_study / "results/tiny"
    xr.testing.assert_identical(*(open_result(one / "schemes.nc").drop_attrs() for one in (made, expected)))
    assert not (mine / "results").exists()


def test_a_module_refuses_a_bad_config_in_one_line(tmp_path):
    (tmp_path / "bad.yaml").write_text("name: bad\nbase: {n_h: 1}")
    importing_workflow(tmp_path, settings=tmp_path / "bad.yaml")
    last = run_warm(SNAKEMAKE, tmp_path, status=2).splitlines()[-1]
    assert last == "config: base.n_h is 1, but self-calibration needs at least 4 horns"
