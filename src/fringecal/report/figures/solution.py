"""The figures of one self-calibration. No text from a user's file goes into them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fringecal.arrays import Real, ratio
from fringecal.data.residual_sums import CHI2, COUNT, Tally
from fringecal.instrument.layouts import neighbour_distances
from fringecal.instrument.observation import PLANES
from fringecal.instrument.optics import Instrument
from fringecal.report.figures.style import BLUE, GREY, PAGE, VERMILION, say_empty
from fringecal.solver.solution import Solution


def chi2_by_member(tally: Tally) -> Figure:
    figure = Figure(figsize=(PAGE, 2.4))
    groups = tally.groups()
    for axes, group in zip(figure.subplots(1, 3, sharey=True), ("horn", "detector", "pointing"), strict=True):
        sums = groups[group].reshape(5, 2 if group == "detector" else 1, -1)
        colours = (BLUE, VERMILION) if group == "detector" else ("k",)
        for count, chi2, colour, plane in zip(sums[COUNT], sums[CHI2], colours, PLANES, strict=False):
            used, size = np.flatnonzero(count), 3.5 if len(count) < 100 else 1.5
            mean = chi2[used] / count[used]
            error = mean * np.sqrt(2 / count[used])
            axes.errorbar(used, mean, error, fmt="o", ms=size, lw=0.6, color=colour, label=f"plane {plane}")
        axes.axhline(1, color=GREY, lw=0.7)
        axes.set_xlabel(group.capitalize())
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if group == "detector":
            axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0)
    first = figure.axes[0]
    first.set_ylabel(r"$\chi^2$ per datum")
    if first.dataLim.y1 > 5:
        first.set_yscale("log")
    return figure


def _spacing(position: Real) -> float:
    distances = neighbour_distances(position)
    return float(np.median(distances)) if np.isfinite(distances).all() and distances.all() else 1.0


def _frame(axes: Axes, position: Real) -> None:
    margin = _spacing(position)
    axes.update_datalim([position.min(axis=0) - margin, position.max(axis=0) + margin])
    axes.autoscale_view()
    axes.set(aspect="equal", xlabel="$x$ (mm)", ylabel="$y$ (mm)")


def horn_offsets(instrument: Instrument, solution: Solution) -> Figure:
    figure = Figure(figsize=(PAGE / 1.6, 4.3))
    axes = figure.subplots()
    nominal, known = 1e3 * instrument.horn_position, np.isfinite(solution.sigma.horn_position).all(axis=1)
    offset = 1e6 * (solution.parameters.horn_position - instrument.horn_position)[known]
    axes.plot(*nominal[known].T, "o", ms=2, color=GREY)
    axes.plot(*nominal[~known].T, "x", ms=6, color=VERMILION)
    if (longest := np.linalg.norm(offset, axis=1).max(initial=0)) > 0:
        scale, key = longest / _spacing(nominal) / 0.9, float(f"{longest / 2:.1g}")
        arrows = axes.quiver(
            *nominal[known].T, *offset.T, angles="xy", scale_units="xy", scale=scale, color=BLUE, width=0.005
        )
        axes.quiverkey(arrows, 0.85, 1.03, key, f"{key:g} µm", labelpos="E")
    axes.set_title("Fitted minus nominal position", loc="left")
    _frame(axes, nominal)
    return figure


def detector_gains(instrument: Instrument, solution: Solution) -> Real:
    """Σ |α|² over its ideal value, the factor on a detector's fringes: (plane, detector); NaN if free."""
    known = solution.anchors.alpha & np.isfinite(solution.sigma.alpha)
    power, ideal = (
        abs(alpha) ** 2 * known for alpha in (solution.parameters.alpha, instrument.nominal_alpha)
    )
    return np.where(known.any(axis=1), ratio(power.sum(axis=1), ideal.sum(axis=1)), np.nan)


def focal_plane_gains(instrument: Instrument, solution: Solution) -> Figure:
    figure = Figure(figsize=(PAGE, 3.5))
    gains, position = detector_gains(instrument, solution), 1e3 * instrument.detector_position
    known = np.isfinite(gains)
    median = np.median(gains[known]) if known.any() else 1.0
    side = min(0.8 * 170 * _spacing(position) / (np.ptp(position, axis=0).max() + 2 * _spacing(position)), 30)
    panels = figure.subplots(1, 2)
    for axes, plane, gain, has in zip(panels, PLANES, gains / median, known, strict=True):
        axes.set_title(f"Plane {plane}")
        if not has.any():
            say_empty(axes, "not constrained")
            continue
        limits = {"vmin": gains[known].min() / median, "vmax": gains[known].max() / median}
        cells = axes.scatter(*position[has].T, c=gain[has], s=side**2, marker="s", linewidths=0, **limits)
        axes.plot(*position[~has].T, "x", ms=min(side, 8), color=VERMILION)
        _frame(axes, position)
    if known.any():
        figure.colorbar(cells, ax=panels, shrink=0.8, label=f"Gain over the median of {median:.4g}")
    return figure


def measured_against_fitted(tally: Tally, datum: str) -> Figure:
    figure = Figure(figsize=(PAGE, 2.6))
    measured, fitted, sigma = tally.sample
    pulls = (measured - fitted) / sigma
    left, middle, right = figure.subplots(1, 3)
    left.plot(fitted, measured, ".", ms=1.5, color=BLUE)
    left.axline((0, 0), slope=1, color=GREY, lw=0.6)
    left.set(xlabel=f"Fitted {datum}", ylabel=f"Measured {datum}")
    middle.plot(fitted, pulls, ".", ms=1.5, color=BLUE)
    middle.axhline(0, color=GREY, lw=0.6)
    middle.set(xlabel=f"Fitted {datum}", ylabel=r"(measured $-$ fitted) / $\sigma$")
    edges = np.linspace(-1, 1, 41) * max(5.0, abs(pulls).max(initial=0))
    right.hist(pulls, edges.tolist(), color=BLUE, alpha=0.6)
    z = np.linspace(-5, 5, 200)
    if edges[-1] < 50:
        normal = len(pulls) * (edges[1] - edges[0]) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        right.plot(z, normal, color="k", lw=0.8)
    right.set(xlabel=r"(measured $-$ fitted) / $\sigma$", ylabel="Data")
    return figure
