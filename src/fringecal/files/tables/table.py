"""Reading named columns from a CSV or ECSV file, however a spreadsheet saved it."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TextIO

import numpy as np
from numpy.typing import NDArray

from fringecal.arrays import Index
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.tables.decimals import NumberColumn, marks_shown
from fringecal.files.tables.header import LONGEST_LINE, find_header, first_lines, lacking_columns
from fringecal.files.tables.headings import located
from fringecal.files.tables.rows import Rows
from fringecal.files.text import LEGACY, TYPOGRAPHY, shown, unicode_encoding

_LISTS = ("closed", "reading")  # in which 3,7 says nothing of the decimal mark, even if they are not read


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


def read_table(
    path: FilePath,
    required: Sequence[str],
    optional: Sequence[str],
    words: Collection[str],
    most_bytes: int,
    texts: Collection[str] = (),
) -> Table:
    """The wanted columns. Other columns and any title lines are ignored. Raises InputError.

    words: those that are read as lower-case words. texts: those that stay as they are written.
    """
    tidiers = dict.fromkeys(words, word) | dict.fromkeys(texts, as_written)
    with _opened(path, most_bytes) as (file, is_ended):
        header = find_header(first_lines(file), path, required)
        place = f"{path}, line {header.line}"
        wanted = located(header.headings, (*required, *optional), place)
        units = {name: header.headings[index].unit(place) for name, index in wanted.items()}
        numbers = {name: NumberColumn(path, name, units[name]) for name in wanted if name not in tidiers}
        unused = [
            i for i, one in enumerate(header.headings) if i not in wanted.values() and one.name not in _LISTS
        ]
        rows = Rows(
            path, header, set(wanted.values()), [wanted[n] for n in required if n in numbers], is_ended
        )

        parts: dict[str, list[NDArray[Any]]] = {name: [] for name in wanted if name in tidiers}
        lines, in_file, in_unused = [], set[str](), set[str]()
        file.seek(0)
        for _ in range(header.end):
            file.readline(LONGEST_LINE)
        for own_lines, chunk in rows.chunks(file):
            lines.append(own_lines)
            for name, index in wanted.items():
                cells = [row[index] for row in chunk]
                if name in numbers:
                    numbers[name].add(cells, own_lines)
                    in_file.update(numbers[name].clear)
                else:
                    tidy = {cell: tidiers[name](cell) for cell in set(cells)}
                    parts[name].append(np.array([tidy[cell] for cell in cells], object))
            for index in () if in_file else unused:
                in_unused |= marks_shown([row[index] for row in chunk])

    in_unused = in_unused or {m for one in numbers.values() for m in one.marks_by_unit(header.separator)}
    columns = {
        name: numbers[name].values(in_file, in_unused, header.separator)
        if name in numbers
        else np.concatenate(parts[name])
        for name in wanted
    }
    return Table(path, columns, units, np.concatenate(lines))


def missing_columns(path: FilePath, required: Sequence[str], most_bytes: int) -> list[str]:
    """Those that the line lacks which comes nearest to a header with all of them."""
    with _opened(path, most_bytes) as (file, _):
        return lacking_columns(first_lines(file), required)


@contextmanager
def _opened(path: FilePath, most_bytes: int) -> Iterator[tuple[TextIO, bool]]:
    """Its text, and whether that ends in a line break."""
    try:
        if (size := Path(path).stat().st_size) > most_bytes:
            raise InputError(f"{path}: has {size:,} bytes, above the limit of {most_bytes:,} for this table")
        with open(path, "rb") as binary:
            start = binary.read(4)
            binary.seek(max(size - 4, 0))
            is_ended = binary.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path}: is a workbook or an archive; save the sheet as CSV")
        if start.startswith(b"\x1f\x8b"):
            raise InputError(f"{path}: is compressed; unpack it with gunzip")
        with open(path, encoding=unicode_encoding(start), errors=LEGACY, newline="") as file:
            yield file, is_ended
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
