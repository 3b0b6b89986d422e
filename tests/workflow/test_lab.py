"""The laboratory's study, and the paper's tables for the laboratory's settings."""

import shutil

import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from studies import FRINGECAL, MAKE, SMALL_LAB, jobs, run_warm

from fringecal import InputError, load_config, open_result
from fringecal.analysis.spectra import tolerable_rho
from fringecal.report.figures.images import image_scatter
from fringecal.report.lab import lab_frames
from fringecal.report.tables import table2, table3
from fringecal.study.design.grid import grid_points
from fringecal.study.design.lab_cases import campaign, of_full_instrument
from fringecal.study.design.limits import check_size
from fringecal.study.monte_carlo.realisations import run_realisations
from fringecal.study.monte_carlo.schemes import compare_schemes
from fringecal.study.monte_carlo.uncalibrated import uncalibrated_target
from fringecal.study.summaries.aggregate import aggregate
from fringecal.study.summaries.scaling import fit_scaling

LAB = ROOT / "workflow" / "configs" / "lab.yaml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    (folder / "c.yaml").write_text(SMALL_LAB)
    output = run_warm([*MAKE, "lab", f"CONFIG={folder / 'c.yaml'}", f"OUT={folder}", "CORES=1"], folder)
    assert "solve" not in jobs(output)
    return folder


def test_make_lab_gives_its_tables_and_can_draw_them_again(folder, tmp_path):
    designs = pd.read_csv(folder / "designs.csv")
    assert list(zip(designs.design, designs.hours, strict=True)) == [
        ("halves-3-8", 0.1),
        ("halves-3-8", 1),
        ("fringes-1-12", 1),
    ]
    assert (designs.converged == 3).all()
    assert designs.beam_after.to_numpy() == pytest.approx(designs.beam_predicted, rel=0.6)  # of three fits
    assert (designs.beam_after < designs.beam_before / 2).all()
    assert (designs.r_after < designs.r_before / 10).all()
    assert designs.r_predicted[1] < designs.r_predicted[0] < designs.r_predicted[2]
    assert "9 of 9 fits converged" in (folder / "report.html").read_text(encoding="utf-8")

    budget, spectra = (
        pd.read_csv(folder / "budget.csv", index_col="source"),
        open_result(folder / "spectra.nc"),
    )
    assert pd.read_csv(folder / "forecasts.csv").hours.max() == 2
    assert budget.beam.is_monotonic_decreasing
    whole = pd.read_csv(folder / "forecasts.csv").set_index(["design", "instrument", "hours"]).beam_predicted
    assert np.linalg.norm(budget.beam) == pytest.approx(whole := whole["halves-3-8", "whole", 1], rel=1e-4)
    # With its largest share quartered, the fit can only gain more by weighing its priors anew.
    assert (
        0.4 * whole < budget["beam_at_0.5"].iloc[0] <= whole * (1 - 0.749 * budget.beam_share.iloc[0]) ** 0.5
    )
    needed = budget["required_for_r_0.01"]["tolerances.source_angle_deg"]
    assert needed == pytest.approx(np.degrees(tolerable_rho(spectra, 0.01)) / 2, rel=0.05)

    for name in ("lab.nc", "forecasts.nc", "budget.nc"):
        shutil.copy(folder / name, tmp_path)
    again = run_warm([*FRINGECAL, "--figures", "--out", tmp_path, "--dry-run"], tmp_path)
    assert jobs(again) == {"spectra": 1, "lab_report": 1}

    results = {name: open_result(folder / f"{name}.nc") for name in ("lab", "forecasts", "budget", "spectra")}
    results["lab"].converged[0, 0], results["lab"].error_after[0, 0] = 0, 1e9
    failed = lab_frames(load_config(LAB, folder / "c.yaml"), results)["designs"].iloc[0]
    assert (failed.converged, failed.beam_after < 1) == (2, True)


def test_each_default_campaign_fills_its_time_also_on_the_full_instrument():
    config = load_config(LAB)
    check_size(config)
    for own, hours in ((config, 1), (config, 720), (of_full_instrument(config), 24)):
        for lab in config.lab.designs:
            design, t_b = campaign(own, lab, hours)
            assert design.hours(t_b, own.plan) == pytest.approx(hours)
    assert campaign(config, config.lab.designs[0], 0.2) is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"lab": {"hours": [0.1]}}, "pairs-3-24 does not fit into 0.1 hours.*lab.hours"),
        ({"tolerances": {"plate": 0.5}}, "tolerances.plate is too wide.*set errors.h"),
        ({"lab": {"budget_hours": 0.1}}, "raise lab.budget_hours"),
        ({"lab": {"designs": [{"data": "pairs", "angles": 3}]}}, "choose from data, source_angles, n_p"),
        ({"lab": {"designs": ["pairs"]}}, "written as {data: pairs"),
        (
            {"plan": {"solved_detectors": 248}, "lab": {"designs": {"data": "fringes", "n_p": 96}}},
            "lower plan.solved",
        ),
    ],
)
def test_a_laboratory_study_that_cannot_run_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        check_size(load_config(LAB, overrides=settings))


@pytest.mark.parametrize("observing", [{}, {"data": "halves", "readings": 336}], ids=["fringes", "halves"])
def test_tables_2_and_3_can_be_made_for_one_plane_a_mount_tolerances_and_readings(observing):
    size, sweeps = (
        {"n_h": 6, "n_q": 3, "n_p": 8},
        {"n_h": [], "n_q": [], "n_p": [8, 18], "baseline_fraction": [], "t_b": []},
    )
    settings = {
        "instrument": {"preset": "laboratory"},
        "base": size,
        "target": size | {"n_p": 40},
        "sweeps": sweeps,
    }
    settings |= {"table_t_b": [100], "realisations": 2, "base_realisations": 2, "bootstrap_samples": 20}
    config = load_config(overrides=settings | {"observing": observing | {"scheme": "elliptical"}})
    check_size(config)
    study = aggregate(
        config, (run_realisations(config, p, range(n), ["image"]) for p, n in grid_points(config).items())
    )
    assert study.converged.all()
    ratio = ((study.residual / study.bound) ** 2).mean(["point", "realisation"]) ** 0.5
    assert ratio.values == pytest.approx(1, abs=0.7)
    scaling = fit_scaling(config, study)
    assert 0.1 < table2(config, scaling).set_index("parameter").bound_exponent["pointing"] < 0.6
    third = table3(config, scaling, uncalibrated_target(config, range(4)), None).set_index("parameter")
    assert third.before["pointing"] == pytest.approx(0.03, rel=0.2)
    assert len(image_scatter(config, study).axes) == 3
    assert observing or compare_schemes(config, [0]).converged.all()
