"""Horn and detector positions from QUBIC's FITS files or from a CSV file, in m and in the GRF frame."""

import re
from typing import Any, Literal

import numpy as np

from fringecal.arrays import Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.fits import MOST_BYTES, is_fits, open_fits
from fringecal.files.tables.table import read_table
from fringecal.files.text import shown
from fringecal.files.units import LENGTH, to_si
from fringecal.instrument.qubic import Order, grf_from_onafp

Element = Literal["horn", "detector"]

_WIDEST_UNLABELLED = 2.0  # m; a table without units that is wider than this is hardly in metres
_REMOVED = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False, "": False}


def read_layout(path: FilePath, element: Element, order: Order = "rows") -> Real:
    """(count, 2). order: of the detectors of a FITS file; all else is in the order of the file."""
    return _from_fits(path, element, order) if is_fits(path) else _from_csv(path)


def _from_csv(path: FilePath) -> Real:
    table = read_table(path, ("x", "y"), ("removed",), ("removed",), MOST_BYTES)
    removed = [
        re.sub(r"(?<=^[01])[.,]0*$", "", word) for word in table.columns.get("removed", "0" * len(table.rows))
    ]
    table.require("removed", np.isin(removed, list(_REMOVED)), "it should be 0 or 1")
    kept = ~np.array([_REMOVED[word] for word in removed])
    if bool(table.units["x"]) != bool(table.units["y"]):
        raise InputError(f"{path}: only one of x and y has a unit; give it in both headings")
    columns = []
    for axis in "xy":
        table.require(axis, np.isfinite(table.columns[axis]) | ~kept, "every position needs a number")
        columns.append(table.columns[axis][kept] * to_si(table.units[axis] or "m", LENGTH, f"{path}: {axis}"))
    position = np.column_stack(columns)
    is_first = np.zeros(len(position), bool)
    is_first[np.unique(position, axis=0, return_index=True)[1]] = True
    table.only(kept).require("x", is_first, "an earlier row has the same x and y; drop one")
    if not table.units["x"] and abs(position).max(initial=0) > _WIDEST_UNLABELLED:
        raise InputError(
            f"{path}: positions reach {abs(position).max():g}, which cannot be metres; "
            "name the unit in the headings, as in x_mm and y_mm"
        )
    return position


def in_horns_frame(position: Real, frame: object, path: FilePath) -> Real:
    """frame: the FRAME of a FITS file's header."""
    if (name := str(frame).strip().upper()) not in ("GRF", "ONAFP"):
        raise InputError(f"{path}: FRAME is {shown(name)}, but it should be GRF or ONAFP")
    return position if name == "GRF" else grf_from_onafp(position)


def _from_fits(path: FilePath, element: Element, order: Order) -> Real:
    needs = "a table of row, column, x and y" if element == "horn" else "an image `center`"
    with open_fits(path, f"a QUBIC {element} file, which has {needs} and an image `removed`") as file:
        position = _horns(file, path) if element == "horn" else _detectors(file, path, order)
        frame = file[0].header.get("FRAME", "GRF" if element == "horn" else "ONAFP")
    return in_horns_frame(position, frame, path)


def _horns(file: Any, path: FilePath) -> Real:
    table = file[1].data
    row, column = table["row"] - 1, table["column"] - 1
    if min(row.min(), column.min()) < 0:
        raise InputError(f"{path}: the horn table's row and column should count from 1")
    axes = [
        table[axis].astype(float) * to_si(table.columns[axis].unit or "m", LENGTH, f"{path}: {axis}")
        for axis in "xy"
    ]
    kept = file["removed"].data[row, column] == 0
    for own in (table.columns[axis] for axis in "xy"):  # astropy does not follow TNULL
        if own.null is not None and own.null * (own.bscale or 1) + (own.bzero or 0) in table[own.name][kept]:
            raise InputError(f"{path}: {own.name} is missing for a horn that is not removed")
    return np.column_stack(axes)[kept]


def _detectors(file: Any, path: FilePath, order: Order) -> Real:
    scale = to_si(file["center"].header.get("BUNIT", "m"), LENGTH, f"{path}: center")
    kept = file["removed"].data == 0
    position = file["center"].data[kept].astype(float).reshape(-1, 2) * scale
    if order == "rows":
        return position
    if "ordering" not in file:
        raise InputError(
            f"{path}: has no image `ordering`, which gives qubicsoft's order; "
            "set instrument.detector_order to rows"
        )
    return position[np.argsort(file["ordering"].data[kept], kind="stable")]
