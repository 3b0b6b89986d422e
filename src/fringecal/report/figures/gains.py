"""A radio array's gains and χ², as `fringecal redundant --plot` draws them."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from fringecal.arrays import Complex
from fringecal.redundant.flagging.screening import median
from fringecal.redundant.observation import JONES, RadioCalibration
from fringecal.report.figures.style import BLUE, GREY, PAGE, VERMILION

_NAMED_ANTENNAS = 12
_LOGARITHMIC_FROM = 10  # the highest χ² over the lowest


def _feed_gains(result: RadioCalibration, time: int) -> Iterator[tuple[str, Complex, Complex | None]]:
    """Each feed's name, its gains and any leakages into it: (channel, antenna), NaN where flagged."""
    for k, feed in enumerate(result.observation.feeds):
        solution = result.solutions.get(JONES) or result.solutions[2 * feed]
        gains, kept = solution.gains[time], np.where(solution.flags[time], np.nan, 1)
        if JONES in result.solutions:
            yield 2 * feed, kept * gains[..., k, k], kept * (gains[..., k, 1 - k] / gains[..., k, k])
        else:
            yield 2 * feed, kept * gains, None


def _room_for(values: list[Complex]) -> tuple[float, float]:
    """Limits of an axis of amplitudes. A few wild channels must not flatten the rest."""
    sizes = abs(np.array(values))
    return 0, 1.3 * np.nanquantile(sizes, 0.98) if (sizes > 0).any() else 2


def _antenna_chi2(axes: Axes, result: RadioCalibration) -> None:
    numbers = result.observation.antenna_numbers
    for k, (pol, solution) in enumerate(result.solutions.items()):
        colour, chi2 = (BLUE, VERMILION)[k], median(solution.antenna_chi2.reshape(-1, len(numbers)), axis=0)
        axes.plot(chi2, "os"[k], color=colour, label=pol)
        flagged = np.flatnonzero(solution.flags.all(axis=(0, 1)))
        if len(flagged):
            height = np.full(len(flagged), 0.06 * (k + 1))
            axes.plot(
                flagged,
                height,
                "x",
                color=colour,
                transform=axes.get_xaxis_transform(),
                label=f"{pol}, flagged",
            )
    axes.axhline(1, color=GREY, ls="--", lw=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(_NAMED_ANTENNAS, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: str(numbers[int(x)]) if 0 <= x < len(numbers) else "")
    )
    axes.set(xlabel="Antenna", ylabel=r"$\chi^2$ over expected, median", xlim=(-0.5, len(numbers) - 0.5))
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    axes.legend(ncols=4, loc="upper center", columnspacing=0.8, handletextpad=0.2)


def gains_and_chi2(result: RadioCalibration) -> Figure:
    """Gains and any leakages at the time with the fewest flags, and χ² by channel and by antenna."""
    observation, solutions = result.observation, result.solutions
    order, numbers = np.argsort(observation.frequencies), observation.antenna_numbers
    mhz = observation.frequencies[order] / 1e6
    time = int(np.sum([solution.flags.sum(axis=(1, 2)) for solution in solutions.values()], axis=0).argmin())
    few = len(numbers) <= 10
    colours = (
        colormaps["tab10"](np.arange(len(numbers)))
        if few
        else colormaps["viridis"](np.linspace(0, 1, len(numbers)))
    )

    rows, feeds = 3 if JONES in solutions else 2, list(_feed_gains(result, time))
    figure = Figure(figsize=(PAGE, 3 + 2 * rows))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(rows, 1))[:, 0]
    panels = top.subplots(rows, len(feeds), sharex=True, sharey="row", squeeze=False)
    for column, (name, gains, leakages) in zip(panels.T, feeds, strict=True):
        amplitude, phase = column[:2]
        for k, (number, colour, gain) in enumerate(zip(numbers, colours, gains[order].T, strict=True)):
            style = {"color": colour, "ms": 1.6, "rasterized": not few}
            amplitude.plot(mhz, abs(gain), ".-", lw=0.6, label=str(number), **style)
            phase.plot(mhz, np.degrees(np.angle(gain)), ".", **style)
            if leakages is not None:
                column[2].plot(mhz, abs(leakages[order, k]), ".", **style)
        amplitude.set_title(f"{name}, time index {time}")
        column[-1].set_xlabel("Frequency (MHz)")
    panels[0, 0].set(ylabel="Gain amplitude", ylim=_room_for([gains for _, gains, _ in feeds]))
    panels[1, 0].set(ylabel="Gain phase (degrees)", ylim=(-185, 185), yticks=range(-180, 181, 90))
    if JONES in solutions:
        panels[2, 0].set(ylabel="Leakage $|e|$", ylim=_room_for([e for *_, e in feeds if e is not None]))
    if few:
        handles = panels[0, 0].get_legend_handles_labels()
        top.legend(*handles, loc="outside upper center", ncols=10, title="Antenna", columnspacing=1)

    by_channel, by_antenna = bottom.subplots(1, 2)
    for colour, (pol, solution) in zip((BLUE, VERMILION), solutions.items(), strict=False):
        by_channel.plot(
            mhz, median(solution.chi2_per_dof, axis=0)[order], ".-", ms=2, lw=0.6, color=colour, label=pol
        )
    by_channel.axhline(1, color=GREY, ls="--", lw=0.8)
    by_channel.set(xlabel="Frequency (MHz)", ylabel=r"$\chi^2$/dof, median over times")
    if by_channel.dataLim.ymax > _LOGARITHMIC_FROM * by_channel.dataLim.ymin:
        by_channel.set_yscale("log")
    by_channel.legend(ncols=2)
    _antenna_chi2(by_antenna, result)
    return figure
