"""Reading named columns from a CSV file, however a spreadsheet saved it."""

import csv
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TextIO

import numpy as np
from numpy.typing import NDArray

from fringecal.arrays import Index, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.text import TYPOGRAPHY, shown, unicode_encoding
from fringecal.files.units import ANGLE, LENGTH, unit_name

_SEPARATORS = ",;\t| "
_LINES_BEFORE_HEADER = 100
_LONGEST_LINE = 100_000
_CHUNK = 100_000
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_CELL_ERROR = re.compile(r"#(N/?[ADV]|\S+[!?])", re.IGNORECASE)  # #N/A, #REF!, #NAME?, in any language
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}(?:(?P=group)\d{3})*(?P<rest>(?!(?P=group))[.,]\d*)?"
)
_Tidiers = Mapping[str, Callable[[str], str]]  # by the name of a column of text


@dataclass(frozen=True)
class Table:
    """columns: numbers with NaN for an empty cell, or text. rows: where each is in the file."""

    path: FilePath
    columns: dict[str, NDArray[Any]]
    units: dict[str, str]
    rows: Index
    row_word: str = "line"

    def require(self, name: str, good: NDArray[np.bool_], rule: str) -> None:
        """Refuse the table at the first row that is not good."""
        if not good.all():
            row = int(good.argmin())
            value = self.columns[name][row]
            text = shown(value) if isinstance(value, str) else "" if np.isnan(value) else f"{value:g}"
            raise InputError(
                f"{self.path}, {self.row_word} {self.rows[row]}: {name} is {text or 'empty'}, but {rule}"
            )

    def only(self, kept: NDArray[np.bool_]) -> Self:
        return replace(
            self, columns={name: c[kept] for name, c in self.columns.items()}, rows=self.rows[kept]
        )


def word(cell: str) -> str:
    return "_".join(cell.lower().replace("-", " ").split())[:60]


def as_written(cell: str) -> str:
    return cell.translate(TYPOGRAPHY).strip()


def column_name(heading: str) -> tuple[str, str]:
    """The name and the unit in a heading such as `Horn I`, `x (mm)`, `x [mm]`, `x/mm` or `x_mm`."""
    text = heading.translate(TYPOGRAPHY).strip("\ufeff#\u200b \t").lower()
    if bracketed := re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]]|/(.*))", text):
        return re.sub(r"[\s_-]+", "_", bracketed[1]), (bracketed[2] or bracketed[3] or "").strip()
    name = re.sub(r"[\s_-]+", "_", text)
    stem, _, last = name.rpartition("_")
    return (stem, last) if stem and unit_name(last) in {*LENGTH, *ANGLE, "db"} else (name, "")


def read_table(
    path: FilePath,
    required: Sequence[str],
    optional: Sequence[str],
    words: Collection[str],
    most_bytes: int,
    texts: Collection[str] = (),
) -> Table:
    """The wanted columns. Other columns and any title lines are ignored.

    words: those that are read as lower-case words. texts: those that stay as they are written.
    """
    tidiers = dict.fromkeys(words, word) | dict.fromkeys(texts, as_written)
    with _opened(path, most_bytes) as file:
        return _read(file, path, required, optional, tidiers)


def missing_columns(path: FilePath, required: Sequence[str], most_bytes: int) -> list[str]:
    """Those that the line lacks which comes nearest to a header with all of them."""
    with _opened(path, most_bytes) as file:
        return _find_header(file, required)[0]


@contextmanager
def _opened(path: FilePath, most_bytes: int) -> Iterator[TextIO]:
    try:
        if (size := Path(path).stat().st_size) > most_bytes:
            raise InputError(f"{path}: has {size:,} bytes, above the limit of {most_bytes:,} for this table")
        with open(path, "rb") as binary:
            start = binary.read(4)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path}: is a workbook or an archive; save the sheet as CSV")
        # Names and numbers are ASCII, so a legacy code page can only spoil text that is not used.
        with open(path, encoding=unicode_encoding(start), errors="replace", newline="") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except csv.Error as error:
        raise InputError(f"{path}: not valid CSV ({error}); is a quotation mark left open?") from None


def _read(
    file: TextIO, path: FilePath, required: Sequence[str], optional: Sequence[str], tidiers: _Tidiers
) -> Table:
    missing, line, separator, header = _find_header(file, required)
    if missing:
        raise InputError(
            f"{path}: has no column {', '.join(missing)}; it needs a header line that names "
            + ", ".join(required)
        )
    names, units = zip(*map(column_name, header), strict=True)
    wanted = {name: names.index(name) for name in (*required, *optional) if name in names}
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{path}, line {line}: two columns are called {repeated[0]}; keep one")
    records = _records(file, path, line, separator, header, max(wanted.values()) + 1)
    parts: dict[str, list[NDArray[Any]]] = {name: [] for name in wanted}
    rows = []
    while chunk := list(itertools.islice(records, _CHUNK)):
        rows.append(np.array([number for number, _ in chunk]))
        for name, index in wanted.items():
            cells = [record[index] for _, record in chunk]
            if name in tidiers:
                tidy = {cell: tidiers[name](cell) for cell in set(cells)}
                parts[name].append(np.array([tidy[cell] for cell in cells], object))
            else:
                parts[name].append(_numbers(cells, separator, path, name, rows[-1]))
    if not rows:
        raise InputError(f"{path}: has no rows below its header")
    columns = {name: np.concatenate(values) for name, values in parts.items()}
    return Table(path, columns, {name: units[index] for name, index in wanted.items()}, np.concatenate(rows))


def _find_header(file: TextIO, required: Sequence[str]) -> tuple[list[str], int, str, list[str]]:
    """The names that are missing; and if none is, the header's line, separator and cells."""
    nearest = list(required)
    for line in range(1, _LINES_BEFORE_HEADER + 1):
        text = file.readline(_LONGEST_LINE).replace("\0", "")
        for separator in _SEPARATORS:
            tidy = text.lstrip("# ") if separator == " " else text
            header = next(csv.reader([tidy], delimiter=separator, skipinitialspace=True), [])
            names = [column_name(cell)[0] for cell in header]
            missing = [name for name in required if name not in names]
            # A title may hold the names among other words.
            if not missing and (separator != " " or _is_followed_by_cells(file, len(tidy.split()))):
                return [], line, separator, header
            nearest = min(nearest, missing or nearest, key=len)
    return nearest, 0, "", []


def _is_followed_by_cells(file: TextIO, count: int) -> bool:
    here = file.tell()
    following = next((text for text in (file.readline(_LONGEST_LINE) for _ in range(10)) if text.strip()), "")
    file.seek(here)
    return len(following.split()) == count


def _records(
    file: TextIO, path: FilePath, header_line: int, separator: str, header: list[str], least: int
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(file, delimiter=separator, skipinitialspace=True)
    for record in reader:
        content = "".join(record).strip("\x1a\ufeff \t\u00a0")
        if not content or record == header or _is_comment(record, separator):
            continue
        line = header_line + reader.line_num
        if record[0].strip(" :").lower() in _SUMMARIES:
            raise InputError(f"{path}, line {line}: looks like a row of totals, not of data; delete it")
        if len(record) < least:
            raise InputError(f"{path}, line {line}: has {len(record)} of {len(header)} cells; is it cut off?")
        if "".join(record[len(header) :]).strip():
            raise InputError(
                f"{path}, line {line}: has {len(record)} cells under {len(header)} headings; "
                "write numbers with a decimal point, or separate the cells with semicolons"
            )
        yield line, record


def _is_comment(record: list[str], separator: str) -> bool:
    """A spreadsheet's error values begin with # too, and their rows must not vanish."""
    first = next(filter(None, (cell.strip("\ufeff \t\u00a0") for cell in record)), "")
    too_narrow = separator != " " and set(first) == {"#"} and len(first) > 2 and any(record[1:])
    return first.startswith("#") and not (too_narrow or _CELL_ERROR.fullmatch(first))


def _numbers(cells: list[str], separator: str, path: FilePath, name: str, lines: Index) -> Real:
    try:
        return np.array(cells, float)
    except ValueError:
        tidy = [cell.translate(TYPOGRAPHY).strip().lower() for cell in cells]
    # A number such as 1,234 is read by the decimal mark that the rest of its column shows.
    unclear = [bool((m := _GROUPED.fullmatch(c)) and not m["rest"] and m["group"] in ".,") for c in tidy]
    marks = {max(".,", key=c.rfind) for c, u in zip(tidy, unclear, strict=True) if not u and {*c} & {*".,"}}
    if not marks:
        used = {mark for mark in ".," if any(mark in cell for cell in tidy)}
        marks = used if used != {","} or separator == ";" else set()
    values = np.empty(len(cells))
    for row, cell in enumerate(tidy):
        place = f"{path}, line {lines[row]}: {name} is '{shown(cells[row])}'"
        if "," in cell and len(marks) != 1:
            raise InputError(f"{place}, and its comma could be a decimal mark or not; write plain numbers")
        if (match := _GROUPED.fullmatch(cell)) and match["group"] not in (marks or "."):
            cell = cell.replace(match["group"], "")
        try:
            values[row] = np.nan if cell in _MISSING else float(cell.replace(",", "."))
        except ValueError:
            raise InputError(f"{place}, but it should be a number") from None
    return values
