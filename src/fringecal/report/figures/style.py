"""One look for all figures: journal column widths, and colours that colour-blind readers can tell apart."""

import base64
import io
from collections.abc import Callable, Iterable
from typing import Any

from matplotlib import rcParams, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fringecal.files.atomic import FilePath, replacing

COLUMN, PAGE = 3.5, 7.2  # inches
# From the palette of Okabe and Ito.
BLUE, VERMILION, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#666666"

_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 220,
    "pdf.fonttype": 42,
}
_STYLES = ["default", _STYLE]  # nothing of the user's matplotlibrc, which may ask for LaTeX


def _laid_out(figure: Figure) -> Figure:
    """Once, inside the style's context. With any layout engine, even "none", each saving draws twice."""
    figure.set_dpi(_STYLE["savefig.dpi"])
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    rcParams["figure.constrained_layout.use"] = False
    figure.set_layout_engine(None)
    return figure


def render(draw: Callable[[], Figure], paths: Iterable[FilePath], origin: str = "") -> None:
    """Draw a figure in the project's style and save it under each name, with `origin` in its metadata."""
    metadata = {".png": {"Description": origin}, ".pdf": {"Subject": origin, "CreationDate": None}}
    with style.context(_STYLES):
        figure = _laid_out(draw())
        for path in paths:
            with replacing(path) as temporary:
                figure.savefig(temporary, metadata=metadata.get(temporary.suffix))


def embedded(draw: Callable[[], Figure]) -> str:
    """The same as a PNG in base 64, for a page."""
    with style.context(_STYLES), io.BytesIO() as buffer:
        _laid_out(draw()).savefig(buffer, format="png")
        return base64.b64encode(buffer.getvalue()).decode()


def say_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set_axis_off()
