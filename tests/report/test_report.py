import math

import numpy as np
import pytest
import xarray as xr
from cases import ROOT

from fringecal import load_config, open_result
from fringecal.report import checks, tables
from fringecal.report.figures.images import image_scatter
from fringecal.report.figures.style import render
from fringecal.report.figures.sweeps import all_sweeps, plate_residual
from fringecal.report.typeset import Table, fixed, scientific, words
from fringecal.study.summaries.scaling import fit_scaling
from fringecal.study.summaries.target import target_leakage

SAMPLES = ROOT / "tests" / "samples"


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (scientific(1.234e-7, 4.1e-8), "(1.2 ± 0.4) × 10⁻⁷"),
        (scientific(1.234e-7, 2e-9), "(1.23 ± 0.02) × 10⁻⁷"),
        (scientific(9.99e-5), "1.0 × 10⁻⁴"),
        (scientific(math.nan), "–"),
        (scientific(math.inf), "∞"),
        (fixed(-0.001, 0.02), "0.00 ± 0.02"),
        (fixed(1.0002, 0.0003), "1.0002 ± 0.0003"),
        (fixed(-0.25), "−0.25"),
    ],
)
def test_numbers_in_print(cell, text):
    assert cell.text == text


def test_markdown_and_latex():
    table = Table(words("Caption"), [words("a"), words("b")], [[words("c"), scientific(2e-3)]])
    assert table.markdown() == "Caption\n\n| a | b |\n| :-- | --: |\n| c | 2.0 × 10⁻³ |\n"
    assert r"c & $2.0 \times 10^{-3}$ \\" in table.latex()


@pytest.mark.parametrize("failed", [slice(0, 1), slice(None)], ids=["some", "all"])
def test_failed_fits_are_counted_and_shown(failed, tmp_path):
    config, study = load_config(SAMPLES / "config-1.yaml"), open_result(SAMPLES / "study-1.nc")
    spoilt = study.converged.notnull() & study.realisation.isin(study.realisation[failed])
    study["converged"], study["status"] = (
        study.converged.where(~spoilt, 0),
        study.status.where(~spoilt, "poor_fit"),
    )
    scaling = fit_scaling(config, study)
    convergence = checks.convergence_table(study)
    column = [cell.text for cell in convergence.header].index("poor fit")
    assert sum(int(row[column].text) for row in convergence.rows) == spoilt.sum()
    assert tables.table2(config, scaling).exponent.isna().all() == (study.converged.sum() == 0)
    assert "failed" in plate_residual(config, study, scaling, "t_b").axes[0].get_title()
    render(lambda: image_scatter(config, study), [tmp_path / "fig1.png"])
    render(lambda: plate_residual(config, study, scaling, "t_b"), [tmp_path / "fig3.png"])


def test_figure_3_draws_the_residuals_and_the_bound():
    config, study = load_config(SAMPLES / "config-1.yaml"), open_result(SAMPLES / "study-1.nc")
    lines = plate_residual(config, study, fit_scaling(config, study), "t_b").axes[1].lines
    fits = study.sel(parameter="h", point=["nh4_nq2_np8_f1_tb1", "nh4_nq2_np8_f1_tb100"])
    bound = next(line for line in lines if "bound" in line.get_label())
    for line, values in ((lines[0], fits.residual), (bound, fits.bound)):
        np.testing.assert_allclose(line.get_ydata().astype(float), np.sqrt(np.nanmean(values**2, axis=1)))


def test_a_study_with_one_sweep_has_figures_and_tables():
    empty = {variable: [] for variable in ("n_h", "n_q", "n_p", "baseline_fraction")}
    config = load_config(SAMPLES / "config-1.yaml", overrides={"sweeps": empty})
    study = open_result(SAMPLES / "study-1.nc")
    scaling = fit_scaling(config, study)
    assert set(tables.table2(config, scaling).variable) == {"t_b"}
    assert len(all_sweeps(config, scaling).axes) == 9
    assert (
        "not swept" in plate_residual(config, study, scaling, "baseline_fraction").axes[0].texts[0].get_text()
    )


def stored_results(**overrides):
    config, ladder = (
        load_config(SAMPLES / "config-1.yaml", overrides=overrides),
        open_result(SAMPLES / "ladder-1.nc"),
    )
    uncalibrated = ladder.isel(point=-1, drop=True)
    return config, open_result(SAMPLES / "study-1.nc"), uncalibrated, ladder


def test_table_3_says_how_many_fits_are_left_out(tmp_path):
    config, study, uncalibrated, ladder = stored_results()
    study.converged[0, 0] = ladder.converged[-1, 0] = 0
    tables.write_tables(config, fit_scaling(config, study), uncalibrated, tmp_path, ladder)
    assert "1 fit that failed" in (tmp_path / "table2.md").read_text(encoding="utf-8")
    assert "2 fits that failed" in (tmp_path / "table3.tex").read_text(encoding="utf-8")


def test_with_a_linear_source_the_bound_does_not_stand_in_for_the_plates_residual():
    config, study, uncalibrated, ladder = stored_results(observing={"scheme": "linear"})
    third = tables.table3(config, fit_scaling(config, study), uncalibrated, ladder).set_index("parameter")
    assert third.direct["h"] == pytest.approx(
        np.sqrt(np.mean(ladder.residual.sel(parameter="h")[-1].values ** 2))
    )


def test_solves_at_two_times_are_pooled_along_the_noise_law():
    config, study, uncalibrated, ladder = stored_results()
    spectra = open_result(SAMPLES / "leakage-1.nc")[["cl_ee", "cl_bb_lensing", "cl_bb_tensor"]]
    later = ladder.isel(point=[-1]).assign_coords(point=["nh16_nq16_np20_f1_tb100"], t_b=("point", [100.0]))
    later = later.assign(
        leakage_residual=later.leakage_residual * 0.3, leakage_bound=later.leakage_bound * 0.1
    )
    scaling, both = fit_scaling(config, study), config.model_copy(update={"table_t_b": (1.0, 100.0)})
    one = target_leakage(config, scaling, uncalibrated, spectra, ladder)
    two = target_leakage(both, scaling, uncalibrated, spectra, xr.concat([ladder, later], "point"))
    np.testing.assert_allclose(two.rho_direct, one.rho_direct)
    np.testing.assert_allclose(two.rho_measured, one.rho_measured * np.sqrt((1 + 3**2) / 2))
