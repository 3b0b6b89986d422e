"""summary.txt: the few lines that a finished study prints."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from fringecal.config import Config
from fringecal.report.tables import table3


def _converged(solved: Sequence[xr.Dataset]) -> str:
    flags = [fits.converged.fillna(-1).values for fits in solved]
    good, bad = (sum(int((flag == value).sum()) for flag in flags) for value in (1, 0))
    return f"{good:,} of {good + bad:,} fits converged" + "; the others are left out" * bool(bad) + "."


def _text(lines: Sequence[str], table: pd.DataFrame, **formats: str) -> str:
    """formats: of the columns to show. One that is absent or empty is left out."""
    table = table.dropna(axis="columns", how="all")
    shown = {
        name: table[name].map(form.format, na_action="ignore")
        for name, form in formats.items()
        if name in table
    }
    return "\n".join([*lines, pd.DataFrame(shown).fillna("-").to_string(index=False), ""])


def study_headline(config: Config, results: Mapping[str, xr.Dataset]) -> str:
    ladder, target, t_b = results.get("ladder"), config.target, config.table_t_b[0]
    table = table3(config, results["scaling"], results["uncalibrated"], ladder)
    lines = [
        _converged([results["study"]] if ladder is None else [results["study"], ladder]),
        f"The rms errors for {target.n_h} horns, {target.n_q} detectors and {target.n_p} pointings, "
        f"with {t_b:g} s on each baseline at each pointing.",
        "They are extrapolated from smaller sizes"
        + ("." if ladder is None else ", and `measured` in direct solves, whose noise may be linearised."),
    ]
    lines += ["They are ideal limits, with the beams and the source known."] * config.tolerances.is_papers
    numbers = dict.fromkeys(["before", "extrapolated", "+/-", "measured", "paper"], "{:.1e}")
    table = table[table.t_b == t_b].rename(columns={"extrapolated_error": "+/-"})
    return _text(lines, table, parameter="{}", unit="{}", **numbers)


def lab_headline(config: Config, designs: pd.DataFrame, fits: xr.Dataset) -> str:
    lines = [
        _converged([fits]),
        f"Each row is {config.lab.realisations} simulated calibrations with {designs.n_q[0]} of the "
        f"{config.base.n_q} detectors, under the config's noise and tolerances.",
    ]
    beam = dict.fromkeys(["beam_before", "beam_after", "beam_predicted"], "{:.1%}")
    r = dict.fromkeys(["r_before", "r_after", "r_predicted"], "{:.1e}")
    return _text(lines, designs, design="{}", hours="{:g}", **beam, **r)
