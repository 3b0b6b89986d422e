"""The closed horns of each row of a table. A set of horns is a Python integer, with bit i for horn i."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fringecal.arrays import Array, Mask
from fringecal.files.tables.table import Table

_UNREADABLE = -1
_INDEX = re.compile(r"([0-9]{1,3})(\.0*)?")  # a longer one may be a string of bits
_BETWEEN = re.compile(r"[\s,;+|/_&]+")  # not a hyphen, which may stand for a range or a sign


def horn_sets(closed: Mask) -> Array:
    """From (..., horn) to (...)."""
    packed = np.packbits(closed.reshape(-1, closed.shape[-1]), axis=1, bitorder="little")
    return np.array([int.from_bytes(row, "little") for row in packed], object).reshape(closed.shape[:-1])


def all_but(sets: Array, n_h: int) -> Mask:
    """The horns that are not in each set: (set, horn)."""
    packed = np.frombuffer(b"".join(one.to_bytes(-(-n_h // 8), "little") for one in sets), np.uint8)
    return np.unpackbits(~packed.reshape(len(sets), -1), axis=1, count=n_h, bitorder="little").view(bool)


def _horn_set(text: str, n_h: int) -> int:
    text = text.lower().strip("[](){} ")
    if text in ("", "none", "-"):
        return 0
    matches = [_INDEX.fullmatch(part) for part in _BETWEEN.split(text) if part]
    horns = {int(match[1]) for match in matches if match}
    return (
        sum(1 << horn for horn in horns)
        if 0 < len(horns) == len(matches) and max(horns) < n_h
        else _UNREADABLE
    )


def parse_closed(table: Table, n_h: int) -> Table:
    """With sets in place of the text of `closed`. Only a row with a power need be readable."""
    codes, texts = pd.factorize(table.columns["closed"])
    sets = np.array([_horn_set(text, n_h) for text in texts], object)
    table.require(
        "closed",
        (sets != _UNREADABLE)[codes] | np.isnan(table.columns.get("power", 0.0)),
        f"it should list different horns from 0 to {n_h - 1} with spaces between them, or be empty or none",
    )
    listing = sets > 0
    if all(re.fullmatch(r"\d+,0+", text) for text in texts[listing]):
        table.require(
            "closed", ~listing[codes], "its comma could be a decimal mark; put spaces between horns"
        )
    return replace(table, columns=table.columns | {"closed": sets[codes]})
