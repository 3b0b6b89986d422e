"""The study of square radio arrays."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from fringecal.report.figures.style import BLUE, GREEN, GREY, PAGE, VERMILION, say_empty

_LOOKS = {
    "scalar": (BLUE, "o", "scalar"),
    "IQU": (VERMILION, "s", "$I, Q, U$"),
    "IQUV": (GREEN, "^", "$I, Q, U, V$"),
}
_SHOWN_SIZES = 22
_PAPER_SIZES = {"scalar": 8, "IQU": 20}


def _residuals(axes: Axes, study: xr.Dataset, title: str) -> None:
    if study.residual_rms.isnull().all():
        return say_empty(axes, "No array is large enough")
    for problem, (colour, marker, name) in _LOOKS.items():
        own = study.sel(problem=problem)
        if own.residual_rms.notnull().any():
            exponent = float(own.residual_exponent)
            label = name + (f": $n^{{{-exponent:.2f}}}$" if np.isfinite(exponent) else "")
            axes.plot(own.antennas, own.bound_rms / study.noise, color=colour, lw=0.8)
            axes.plot(own.antennas, own.residual_rms / study.noise, marker, color=colour, label=label)
    axes.set(xscale="log", yscale="log", xlabel="Antennas $n$", title=title)
    sizes = study.antennas.values[study.residual_rms.notnull().any("problem").values]
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.legend(loc="upper right", handletextpad=0.1)


def _counts(axes: Axes, study: xr.Dataset) -> None:
    for problem, (colour, marker, name) in _LOOKS.items():
        own = study.sel(problem=problem, size=slice(_SHOWN_SIZES))
        first = int(own.determined_from)
        axes.plot(
            own["size"],
            own.degeneracies,
            marker + "-",
            color=colour,
            ms=2.5,
            lw=0.6,
            label=f"{name}: from {first}",
        )
        if problem in _PAPER_SIZES:
            axes.axvline(_PAPER_SIZES[problem], ymax=0.55, color=colour, ls=":", lw=0.9)
    axes.plot([], [], ":", color=GREY, label="the paper's sizes")
    axes.set(xlabel="Antennas $n$", title="Degeneracies", xticks=range(4, _SHOWN_SIZES, 4), ylim=(0, None))
    axes.legend(loc="upper right", handlelength=1.4)


def redundant_scaling(study: xr.Dataset) -> Figure:
    """Errors of gains and leakages against the array's size, and where each fit becomes determined."""
    figure = Figure(figsize=(PAGE, 3))
    gain, leakage, counts = figure.subplots(1, 3)
    leakage.sharey(gain)
    _residuals(gain, study.sel(quantity="gain"), "Gains")
    _residuals(leakage, study.sel(quantity="leakage"), "Leakages")
    gain.set_ylabel("rms error / relative noise")
    _counts(counts, study)
    failed = int(
        (
            study.residual.sel(quantity="gain").isnull() & (study.determined.sel(size=study.antennas) == 1)
        ).sum()
    )
    note = f" {failed} fits failed or were too faint, and are left out." if failed else ""
    figure.supxlabel(
        f"Points: {study.sizes['realisation']} realisations at a noise of {study.noise:g}. "
        "Lines: the Cramér–Rao bound." + note,
        fontsize="medium",
    )
    return figure
