"""Finding the header of a CSV or ECSV file, below any title, and with it the separator and the units."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TextIO

from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.tables.decimals import is_number
from fringecal.files.tables.headings import MEASURES, Heading, heading
from fringecal.files.text import shown
from fringecal.files.units import is_unit, unit_name

_SEPARATORS = ",;\t| "
_MOST_LINES, _MOST_COMMENTS = 110, 2000  # in which a header is looked for
LONGEST_LINE = 100_000
_SPACED_HEADING = re.compile(r'"([^"]*)"|((?:[^\s(\[]|\s*[(\[][^(\[)\]]*[)\]]|\s+/\s+|[(\[])+)')


@dataclass(frozen=True)
class Header:
    """text, above: its line and the one before. end: the number of its last line, which may be of units."""

    line: int
    end: int
    separator: str
    cells: list[str]
    headings: list[Heading]
    text: str
    above: str


def cell_reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def header_cells(text: str, separator: str) -> list[str]:
    if separator != " ":
        return next(cell_reader([text], separator), [])
    return [quoted or bare for quoted, bare in _SPACED_HEADING.findall(" ".join(text.split()).lstrip("#% "))]


def first_lines(file: TextIO) -> list[str]:
    lines: list[str] = []
    comments = 0
    while len(lines) - min(comments, _MOST_COMMENTS) < _MOST_LINES and (text := file.readline(LONGEST_LINE)):
        lines.append(text.replace("\0", ""))
        comments += _is_remark(text)
    return lines


def _is_remark(text: str) -> bool:
    return text.lstrip()[:1] in ("", "#")


def _ecsv_start(lines: list[str]) -> int | None:
    return next((index for index, text in enumerate(lines) if re.match(r"\s*#\s*%ECSV", text)), None)


def _candidates(lines: list[str]) -> Iterator[Header]:
    is_ecsv = _ecsv_start(lines) is not None
    for line, text in enumerate(lines, 1):
        for separator in () if is_ecsv and _is_remark(text) else _SEPARATORS:
            cells = header_cells(text, separator)
            yield Header(
                line,
                line,
                separator,
                cells,
                list(map(heading, cells)),
                text.strip(),
                "".join(lines[line - 2 : line - 1]),
            )


def _lacking(headings: Iterable[Heading], required: Sequence[str]) -> list[str]:
    names = {one.name for one in headings}
    return [name for name in required if name not in names]


def lacking_columns(lines: list[str], required: Sequence[str]) -> list[str]:
    """Those that the line lacks which comes nearest to a header with all of them."""
    nearest = list(required)
    for header in _candidates(lines):
        if not (nearest := min(nearest, _lacking(header.headings, required), key=len)):
            break
    return nearest


def find_header(lines: list[str], path: FilePath, required: Sequence[str]) -> Header:
    """Raises InputError."""
    misfit = ""
    for header in _candidates(lines):
        if _lacking(header.headings, required):
            continue
        line, text = next(
            (
                (line, text)
                for line, text in enumerate(lines, 1)
                if line > header.line and not _is_remark(text)
            ),
            (0, ""),
        )
        # A title or a comment may hold the names too.
        if _is_remark(lines[header.line - 1]) and not lacking_columns([text], required):
            continue
        try:
            count = len(next(cell_reader(lines[line - 1 :], " "))) if line else 0
        except csv.Error:  # an open quotation, which is refused with the rows
            count = 0
        if header.separator != " " or count in (0, len(header.cells)):
            return _with_ecsv_units(_with_row_of_units(header, lines), lines, path)
        misfit = misfit or (
            f"{path}, line {line}: has {count} cells under the {len(header.cells)} headings of line "
            f"{header.line}; give each column one heading, or separate the cells with commas"
        )
    raise InputError(
        misfit
        or f"{path}: has no column {', '.join(lacking_columns(lines, required))}; it needs a header "
        f"line that names {', '.join(required)}, with any unit in brackets"
    )


def _stating(header: Header, units: Iterable[object]) -> Header:
    return replace(header, headings=[one.stating(u) for one, u in zip(header.headings, units, strict=True)])


def _with_row_of_units(header: Header, lines: list[str]) -> Header:
    text = "".join(lines[header.line : header.line + 1]).lstrip("# ")
    units = [unit_name(cell.strip("[]() -")) for cell in next(cell_reader([text], header.separator), [])]
    if len(units) != len(header.cells) or any(map(is_number, units)):
        return header
    units = [unit if one.name in MEASURES else "" for one, unit in zip(header.headings, units, strict=True)]
    if not any(units) or "in" in units or not all(map(is_unit, filter(None, units))):  # as in `# in mm`
        return header
    return replace(_stating(header, units), end=header.line + 1)


def _with_ecsv_units(header: Header, lines: list[str], path: FilePath) -> Header:
    """astropy reads the header alone, since it would drop a row that begins with #."""
    if (start := _ecsv_start(lines[: header.line])) is None:
        return header
    from astropy.io import ascii  # takes a second

    try:
        with warnings.catch_warnings(action="ignore"):
            described = ascii.read([text.rstrip() for text in lines[start : header.line]], format="ecsv")
        # A column that astropy joins to another, such as its mask, is not there.
        units = [getattr(described.columns.get(cell.strip()), "unit", None) for cell in header.cells]
    except (ValueError, TypeError, KeyError, AttributeError, IndexError) as error:
        raise InputError(
            f"{path}, line {header.line}: the ECSV header above it is damaged, or describes other columns "
            f"({shown(error)}); write the file again"
        ) from None
    return _stating(header, units)
