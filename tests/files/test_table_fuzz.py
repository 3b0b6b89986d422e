"""Tables in every dialect, whole and damaged. FRINGECAL_FUZZ_EXAMPLES sets how many of each are tried.

Each table follows from its seed alone. Those of hypothesis, even derandomised, change with the modules that
earlier tests have imported.
"""

import os
import re
from dataclasses import dataclass
from decimal import Decimal
from random import Random

import pytest

from fringecal import InputError
from fringecal.files.tables.table import read_table

SEEDS = range(int(os.environ.get("FRINGECAL_FUZZ_EXAMPLES", 400)))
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


def draw_table(rng):
    def one(*choices):
        return rng.choice(choices)

    def column(choices):
        return rng.choices(choices, k=count)

    def decimals(most):
        """Numbers of every length up to that of `most`, and zeros among them."""
        places = one(0, 1, 2, 3, 3, 6)
        limits = [min(10**digits, most * 10**places) for digits in column(range(len(str(most)) + places + 1))]
        return [Decimal(rng.randint(-limit, limit)).scaleb(-places) for limit in limits]

    count, is_ecsv = rng.randint(2, 6), one(*[False] * 9, True)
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
        "plane": column("xy"),
    }
    truth = {name: [float(v) if name in NUMBERS else v for v in cells] for name, cells in values.items()}
    for name in one((), ("id",), ("note",), ("id", "note"), ("z", "note"), ("z",)):
        values[name] = decimals(999) if name == "z" else column(NOTES) if name == "note" else range(count)
    names = rng.sample(list(values), len(values))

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


def for_each_seed(check, path):
    for seed in SEEDS:
        rng = Random(seed)
        try:
            check(path, draw_table(rng), rng)
        except Exception as error:
            error.add_note(f"Seed {seed} wrote {path.read_bytes()}")
            raise


def check_whole(path, written, rng):
    rows = list(written.rows)
    if written.names[-1] == "note" and rng.random() < 0.5:
        rows[1:] = [row[:-1] if row[-1] in ("", '""') else row for row in rows[1:]]
    for filler in rng.choices(["", "  ", "# ring 2", "####", written.header], k=rng.randint(0, 2)):
        rows.insert(rng.randint(1, len(rows)), [filler])
    is_ended = len(rows[-1]) < len(written.names) or rng.random() < 0.5
    try:
        assert read(path, written, written.text(rows) + written.newline * is_ended) == written.truth
    except InputError as error:
        assert written.is_ambiguous() and re.search(
            r"line \d+: .* could be a decimal mark or not", str(error)
        )


def damaged(written, rng):
    """The text with one harm, or None if that harm does not suit this table."""
    rows, names, index = [list(row) for row in written.rows], written.names, rng.randrange
    row, column, number = index(len(rows)), index(len(names)), names.index(rng.choice(NUMBERS))
    harm = rng.choice(
        ["open quote", "ditto", "hash", "lost cell", "split cell", "junk", "joined", "cut", "sorted"]
    )
    if harm == "open quote":
        rows[row][column] = '"' + rows[row][column].strip('"')
    elif harm == "ditto":
        for own in rows[row : row + 1 + index(3)]:
            own[column] = '"'
    elif harm == "hash":
        rows[row][0] = rng.choice(["#", "# ", "##"]) + rows[row][0]
    elif harm == "lost cell":
        del rows[row][column]
    elif harm == "split cell":
        rows[row][number : number + 1] = ["14", "5"]
    elif harm == "junk":
        rows[row][number] = rng.choice(["#REF!", "1.2.3", "~5", "5-", "(5)", "1O", "5%", "''"])
    elif harm == "joined":
        row = min(row, len(rows) - 2)
        rows[row : row + 2] = [rows[row] + rows[row + 1]]
    elif harm == "sorted":
        lines = [written.gap.join(rows[0]), written.header, *map(written.gap.join, rows[1:])]
        return None if written.above or "\n" in lines[0] else written.newline.join(lines)
    else:  # nothing can show a cut within a row's last cell, or before its first
        last = written.gap.join(rows[-1][:-1])
        left = last[: 1 + index(len(last))]
        return written.text(rows[:-1]) + written.newline + left if re.search(r"\w", left) else None
    return written.text(rows) + written.newline


def check_damaged(path, written, rng):
    while not (text := damaged(written, rng)):
        pass
    try:
        assert read(path, written, text) == written.truth
    except InputError as error:
        assert re.search(r", line \d+: ", str(error)) and "\n" not in str(error)


def test_a_table_in_any_dialect_reads_back_exactly(path):
    for_each_seed(check_whole, path)


def test_a_damaged_table_is_read_rightly_or_refused_at_a_line(path):
    for_each_seed(check_damaged, path)
