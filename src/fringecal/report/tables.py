"""Tables 2 and 3, as data and for print."""

import math
from pathlib import Path

import pandas as pd
import xarray as xr

from fringecal.analysis.residuals import PARAMETERS, UNITS
from fringecal.config import Config, TargetConfig
from fringecal.files.atomic import FilePath, write_text
from fringecal.instrument.modulation import scheme_modulation
from fringecal.report.paper import paper_exponent, paper_residual
from fringecal.report.typeset import SECONDS, SYMBOLS, Cell, Table, failure_note, fixed, scientific, words
from fringecal.solver.start.plate_minima import is_ambiguous
from fringecal.study.design.grid import SIZE_VARIABLES
from fringecal.study.summaries.aggregate import rms_over_realisations
from fringecal.study.summaries.target import target_solves


def _given_by_bound(config: Config) -> tuple[str, ...]:
    """A few solves say little about the plate's few numbers, so `direct` holds their exact bound, as
    `direct_is` says.

    Not so with a linear source: there the bound describes one minimum of many, and understates the error.
    """
    return () if is_ambiguous(scheme_modulation(config.observing.scheme)) else ("h", "xi")


def table2(config: Config, scaling: xr.Dataset) -> pd.DataFrame:
    """One row for each parameter, swept variable and t_b."""
    rows = []
    for parameter in PARAMETERS:
        fit, bound = (scaling.sel(quantity=parameter, source=source) for source in ("monte_carlo", "bound"))
        for variable in (v for v in SIZE_VARIABLES if getattr(config.sweeps, v)):
            for t_b in config.table_t_b:
                at = {"variable": variable, "t_b": t_b}
                ours = (fit.exponent.sel(at), fit.exponent_error.sel(at), bound.exponent.sel(at))
                rows.append(
                    (parameter, variable, t_b, *map(float, ours), paper_exponent(parameter, variable, t_b))
                )
        if config.sweeps.t_b:
            ours = (fit.time_exponent, fit.time_exponent_error, bound.time_exponent)
            rows.append((parameter, "t_b", math.nan, *map(float, ours), math.nan))
    return pd.DataFrame(
        rows, columns=["parameter", "variable", "t_b", "exponent", "error", "bound_exponent", "paper"]
    )


def table3(
    config: Config, scaling: xr.Dataset, uncalibrated: xr.Dataset, ladder: xr.Dataset | None
) -> pd.DataFrame:
    """One row for each parameter and t_b. The paper's residuals are given only for the paper's target."""
    before = rms_over_realisations(uncalibrated.before)
    solves = None if ladder is None else target_solves(config, ladder)
    comparable = config.target == TargetConfig(horn_layout=config.target.horn_layout)
    rows = []
    for parameter in PARAMETERS:
        for t_b in config.table_t_b:
            fit = scaling.sel(quantity=parameter, source="monte_carlo", t_b=t_b)
            rows.append(
                {
                    "parameter": parameter,
                    "t_b": t_b,
                    "unit": UNITS[parameter],
                    "before": float(before.sel(parameter=parameter)),
                    "extrapolated": float(fit.extrapolated),
                    "extrapolated_error": float(fit.extrapolated_error),
                    "ratio": float(before.sel(parameter=parameter) / fit.extrapolated),
                    "paper": paper_residual(parameter, t_b) if comparable else math.nan,
                }
            )
            if solves is not None:
                solved = solves.sel(quantity=parameter, t_b=t_b)
                values = {"bound": float(solved.bound), "measured": float(solved.direct)}
                which = "bound" if parameter in _given_by_bound(config) else "measured"
                rows[-1] |= {"direct": values[which], **values, "direct_is": which}
    return pd.DataFrame(rows)


def typeset_table2(frame: pd.DataFrame) -> list[Table]:
    """The exponents of size as in the paper, and those of t_b in a table of their own."""
    tables = []
    sizes, times = frame[frame.variable != "t_b"], frame[frame.variable == "t_b"]
    if len(sizes):
        header = [words("Parameter"), SECONDS]
        for variable in sizes.variable.unique():
            header += [SYMBOLS[variable], words("bound"), words("paper")]
        rows = []
        for (parameter, t_b), group in sizes.groupby(["parameter", "t_b"], sort=False):
            rows.append([SYMBOLS[parameter], words(f"{t_b:g}")])
            for row in group.itertuples():
                rows[-1] += [fixed(row.exponent, row.error), fixed(row.bound_exponent), fixed(row.paper)]
        caption = Cell(
            *(
                f"Exponents of Eq. 40: from the Monte Carlo with bootstrap errors, from the {name} bound, "
                "and as the paper gives them. A positive exponent means that the residual falls."
                for name in ("Cramér–Rao", r"Cram\'er--Rao")
            )
        )
        tables.append(Table(caption, header, rows))
    if len(times):
        rows = [
            [SYMBOLS[row.parameter], fixed(row.exponent, row.error, 3), fixed(row.bound_exponent, decimals=3)]
            for row in times.itertuples()
        ]
        caption = words("Exponents of the time per baseline in Eq. 40, at the base point.")
        tables.append(Table(caption, [words("Parameter"), SYMBOLS["t_b"], words("bound")], rows))
    return tables


def typeset_table3(frame: pd.DataFrame, config: Config) -> list[Table]:
    target = config.target
    rows = [
        [
            SYMBOLS[row.parameter],
            words(f"{row.t_b:g}"),
            words(row.unit),
            scientific(row.before),
            scientific(row.extrapolated, row.extrapolated_error),
            scientific(row.ratio),
            scientific(row.paper, decimals=2),
        ]
        for row in frame.itertuples()
    ]
    header = [words("Parameter"), SECONDS, *map(words, ("Unit", "Before", "Extrapolated", "Ratio", "Paper"))]
    caption = (
        f"Errors (rms of each real number) for {target.n_h} horns, {target.n_q} detectors in each plane and "
        f"{target.n_p} pointings: before self-calibration, and after it by extrapolating Eq. 40. The "
        "error is the statistical one of the logarithm times the value; it does not cover departures from "
        "the power law. All values are in one gauge, in which the two terms of h are equal. The paper "
        "states no units."
    )
    if "direct" in frame:
        header += [words("Measured"), words("Bound")]
        for cells, row in zip(rows, frame.itertuples(), strict=True):
            cells += [scientific(row.measured), scientific(row.bound)]
        caption += (
            " Measured is the rms over solves at this size, and Bound comes from their Fisher matrix. The "
            "plate has so few numbers that its measured values scatter widely about the bound."
        )
    return [Table(words(caption), header, rows)]


def write_tables(
    config: Config,
    scaling: xr.Dataset,
    uncalibrated: xr.Dataset,
    folder: FilePath,
    ladder: xr.Dataset | None = None,
) -> None:
    """table2 and table3, each as .csv, .md and .tex."""
    second, third = table2(config, scaling), table3(config, scaling, uncalibrated, ladder)
    failed = int(scaling.failed.sum())
    failed_direct = 0 if ladder is None else int((ladder.converged == 0).sum())
    for name, frame, tables in (
        ("table2", second, [t.noted(failure_note(failed)) for t in typeset_table2(second)]),
        (
            "table3",
            third,
            [t.noted(failure_note(failed + failed_direct)) for t in typeset_table3(third, config)],
        ),
    ):
        write_text(
            Path(folder, f"{name}.csv"), frame.to_csv(index=False, float_format="%.6g", lineterminator="\n")
        )
        write_text(Path(folder, f"{name}.md"), "\n".join(table.markdown() for table in tables))
        write_text(Path(folder, f"{name}.tex"), "\n".join(table.latex() for table in tables))
