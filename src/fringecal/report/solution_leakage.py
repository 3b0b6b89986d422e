"""The section on leakage in the page of a self-calibration."""

from typing import NamedTuple

from fringecal.analysis.beam import Calibration
from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.files.results.leakage import leakage_dataset
from fringecal.report.figures.leakage_sources import leakage_by_source
from fringecal.report.figures.style import embedded
from fringecal.report.leakage_summary import Rows, delta_rows, mimicked_rows


class Section(NamedTuple):
    """figure: a PNG in base 64. If it is empty there are no results, and the notes say why."""

    notes: list[str]
    figure: str
    pivot: int
    mimicked: Rows
    delta: Rows


def leakage_section(calibration: Calibration) -> Section:
    try:
        leakage = leakage_dataset(calibration, Config())
    except InputError as error:
        return Section([f"It was not worked out: {error}."], "", 0, [], [])
    return Section(
        leakage.notes.splitlines(),
        embedded(lambda: leakage_by_source(leakage)),
        leakage.pivot_l,
        mimicked_rows(leakage),
        delta_rows(leakage),
    )
