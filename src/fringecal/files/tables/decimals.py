"""The numbers of a CSV file. Whether 1.250 is above a thousand is settled when the whole file is read.

Any number that shows the decimal mark settles it. If none does, a point between commas, `|` or spaces is a
decimal one. Lengths in mm, cm or m and angles in deg or rad are taken to be below 1000 if they all have three
decimals, or have the separator's usual mark: a comma for semicolons, and otherwise a point. A number that
stays in doubt is refused.
"""

import functools
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from fringecal.arrays import Index, Mask, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.text import TYPOGRAPHY, shown

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}

_WORDS = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_COARSE = {"m", "cm", "mm", "rad", "deg"}  # units in which an instrument has no thousands
_UNCLEAR = re.compile(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_Part = tuple[Real, dict[str, Mask]]  # values, and for each mark those in which it is unclear


@functools.lru_cache(1024)
def _parsed(cell: str) -> tuple[float, str, bool] | None:
    """Its value, its decimal mark if it shows one, and whether that could be a thousands mark instead."""
    text, mark = cell.translate(TYPOGRAPHY).strip().lower(), ""
    if text in MISSING:
        return np.nan, "", False
    is_unclear = bool(_UNCLEAR.fullmatch(text))
    if not is_unclear and (grouped := _GROUPED.fullmatch(text)):
        text, mark = text.replace(grouped[1], ""), _OTHER.get(grouped[1], "")
    try:
        return float(text.replace(",", ".")), "," if "," in text else "." if "." in text else mark, is_unclear
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return (parsed := _parsed(cell)) is not None and not math.isnan(parsed[0])


def marks_shown(cells: Sequence[str]) -> set[str]:
    """The decimal marks that a column shows beyond doubt, and none if it holds text."""
    marks = set()
    for parsed in map(_parsed, set(cells)):
        if parsed is None:
            return set()
        if parsed[1] and not parsed[2]:
            marks.add(parsed[1])
    return marks


@dataclass
class NumberColumn:
    """A column, gathered in parts.

    clear, unclear: for each mark, the first cell in which it must be, or only may be, the decimal mark.
    has_bare: whether any number has no mark. It is known only as long as `clear` is empty.
    """

    path: FilePath
    name: str
    unit: str
    clear: dict[str, str] = field(default_factory=dict)
    unclear: dict[str, str] = field(default_factory=dict)
    has_bare: bool = False
    _parts: list[_Part] = field(default_factory=list)

    def add(self, cells: Sequence[str], lines: Index) -> None:
        def place(row: int) -> str:
            return f"{self.path}, line {lines[row]}: {self.name} is '{shown(cells[row])}'"

        try:
            self._parts.append(self._at_once(cells, place))
        except ValueError:
            self._parts.append(self._cell_by_cell(cells, place))

    def _at_once(self, cells: Sequence[str], place: Callable[[int], str]) -> _Part:
        """Raises ValueError unless they are all plain numbers, with one mark between them."""
        text = "".join(cells)
        (mark,) = [mark for mark in ".," if mark in text] or [""]
        is_plain = mark != "," and all(cells)
        values = np.array(cells if is_plain else [cell.replace(",", ".") or "nan" for cell in cells], float)
        for row, cell in enumerate(cells) if mark else ():
            if mark in cell and not _UNCLEAR.fullmatch(cell):
                self.clear.setdefault(mark, place(row))
                return values, {}
        marked = np.array([mark in cell for cell in cells]) if mark else np.zeros(len(cells), bool)
        self.has_bare |= bool((~marked & ~np.isnan(values)).any())
        if mark:
            self.unclear.setdefault(mark, place(int(marked.argmax())))
        return values, {mark: marked} if mark else {}

    def _cell_by_cell(self, cells: Sequence[str], place: Callable[[int], str]) -> _Part:
        values, doubts = np.empty(len(cells)), {mark: np.zeros(len(cells), bool) for mark in ".,"}
        for row, parsed in enumerate(map(_parsed, cells)):
            if parsed is None:
                raise InputError(f"{place(row)}, but it should be a number") from None
            values[row], mark, is_unclear = parsed
            if is_unclear:
                doubts[mark][row] = True
            if not mark:
                self.has_bare |= not math.isnan(parsed[0])
            elif mark not in (firsts := self.unclear if is_unclear else self.clear):
                firsts[mark] = place(row)
        return values, doubts

    def values(self, in_file: Collection[str], in_unused: Collection[str], separator: str) -> Real:
        """in_file, in_unused: the decimal marks that the table's numbers show, and its other columns."""
        if len(self.clear) > 1:
            mark, place = list(self.clear.items())[1]
            raise InputError(
                f"{place}, but earlier rows have a decimal {_WORDS[_OTHER[mark]]}; use one decimal mark"
            )
        for mark, place in self.unclear.items():
            if (decimal := self._decimal(mark, {*in_file}, {*in_unused}, separator)) is None:
                raise InputError(
                    f"{place}, and its {_WORDS[mark]} could be a decimal mark or not; "
                    "write thousands without a mark, or add a 0 to the decimals"
                )
            for values, doubts in self._parts:
                if decimal != mark and mark in doubts:
                    values[doubts[mark]] = np.round(1000 * values[doubts[mark]])
        return np.concatenate([values for values, _ in self._parts])

    def marks_by_unit(self, separator: str) -> set[str]:
        """The decimal mark, if the column's unit leaves no room for thousands."""
        is_usual = ("," if separator == ";" else ".") in self.unclear
        is_decimal = len(self.unclear) == 1 and self.unit in _COARSE and (is_usual or not self.has_bare)
        return set(self.unclear) if is_decimal else set()

    def _decimal(self, mark: str, in_file: set[str], in_unused: set[str], separator: str) -> str | None:
        """The decimal mark, as far as it can be known, for a cell in which `mark` is unclear."""
        if mark in self.clear:
            return mark
        if in_file:
            return min(in_file) if len(in_file) == 1 else None
        if separator == "," and (mark == "." or len(self.unclear) > 1):
            return "."
        if mark in self.marks_by_unit(separator):
            return mark
        # An unused column may hold pairs such as 3,7, and is not believed against fixed decimals.
        if len(in_unused) == 1 and (mark in in_unused or self.has_bare):
            return min(in_unused)
        return "." if separator in " |" and "." in self.unclear and not in_unused else None
