"""What calibration time buys, and what limits it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from fringecal.config import Config
from fringecal.report.figures.style import BLUE, GREEN, GREY, PAGE, PURPLE, VERMILION
from fringecal.report.lab import design_title

_COLOURS, _MARKERS = (BLUE, VERMILION, PURPLE, GREEN, "#E69F00", "#56B4E9"), "os^Dv<>phP*X"
_TIMES = {
    1 / 60: "1 min",
    1 / 6: "10 min",
    1: "1 hour",
    6: "6 hours",
    24: "1 day",
    168: "1 week",
    720: "1 month",
}
_SHOWN = 10  # sources of error
_PERCENT = FuncFormatter(lambda share, _: f"{100 * share:g}%")


def _label(axes: Axes, text: str, level: float) -> None:
    """Below a level, at the right."""
    axes.annotate(text, (0.97, level), (0, -11), axes.get_yaxis_transform(), "offset points", ha="right")


def gains_against_time(config: Config, designs: pd.DataFrame, forecasts: pd.DataFrame) -> Figure:
    figure, curves = Figure(figsize=(PAGE, 3.9)), forecasts[forecasts.instrument == "simulated"]
    titles = {"beam": "Error of the synthesised beam", "r": r"False B-modes, as $r$ at $\ell$ = 80"}
    panels, handles = figure.subplots(1, 2, sharex=True), []
    for number, lab in enumerate(config.lab.designs):
        look = {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number]}
        solved, curve = (frame[frame.design == lab.name] for frame in (designs, curves))
        for axes, name in zip(panels, titles, strict=True):
            axes.plot(curve.hours, curve[f"{name}_predicted"], color=look["color"], lw=1.5)
            axes.plot(solved.hours, solved[f"{name}_after"], ls="", ms=5, mfc="none", **look)
        handles.append(
            Line2D(
                [],
                [],
                color=look["color"],
                marker=look["marker"],
                ms=5,
                mfc="none",
                label=design_title(lab, config),
            )
        )
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        before = float(curves[f"{name}_before"].mean())
        axes.axhline(before, color="k", ls="--")
        _label(axes, "before calibration", before)
        axes.set(
            xscale="log", yscale="log", title=title, xlabel="Length of the calibration, dead time included"
        )
        first, last = axes.get_xlim()
        if len(ticks := {hours: text for hours, text in _TIMES.items() if first <= hours <= last}) > 1:
            axes.set_xticks(list(ticks), list(ticks.values()), fontsize="small")
            axes.set_xticks([], minor=True)
    panels[0].set(yscale="linear", ylim=(0, None))
    panels[0].yaxis.set_major_formatter(_PERCENT)
    first_design = curves[curves.design == config.lab.designs[0].name].beam_predicted.tolist()
    if len(first_design) > 3 and first_design[-4] < 1.02 * first_design[-1]:  # flat over the last decade
        _label(panels[0], "what the tolerances leave", first_design[-1])
    figure.legend(handles=handles, loc="outside lower center", ncols=2)
    figure.suptitle(
        f"What calibration time buys, for {config.base.n_h} horns with assumed noise and tolerances.\n"
        f"Lines are forecasts and each point is {config.lab.realisations} simulated calibrations, both with "
        f"{designs.n_q[0]} of the {config.base.n_q} detectors.",
        fontsize="medium",
    )
    return figure


def largest_shares(config: Config, budget: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(PAGE, 3.2))
    titles = {"beam": "Error of the beam that each causes", "r": r"$r$ that each mimics at $\ell$ = 80"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        top = budget[np.isfinite(budget[name]) & (budget[name] > 0)].nlargest(_SHOWN, name)[::-1]
        colours = [GREY if source == "noise" else BLUE for source in top.source]
        axes.barh(top.source.str.removeprefix("tolerances."), top[name], color=colours)
        axes.set_title(title)
        axes.tick_params(axis="y", length=0)
        if name == "beam":
            axes.xaxis.set_major_formatter(_PERCENT)
        else:
            axes.ticklabel_format(axis="x", style="sci", scilimits=(-2, 2), useMathText=True)
    lab = config.lab
    figure.suptitle(
        f"Forecast for {lab.budget_hours:g} hours and all {config.base.n_q} detectors. "
        f"{design_title(lab.designs[0], config)}.",
        fontsize="medium",
    )
    return figure
