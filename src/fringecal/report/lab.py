"""The tables and the page of the laboratory's study."""

import math
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from fringecal.analysis.floors import TARGET_R
from fringecal.config import Config
from fringecal.config.study import LabDesign
from fringecal.files.atomic import FilePath, write_text
from fringecal.report.page import common_parts
from fringecal.report.templates import template
from fringecal.report.typeset import BLANK, Cell, Table, fixed, rounded, scientific, words
from fringecal.simulation.noise import channel_sigma
from fringecal.simulation.systematics import configured_modulation
from fringecal.study.summaries.lab import LOOSEST, beam_and_r, budget_frame, designs_frame, forecasts_frame

_DATA = {
    "fringes": "The paper's fringes",
    "cycle": "QUBIC's cycle",
    "pairs": "Two horns closed",
    "halves": "Half of the horns closed",
}


def design_title(lab: LabDesign, config: Config) -> str:
    closed = config.observing.closed_horns if lab.data == "halves" else None
    data = f"{closed} horns closed" if closed else _DATA[lab.data]
    title = f"{data}, {lab.source_angles} source angle{'s' * (lab.source_angles > 1)}"
    return title + f", {lab.n_p} pointings" * (len({one.n_p for one in config.lab.designs}) > 1)


def lab_frames(config: Config, results: Mapping[str, xr.Dataset]) -> dict[str, pd.DataFrame]:
    """By the stem of each CSV file."""
    spectra, forecasts = results["spectra"], results["forecasts"]
    return {
        "designs": designs_frame(config, results["lab"], forecasts, spectra),
        "forecasts": forecasts_frame(config, forecasts, spectra),
        "budget": budget_frame(results["budget"], spectra),
    }


def write_lab_tables(frames: Mapping[str, pd.DataFrame], folder: FilePath) -> None:
    for name, frame in frames.items():
        write_text(
            Path(folder, f"{name}.csv"), frame.to_csv(index=False, float_format="%.6g", lineterminator="\n")
        )


def _percent(share: float) -> Cell:
    return words(f"{100 * share:.{2 if share < 0.01 else 1}f}%") if math.isfinite(share) else BLANK


def _table(caption: str, header: list[str], rows: list[list[Cell]]) -> Table:
    return Table(words(caption), list(map(words, header)), rows)


def _designs_table(designs: pd.DataFrame, titles: Mapping[str, str]) -> Table:
    rows = [
        [
            words(titles[row.design]),
            words(f"{row.hours:g}"),
            words(f"{row.visits:,} × {rounded(row.t_b)} s"),
            *map(_percent, (row.beam_before, row.beam_after, row.beam_predicted)),
            fixed(row.beam_after / row.beam_predicted, row.beam_after_error / row.beam_predicted),
            *map(scientific, (row.r_before, row.r_after, row.r_predicted)),
            words(f"{row.converged} of {row.fits}"),
        ]
        for row in designs.itertuples()
    ]
    header = ["Design", "Hours", "Visits", "Beam before", "Beam simulated", "Beam forecast", "Ratio"]
    caption = "The simulated campaigns. A visit is a reading, or for fringes a baseline at a pointing."
    return _table(caption, [*header, "r before", "r simulated", "r forecast", "Converged"], rows)


def _forecasts_table(config: Config, forecasts: pd.DataFrame, titles: Mapping[str, str]) -> Table:
    sizes = {"whole": f"{config.base.n_h} horns, {config.base.n_q} detectors", "full": "The full instrument"}
    shown = pd.concat([forecasts[forecasts.instrument == size] for size in sizes])
    rows = [
        [
            *map(words, (titles[row.design], sizes[row.instrument], f"{row.hours:g}")),
            *map(_percent, (row.beam_before, row.beam_predicted)),
            *map(scientific, (row.r_before, row.r_predicted)),
        ]
        for row in shown.itertuples()
    ]
    header = ["Design", "Instrument", "Hours", "Beam before", "Beam forecast", "r before", "r forecast"]
    return _table("Forecasts with every detector. No solve of these sizes stands behind them.", header, rows)


def _budget_table(config: Config, budget: pd.DataFrame) -> Table:
    def required(value: float) -> Cell:
        return BLANK if math.isnan(value) else words(rounded(value) if math.isfinite(value) else "loose")

    factors, rows = config.lab.tolerance_factors, []
    for row in budget.to_dict("records"):
        rows.append([words(row["source"].removeprefix("tolerances.")), required(row["stated"])])
        rows[-1] += [scientific(row["beam"]), words(f"{row['beam_share']:.1%}"), scientific(row["r"])]
        rows[-1] += [required(row[f"required_for_r_{r:g}"]) for r in TARGET_R]
        rows[-1] += [_percent(row.get(f"beam_at_{factor:g}", math.nan)) for factor in factors]
        rows[-1] += [scientific(row.get(f"r_at_{factor:g}", math.nan)) for factor in factors]
    header = ["Source", "Stated", "Beam error", "Share of its square", "r at ℓ = 80"]
    header += [f"Required for r = {r:g}" for r in TARGET_R]
    header += [f"{what} at × {factor:g}" for what in ("Beam", "r") for factor in factors]
    caption = (
        "What each source of error causes alone. A required value is in the unit of its key. At that value "
        "the source alone adds a tenth of the B-modes of that r at some ℓ < 100, which is "
        f"stricter than ℓ = 80. “Loose” means more than {LOOSEST:g} times the stated value. The last columns "
        "give the whole error when that one tolerance is multiplied, both in the truth and in the fit."
    )
    return _table(caption, header, rows)


def _variations_table(budget: xr.Dataset, spectra: xr.Dataset) -> Table:
    found = {"As it stands": ((budget.share**2).sum("source", skipna=False) ** 0.5)}
    found |= {name: budget.varied.sel(variation=name) for name in budget.variation.values}
    for factor in budget.factor.values:
        found[f"All tolerances but the jitter × {factor:g}"] = budget.scaled.sel(key="all", factor=factor)
    values = {name: beam_and_r(errors, spectra) for name, errors in found.items()}
    rows = [[words(name), _percent(one["beam"]), scientific(one["r"])] for name, one in values.items()]
    return _table(
        "The forecast with one thing changed, in the same time.", ["Change", "Beam error", "r"], rows
    )


def lab_page(config: Config, results: Mapping[str, xr.Dataset], figures: Mapping[str, FilePath]) -> str:
    frames, titles = (
        lab_frames(config, results),
        {one.name: design_title(one, config) for one in config.lab.designs},
    )
    observing = config.observing.model_copy(update={"source_angles_deg": ()})
    sigma = channel_sigma(observing, configured_modulation(observing), config.base.n_h, 1.0)[0]
    return template("lab.html").render(
        **common_parts(config, [results["lab"]], figures),
        detectors=int(frames["designs"].n_q[0]),
        first=titles[config.lab.designs[0].name],
        signal_to_noise=rounded(2 / sigma),
        largest=frames["budget"].iloc[0],
        designs=_designs_table(frames["designs"], titles),
        forecasts=_forecasts_table(config, frames["forecasts"], titles),
        budget=_budget_table(config, frames["budget"]),
        variations=_variations_table(results["budget"], results["spectra"]),
    )
