"""The rows below a CSV file's header. Nothing that may be data is passed over in silence."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from fringecal.arrays import Index
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.tables.decimals import MISSING, is_number
from fringecal.files.tables.header import Header, cell_reader, header_cells
from fringecal.files.tables.headings import heading

_CHUNK = 20_000
_COMPARED = 200  # rows that show what each column holds
_END = "\x1a"  # a blank line, unless an open quotation takes it in
_BLANK = "\x1a\ufeff \t\u00a0\n"
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_CELL_ERROR = re.compile(r"#(N/?[ADV]|\S+[!?])", re.IGNORECASE)  # #N/A, #REF!, #NAME?, in any language
_OPEN_QUOTE = (
    "a quotation mark opens a cell that takes in the lines below; close it, or write out a ditto mark"
)
_SPLIT_NUMBER = "write numbers with a decimal point, or separate the cells with semicolons"

Row = list[str]


@dataclass(frozen=True)
class Rows:
    """used: the columns that are read. numeric: those of them in which every table has numbers.

    is_ended: whether the file ends in a line break.
    """

    path: FilePath
    header: Header
    used: Collection[int]
    numeric: Collection[int]
    is_ended: bool

    def chunks(self, text: Iterable[str]) -> Iterator[tuple[Index, list[Row]]]:
        """Lines, and their rows with a cell for each heading, from the text below the header."""
        above: Row = next(cell_reader([self.header.above], self.header.separator), [])
        is_full = len(above) == len(self.header.cells) and not self._is_comment(above)
        if is_full and all(is_number(above[index]) for index in self.numeric):
            self._refuse(self.header.line - 1, "looks like a row of data, but is above the header; move it")
        records, last = self._records(text), 0
        widths: Counter[int] = Counter()
        while chunk := list(itertools.islice(records, _CHUNK)):
            rows = [row for _, row in chunk]
            lines, last = np.array([line for line, _ in chunk]), len(rows[-1])
            widths.update(map(len, rows))
            yield lines, rows if widths.keys() == {len(self.header.cells)} else self._evened(lines, rows)
        if not widths:
            raise InputError(f"{self.path}: has no rows below its header")
        if not self.is_ended and last == max(self.used) + 1 < max(widths) and widths[last] == 1:
            self._refuse(lines[-1], f"has {last} of {max(widths)} cells; is it cut off?")

    def _refuse(self, line: int, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, line {line}: {cause}") from None

    def _records(self, text: Iterable[str]) -> Iterator[tuple[int, Row]]:
        written = ""
        remembered = (written := one for one in itertools.chain(text, [_END]))
        reader = cell_reader(remembered, self.header.separator)
        start = end = self.header.end
        try:
            for row in reader:
                line, end = end + 1, start + reader.line_num
                if end > line and (
                    self._is_comment(row) or any(map(self._holds_rows, itertools.count(), row))
                ):
                    self._refuse(line, _OPEN_QUOTE)
                if end == line and self._has_ditto(written) and not self._is_comment(row):
                    self._refuse(line, "a quotation mark stands alone in a cell; write out a ditto mark")
                if row and (row[0].isdigit() or self._is_data(line, row, written)):
                    yield line, row
        except csv.Error:
            self._refuse(end + 1, f"a cell is too long, or {_OPEN_QUOTE}")

    def _has_ditto(self, written: str) -> bool:
        """Among quoted cells it is closed by the next one's mark, and the cells can still come out even."""
        return written.count('"') % 2 == 1 and '"' in map(str.strip, written.split(self.header.separator))

    def _holds_rows(self, column: int, cell: str) -> bool:
        """A note may have several lines, but not the numbers of a row. A used cell may hold no separator."""
        pieces = re.split(f'[\r\n"{self.header.separator}]', cell)
        is_broken = "\n" in cell or "\r" in cell
        has_cells = sum(map(is_number, pieces)) > 1 or (column in self.used and self.header.separator in cell)
        return cell.rstrip("\n").endswith(_END) or (is_broken and has_cells)

    def _is_data(self, line: int, row: Row, written: str) -> bool:
        if (
            not (content := "".join(row).strip(_BLANK))
            or row == self.header.cells
            or written.strip(_BLANK + "\r") == self.header.text
        ):
            return False
        if content[0] == "#" and self._is_comment(row):
            self._check_comment(line, row, written)
            return False
        if row[0].strip(" :").lower() in _SUMMARIES:
            self._refuse(line, "looks like a row of totals, not of data; delete it")
        return True

    def _is_comment(self, row: Row) -> bool:
        """A spreadsheet's error values begin with # too."""
        first = next(filter(None, (cell.strip(_BLANK) for cell in row)), "")
        too_narrow = self.header.separator != " " and set(first) == {"#"} and len(first) > 2 and any(row[1:])
        return first.startswith("#") and not (too_narrow or _CELL_ERROR.fullmatch(first))

    def _check_comment(self, line: int, row: Row, written: str) -> None:
        separator = self.header.separator
        # The # may be part of a cell, or stand before the row.
        for cells in (
            row,
            next(cell_reader([written.lstrip(_BLANK.replace(separator, "") + "# ")], separator), []),
        ):
            own = [cells[index].strip(_BLANK) if index < len(cells) else "?" for index in self.numeric]
            if any(map(is_number, own)) and all(is_number(c) or c.lower() in MISSING for c in own):
                self._refuse(line, "begins with #, but looks like a row of data; delete the row, or its #")
        theirs = [heading(cell)[1:3] for cell in header_cells(written, separator)]
        ours = [heading(cell)[1:3] for cell in self.header.cells]
        is_alike = sorted(name for name, _ in theirs) == sorted(name for name, _ in ours)
        if is_alike and any(theirs[index] not in (ours[index], (ours[index][0], ())) for index in self.used):
            self._refuse(line, "is a header with another order or other units; give the table one header")

    def _evened(self, lines: Index, rows: list[Row]) -> list[Row]:
        """A row may lack the notes at its end, or have empty cells to spare, if no number has slid aside."""
        width, least = len(self.header.cells), max(self.used) + 1
        for line, row in zip(lines, rows, strict=True):
            if len(row) < least:
                self._refuse(line, f"has {len(row)} of {width} cells; is it cut off?")
            if len(row) > width and "".join(row[width:]).strip():
                self._refuse(line, f"has {len(row)} cells under {width} headings; {_SPLIT_NUMBER}")
        even = [row if len(row) >= width else row + [""] * (width - len(row)) for row in rows]
        if len(widths := Counter(map(len, rows))) == 1:
            return even
        usual = width if width in widths else widths.most_common(1)[0][0]
        compared = [full for row, full in zip(rows, even, strict=True) if len(row) == usual][:_COMPARED]
        for line, row in zip(lines, rows, strict=True):
            if len(row) == least < usual and not row[-1].strip():
                self._refuse(line, f"has {len(row)} of {usual} cells; is it cut off, or is one left out?")
        for index in range(min(self.used) + 1, width):
            filled = [row[index] for row in compared if row[index].strip()]
            numbers = sum(map(is_number, filled))
            # In these a number too many, or too few, shows.
            has_gaps = len(filled) < len(compared)
            is_text = not numbers or (index == width - 1 and has_gaps)
            is_numeric = 0 < numbers == len(filled) and index not in self.used
            for line, row in zip(lines, rows, strict=True) if is_text or is_numeric else ():
                cell = row[index] if index < len(row) else "?"
                if len(row) > usual and is_text and is_number(cell):
                    self._refuse(line, f"has {len(row)} cells, and other rows have {usual}; {_SPLIT_NUMBER}")
                if len(row) < usual and is_numeric and (cell.strip() or not has_gaps) and not is_number(cell):
                    self._refuse(line, f"has {len(row)} of {usual} cells; is it cut off, or is one left out?")
        return even
