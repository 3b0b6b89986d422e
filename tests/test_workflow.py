"""The Snakemake workflow's results. tests/workflow/ covers reruns, interruptions, clusters and installs."""

import json
import os
import re
import shutil

import pandas as pd
import pytest
import xarray as xr
import yaml
from cases import ROOT
from PIL import Image
from studies import TINY, bare, run_warm

from fringecal import load_config, open_result
from fringecal.files.provenance import commit
from fringecal.study.design.grid import grid_points
from fringecal.study.monte_carlo.realisations import run_realisations
from fringecal.study.summaries.aggregate import aggregate

ONLY_TIME = "sweeps={n_h: [], n_q: [], n_p: [], baseline_fraction: []}"


@pytest.fixture(scope="module")
def results(tiny_study):
    return tiny_study / "results" / "tiny"


def test_tables_and_figures_are_as_promised(results):
    second, third = (pd.read_csv(results / f"table{number}.csv") for number in (2, 3))
    assert ",".join(second) == "parameter,variable,t_b,exponent,error,bound_exponent,paper"
    released = "parameter,t_b,unit,before,extrapolated,extrapolated_error,ratio,paper,direct,bound"
    assert ",".join(third) == f"{released},measured,direct_is"
    assert len(second) == 7 * 5
    assert (second.t_b.isna() == (second.variable == "t_b")).all()
    assert second.set_index(["parameter", "variable"]).paper["e", "n_q"] == 1.18
    assert list(third.parameter) == ["alpha", "pointing", "horn_position", "g", "e", "h", "xi"]
    assert list(third.ratio) == pytest.approx(list(third.before / third.extrapolated), rel=1e-4)
    for number in range(1, 5):
        assert (results / f"figures/fig{number}.png").read_bytes().startswith(b"\x89PNG")
        assert (results / f"figures/fig{number}.pdf").read_bytes().startswith(b"%PDF")


def test_leakage_follows_equation_47(results):
    at = open_result(results / "leakage.nc").sel(t_b=100, r=0.01, l=80)
    expected = 2 * at.epsilon * (0.01 * at.cl_bb_tensor + at.cl_bb_lensing) + at.rho**2 * at.cl_ee
    assert float(at.delta_cl_bb / expected) == pytest.approx(1)
    assert at.delta_cl_bb < at.delta_cl_bb_uncalibrated


def test_direct_solves_reach_table_3_and_figure_4(results):
    target = open_result(results / "ladder.nc").sel(point="nh16_nq16_np20_f1_tb1")
    third = pd.read_csv(results / "table3.csv", index_col="parameter")
    residual, bound, rho = (
        (values**2).mean("realisation") ** 0.5
        for values in (target.residual, target.bound, target.leakage_bound.sel(term="rho"))
    )
    assert list(third.bound) == pytest.approx(list(bound.values), rel=1e-5)
    assert list(third.direct) == pytest.approx([*residual.values[:5], *bound.values[5:]], rel=1e-5)
    assert list(third.measured) == pytest.approx(list(residual.values), rel=1e-5)
    assert list(third.direct_is) == ["measured"] * 5 + ["bound"] * 2
    assert float(open_result(results / "leakage.nc").rho_direct.sel(t_b=100) / rho) == pytest.approx(0.1)
    assert (results / "figures/ladder.pdf").exists()


def test_without_the_ladder_table_3_has_no_direct_columns(tiny_study, tmp_path):
    folder = shutil.copytree(tiny_study, tmp_path / "copy")
    run_warm(bare("--config", "ladder={enabled: false}", "table_t_b=[100]", ONLY_TIME), folder)
    third = pd.read_csv(folder / "results/tiny/table3.csv")
    assert list(third)[-2:] == ["ratio", "paper"]
    assert third.extrapolated.isna().all()  # the sizes were not swept


def test_report_is_one_offline_page(results):
    page = (results / "report.html").read_text(encoding="utf-8")
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.count("<img") >= 4
    assert "almost wholly due to one number" in page
    assert "25 of 25 fits converged" in page
    assert open_result(results / "study.nc").attrs["commit"] in page


def test_batches_on_two_cores_give_what_one_process_does(results):
    config = load_config(TINY)
    parts = [
        run_realisations(config, p, range(n), ["image"] * (p == config.base))
        for p, n in grid_points(config).items()
    ]
    xr.testing.assert_equal(open_result(results / "study.nc"), aggregate(config, parts))


def test_every_result_says_what_made_it(results):
    records = [open_result(path).attrs for path in results.rglob("*.nc")]
    records = [attributes | {"config": json.loads(attributes["config"])} for attributes in records]
    with Image.open(results / "figures/fig1.png") as figure:
        records += [
            json.loads(figure.info["Description"]),
            json.loads((results / "provenance.json").read_text()),
        ]
    assert len(records) == 7 + 11 + 2
    for record in records:
        assert load_config(overrides=record["config"]) == load_config(TINY)
        assert (record["seed"], record["format_version"], record["commit"]) == (1, 1, commit())
        assert f"xarray {xr.__version__}" in record["versions"]


def test_snakemake_finds_no_lint_and_makes_its_own_report(tiny_study, tmp_path):
    assert "good condition" in run_warm(bare("--lint"), tiny_study)
    run_warm(bare("--report", tmp_path / "run.html"), tiny_study)
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    assert all(name in page for name in ("fig4.png", "table3.csv", "solve_rung"))
    assert "The workflow simulates and solves" in page
    assert "beside the primordial B-modes" in page  # Fig. 4's caption
    assert "The exponent with which" in page


def test_the_conda_environments_are_valid_files():
    """Snakemake builds its own in .snakemake/conda/, from where pip reads the paths."""
    for name, built_in in (("workflow/envs/fringecal.yaml", ".snakemake/conda"), ("environment.yml", ".")):
        environment = yaml.safe_load((ROOT / name).read_bytes())
        *packages, from_pip = environment["dependencies"]
        assert (environment["channels"], packages) == (["conda-forge"], ["python=3.11", "pip"])
        paths = dict(line.removesuffix("[dev]").split() for line in from_pip["pip"])
        found = {option: os.path.normpath(ROOT / built_in / path) for option, path in paths.items()}
        assert found == {"--constraint": str(ROOT / "constraints.txt"), "--editable": str(ROOT)}
