"""Tables in every dialect, whole and damaged. FRINGECAL_FUZZ_EXAMPLES sets how many of each are tried."""

import os
import re
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, assume, configuration, event, given, settings
from hypothesis import strategies as st

from fringecal import InputError
from fringecal.files.table import read_table

# Even without a database, hypothesis keeps caches, and by default in the working folder.
configuration.set_hypothesis_home_dir(Path(tempfile.gettempdir()) / f"fringecal-hypothesis-{os.getuid()}")
seeded = settings(
    max_examples=int(os.environ.get("FRINGECAL_FUZZ_EXAMPLES", 200)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)

NUMBERS = ("x", "power")
NOTES = ["ok", "", "two words", "a, b; c|d", '5" flange', "été", "see #2", "first\nsecond", "moved 2 mm"]
HEADINGS = ["{}_{}", "{} ({})", "{}[{}]", "{}/{}", "{} / {}"]


@dataclass
class Written:
    """rows: the cells as they stand in the file. truth: what the columns that are read should give."""

    names: list
    truth: dict
    units: dict
    above: list
    header: str
    rows: list
    separator: str
    gap: str
    newline: str
    encoding: str

    def text(self, rows=None):
        return self.newline.join([*self.above, self.header, *map(self.gap.join, rows or self.rows)])

    def is_ambiguous(self):
        """Whether a number may be read in two ways, and no other has a decimal mark that is beyond doubt."""
        cells = [row[self.names.index(name)].strip('"') for row in self.rows for name in NUMBERS]
        doubtful = {cell for cell in cells if re.fullmatch(r"-?[1-9]\d?\d?[.,]\d\d\d", cell)}
        return bool(doubtful) and not any(re.search("[.,]", cell) for cell in set(cells) - doubtful)


def spelt(value, style, decimal, thousands):
    text = {"plain": f"{value:,f}", "short": f"{value.normalize():,f}", "exponent": f"{value:E}"}[style]
    return text.translate({ord(","): thousands, ord("."): decimal})


@st.composite
def tables(draw):
    def one(*choices):
        return draw(st.sampled_from(choices))

    def column(values):
        return draw(st.lists(values, min_size=count, max_size=count))

    def decimals(most):
        places = one(0, 1, 2, 3, 3, 6)
        whole = st.integers(-most * 10**places, most * 10**places)
        return [Decimal(number).scaleb(-places) for number in column(whole)]

    count, is_ecsv = draw(st.integers(2, 6)), one(*[False] * 9, True)
    separator = one(",", " ") if is_ecsv else one(",", ";", "\t", "|", " ")
    decimal = "." if is_ecsv else one(".", ",")
    other = "," if decimal == "." else "."
    thousands = (
        "" if is_ecsv else one("", "", "'", "\u00a0", other if other == "," or separator in ";\t" else "")
    )
    style, quotes_all = one("plain", "short", "exponent"), one(False, False, True)
    values = {
        "x": decimals(999),
        "power": decimals(one(999, 9999, 10**7)),
        "plane": column(st.sampled_from("xy")),
    }
    truth = {name: [float(v) if name in NUMBERS else v for v in cells] for name, cells in values.items()}
    for name in one((), ("id",), ("note",), ("id", "note"), ("z", "note"), ("z",)):
        values[name] = (
            decimals(999)
            if name == "z"
            else column(st.sampled_from(NOTES))
            if name == "note"
            else range(count)
        )
    names = draw(st.permutations(list(values)))

    def quoted(text):
        is_needed = quotes_all or re.search(f'["\n{separator}]', text) or (separator == " " and not text)
        return '"' + text.replace('"', '""') + '"' if is_needed else text

    def cell(value):
        return quoted(spelt(value, style, decimal, thousands) if isinstance(value, Decimal) else str(value))

    units = {"x": one("mm", "cm"), "power": one("pW", "µK", "ADU", "")}
    gap = separator if is_ecsv else one(" ", "   ", " \t") if separator == " " else separator + one("", " ")
    if is_ecsv:
        described = [f"# - {{name: {n}, unit: '{units.get(n, '')}', datatype: string}}" for n in names]
        above, header = (
            ["# %ECSV 1.0", "# ---", f"# delimiter: '{gap}'", "# datatype:", *described],
            gap.join(names),
        )
    else:
        form, case = one(*HEADINGS), one(str, str.title)
        headings = [form.format(case(n), units[n]) if units.get(n) else case(n) for n in names]
        above = one([], ["Run 7, by x and power", ""], ["# exported 2024", "#"], [f"sep={separator}"])
        header = gap.join(map(quoted, headings)) if quotes_all else one("", "# ") + gap.join(headings)
    rows = [[cell(values[name][row]) for name in names] for row in range(count)]
    encoding = one("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    units = {name: unit.lower().replace("µ", "u") for name, unit in units.items()}
    return Written(
        names, truth, units, above, header, rows, separator, gap, one("\n", "\r\n", "\r"), encoding
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table.csv"


def read(path, written, text):
    path.write_bytes(text.encode(written.encoding))
    table = read_table(path, ("x", "power", "plane"), (), ("plane",), 10**6)
    table.require("plane", (table.columns["plane"] == "x") | (table.columns["plane"] == "y"), "it is x or y")
    assert {name: table.units[name] for name in NUMBERS} == written.units
    return {name: column.tolist() for name, column in table.columns.items()}


@seeded
@given(tables(), st.data())
def test_a_table_in_any_dialect_reads_back_exactly(path, written, data):
    rows = list(written.rows)
    if written.names[-1] == "note" and data.draw(st.booleans()):
        rows[1:] = [row[:-1] if row[-1] in ("", '""') else row for row in rows[1:]]
    for filler in data.draw(
        st.lists(st.sampled_from(["", "  ", "# ring 2", "####", written.header]), max_size=2)
    ):
        rows.insert(data.draw(st.integers(1, len(rows))), [filler])
    is_ended = len(rows[-1]) < len(written.names) or data.draw(st.booleans())
    try:
        assert read(path, written, written.text(rows) + written.newline * is_ended) == written.truth
    except InputError as error:
        event("refused as ambiguous")
        assert written.is_ambiguous() and re.search(
            r"line \d+: .* could be a decimal mark or not", str(error)
        )


@seeded
@given(tables(), st.data())
def test_a_damaged_table_is_read_rightly_or_refused_at_a_line(path, written, data):
    def index(count):
        return data.draw(st.integers(0, count - 1))

    rows, names, truth = [list(row) for row in written.rows], written.names, written.truth
    row, column, number = index(len(rows)), index(len(names)), names.index(NUMBERS[index(2)])
    harms = ["open quote", "ditto", "hash", "lost cell", "split cell", "junk", "joined", "cut", "sorted"]
    harm, text = data.draw(st.sampled_from(harms)), None
    if harm == "open quote":
        rows[row][column] = '"' + rows[row][column].strip('"')
    elif harm == "ditto":
        for own in rows[row : row + 1 + index(3)]:
            own[column] = '"'
    elif harm == "hash":
        rows[row][0] = data.draw(st.sampled_from(["#", "# ", "##"])) + rows[row][0]
    elif harm == "lost cell":
        del rows[row][column]
    elif harm == "split cell":
        rows[row][number : number + 1] = ["14", "5"]
    elif harm == "junk":
        rows[row][number] = data.draw(
            st.sampled_from(["#REF!", "1.2.3", "~5", "5-", "(5)", "1O", "5%", "''"])
        )
    elif harm == "joined":
        row = min(row, len(rows) - 2)
        rows[row : row + 2] = [rows[row] + rows[row + 1]]
    elif harm == "sorted":
        assume("\n" not in "".join(rows[0]))
        text = written.newline.join(
            [written.gap.join(rows[0]), written.header, *map(written.gap.join, rows[1:])]
        )
        assume(not written.above)
    else:  # nothing can show a cut within a row's last cell, or before its first
        last = written.gap.join(rows[-1][:-1])
        assume(re.search(r"\w", left := last[: 1 + index(len(last))]))
        text = written.text(rows[:-1]) + written.newline + left
    try:
        found = read(path, written, text or written.text(rows) + written.newline)
    except InputError as error:
        event(f"{harm}: refused")
        assert re.search(r", line \d+: ", str(error)) and "\n" not in str(error)
    else:
        event(f"{harm}: read")
        assert found == truth
