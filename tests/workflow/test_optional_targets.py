"""The workflow's targets for the floors and for radio arrays."""

import shutil

import pandas as pd
import pytest
from studies import FRINGECAL, MAKE, TINY, jobs, run_warm

from fringecal import open_result

FLOORS = "floors: {enabled: true, realisations: 2, levels: [1e-3], t_b: [1, 100]}"
# The figure of all five sweeps would take half of the test's time.
ONE_SWEEP = "sweeps: {n_h: [], n_q: [], n_p: [], baseline_fraction: []}"


def test_the_floors_join_a_finished_study_and_can_be_drawn_again_from_the_archive(tiny_study, tmp_path):
    shutil.copytree(tiny_study, tmp_path, dirs_exist_ok=True)
    (tmp_path / "c.yaml").write_text(f"{FLOORS}\n{ONE_SWEEP}")
    study = [*FRINGECAL, "--config", TINY, "--config", "c.yaml"]
    assert [rule for rule in jobs(run_warm(study, tmp_path)) if rule.startswith("solve")] == ["solve_floors"]
    (out,) = (tmp_path / "results").iterdir()
    table = pd.read_csv(out / "floors.csv").set_index(["case", "quantity"])
    assert table.floor["angle", "rho"] == pytest.approx(2e-3, rel=0.01)
    assert table["required_for_r_0.01"]["angle", "rho"] == pytest.approx(0.0092 / 2, rel=0.02)
    assert "The floors of the error model" in (out / "report.html").read_text(encoding="utf-8")
    leakage = open_result(out / "leakage.nc")
    assert (leakage.leaked_ee_floor / leakage.cl_ee).values == pytest.approx(0.00349066**2)

    again = jobs(run_warm([*study, "--figures", "--dry-run"], tmp_path))
    assert (again["floors_table"], "solve_floors" in again) == (1, False)
    (out / "floors.nc").unlink()
    assert "floors.nc is missing" in run_warm([*study, "--figures"], tmp_path, status=2)


def test_make_redundant_runs_nothing_of_the_main_study(tmp_path):
    (tmp_path / "c.yaml").write_text("redundant: {sides: [3, 5], realisations: 3}")
    output = run_warm([*MAKE, "redundant", f"CONFIG={tmp_path / 'c.yaml'}", f"OUT={tmp_path}"], tmp_path)
    assert jobs(output) == {"solve_arrays": 1, "redundant": 1}
    table = pd.read_csv(tmp_path / "redundant.csv").set_index(["problem", "antennas"])
    assert table.chi2_per_dof["scalar", 25] == pytest.approx(1, abs=0.15)
    assert (tmp_path / "figures" / "redundant.pdf").read_bytes().startswith(b"%PDF")
