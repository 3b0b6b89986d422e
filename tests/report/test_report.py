import math

import numpy as np
import pytest
from cases import ROOT

from fringecal import load_config, open_result
from fringecal.report import checks, tables
from fringecal.report.figures.images import image_scatter
from fringecal.report.figures.style import render
from fringecal.report.figures.sweeps import all_sweeps, plate_residual
from fringecal.report.typeset import Table, fixed, scientific, words
from fringecal.study.scaling import fit_scaling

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
