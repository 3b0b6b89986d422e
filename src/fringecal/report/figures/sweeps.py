"""Fig. 2 and 3, and the overview of all sweeps: residuals beside their bounds and power laws."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN, TICKLEFT, TICKRIGHT, TICKUP
from matplotlib.ticker import FixedLocator, LogLocator, NullFormatter

from fringecal.config import Config
from fringecal.report.figures.style import BLUE, COLUMN, GREEN, PAGE, VERMILION, say_empty
from fringecal.report.typeset import SYMBOLS, failure_note, fixed, scientific
from fringecal.study.design.grid import VARIABLES, label, sweep
from fringecal.study.summaries.aggregate import rms_over_realisations
from fringecal.study.summaries.scaling import abscissa

_INWARD: dict[str, tuple[Any, Any]] = {"x": (TICKUP, TICKDOWN), "y": (TICKRIGHT, TICKLEFT)}
_AXIS = {
    "n_h": "Horns $n_h$",
    "n_q": "Detectors $n_q$",
    "n_p": "Pointings $n_p$",
    "baseline_fraction": "Baselines per pointing (%)",
    "t_b": "Time per baseline $t_b$ (s)",
}


def _time(config: Config, variable: str) -> float:
    return config.base.t_b if variable == "t_b" else config.table_t_b[0]


def _draw_sweep(axes: Axes, config: Config, scaling: xr.Dataset, quantity: str, variable: str) -> None:
    t_b = _time(config, variable)
    points = sweep(config, variable, t_b)
    ratio = np.array([abscissa(point, variable) for point in points]) / abscissa(config.base, variable)
    x = ratio * abscissa(config.base, variable) * (100 if variable == "baseline_fraction" else 1)
    chosen = scaling.sel(quantity=quantity, point=[label(point) for point in points])
    fit, bound = chosen.sel(source="monte_carlo"), chosen.sel(source="bound")
    if variable == "t_b":
        at_base, exponent, error = fit.time_at_base, fit.time_exponent, fit.time_exponent_error
    else:
        line = fit.sel(variable=variable, t_b=t_b)
        at_base, exponent, error = line.at_base, line.exponent, line.exponent_error
    if not np.isfinite(fit.rms).any():
        say_empty(axes, "no fit converged")
        return

    axes.errorbar(x, fit.rms, fit.rms_error, fmt="o", color=BLUE, capsize=1.5, label="Monte Carlo", zorder=3)
    law = f"power law, exponent {fixed(float(exponent), float(error)).tex}"
    axes.plot(x, float(at_base) * ratio ** -float(exponent), color=VERMILION, label=law)
    axes.plot(x, bound.rms.where(np.isfinite(bound.rms)), "k--", label="Cramér–Rao bound")
    axes.set(xscale="log", yscale="log")
    low, high = axes.get_ylim()
    if high < 30 * low:
        # A narrow range holds too few powers of ten to be read by them.
        pad = max(1.0, 2.5 * low / high) ** 0.5
        axes.set_ylim(low / pad, high * pad)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < 4 * low else (1, 2, 5)))
        axes.yaxis.set_major_formatter(lambda value, _: scientific(value).tex.replace(".0 ", " "))
    axes.yaxis.set_minor_formatter(NullFormatter())
    if variable != "t_b":
        axes.set_xticks(x, [f"{value:.0f}" if value > 3 else f"{value:.2g}" for value in x])
        axes.set_xticks([], minor=True)


def _freeze_ticks(axes: Axes) -> None:
    """Keep only those in view, and mark the minor ones as one line.

    Every tick is five artists, which each pass over the figure places anew. That is slow for many panels.
    """
    for axis, name in ((axes.xaxis, "x"), (axes.yaxis, "y")):
        low, high = axis.get_view_interval()
        major, minor = (
            [tick for tick in ticks if low <= tick <= high]
            for ticks in (axis.get_majorticklocs(), axis.get_minorticklocs())
        )
        blended = axes.get_xaxis_transform() if name == "x" else axes.get_yaxis_transform()
        size, width = (rcParams[f"{name}tick.minor.{key}"] for key in ("size", "width"))  # type: ignore[index]
        for edge, side in enumerate(_INWARD[name] if minor else ()):
            x, y = (minor, [edge] * len(minor))[:: 1 if name == "x" else -1]
            marks = Line2D(x, y, ls="", marker=side, ms=size, mew=width, color="k", transform=blended)
            axes.add_artist(marks).set(clip_on=False, in_layout=False)
        axis.set_major_locator(FixedLocator(major))


def plate_residual(config: Config, study: xr.Dataset, scaling: xr.Dataset, variable: str) -> Figure:
    """The residual of h against one variable. A broken axis shows the error before self-calibration."""
    figure = Figure(figsize=(COLUMN, 3.2))
    if not getattr(config.sweeps, variable):
        say_empty(figure.subplots(), f"{variable} was not swept")
        return figure
    top, axes = figure.subplots(2, sharex=True, height_ratios=[1, 6])
    _draw_sweep(axes, config, scaling, "h", variable)
    fits = study.sel(point=[label(point) for point in sweep(config, variable, _time(config, variable))])
    before = float(np.sqrt((rms_over_realisations(fits.before.sel(parameter="h")) ** 2).mean()))
    top.axhline(before, color=GREEN)
    top.text(
        0.5, 0.55, "before self-calibration", color=GREEN, ha="center", va="bottom", transform=top.transAxes
    )
    top.set_yticks([before], [f"{before:.2g}"])
    top.spines.bottom.set_visible(False)
    top.tick_params(which="both", bottom=False, top=False)
    axes.spines.top.set_visible(False)
    axes.tick_params(which="both", top=False)
    for panel, edge in ((top, 0), (axes, 1)):
        cut = [(-1, -0.5), (1, 0.5)]
        panel.plot([0, 1], [edge] * 2, "k", marker=cut, ms=7, ls="", transform=panel.transAxes, clip_on=False)

    axes.set(xlabel=_AXIS[variable], ylabel=r"rms error of $h_\eta$ (dimensionless)")
    if axes.axison:
        axes.legend(loc="upper right")
        low, high = axes.get_ylim()
        axes.set_ylim(low, high * (high / low) ** 0.15)
    base = config.base
    title = f"{base.n_h} horns, {base.n_q} detectors, {base.n_p} pointings"
    title += "" if variable == "t_b" else f", $t_b$ = {_time(config, variable):g} s"
    top.set_title(f"{title}\n{failure_note(int((fits.converged == 0).sum()))}".strip())
    return figure


def all_sweeps(config: Config, scaling: xr.Dataset) -> Figure:
    """Every quantity against every swept variable."""
    variables = [variable for variable in VARIABLES if getattr(config.sweeps, variable)]
    figure = Figure(figsize=(PAGE * 1.45, 11))
    if not variables:
        say_empty(figure.subplots(), "nothing was swept")
        return figure
    panels = figure.subplots(scaling.sizes["quantity"], len(variables), sharex="col", squeeze=False)
    for row, quantity, unit in zip(panels, scaling.quantity.values, scaling.unit.values, strict=True):
        for axes, variable in zip(row, variables, strict=True):
            _draw_sweep(axes, config, scaling, quantity, variable)
        row[0].set_ylabel(f"rms {SYMBOLS[quantity].tex}" + ("" if unit == "1" else f" ({unit})"))
    drawn = [axes for axes in panels.flat if axes.axison]
    for axes in drawn:
        _freeze_ticks(axes)
    for axes in drawn:  # only once all are marked, as a column shares its ticks
        axes.minorticks_off()
    for axes, variable in zip(panels[-1], variables, strict=True):
        axes.set_xlabel(_AXIS[variable])
    handles, names = panels[0, 0].get_legend_handles_labels()
    title = f"Sweeps of size at $t_b$ = {config.table_t_b[0]:g} s." + failure_note(int(scaling.failed.sum()))
    figure.legend(
        handles, [name.split(",")[0] for name in names], loc="outside upper center", ncols=3, title=title
    )
    return figure
