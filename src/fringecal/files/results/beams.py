"""The calibrated beam as a labelled dataset, and the table of directions for it. See docs/beam.md."""

from collections.abc import Iterator
from os import PathLike

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fringecal.analysis.beam import STOKES, Calibration, beam_grid
from fringecal.arrays import Index, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.provenance import commit, versions
from fringecal.files.results.solutions import open_calibration
from fringecal.files.tables.table import read_table
from fringecal.instrument.observation import PLANES
from fringecal.progress import Progress
from fringecal.solver.solution import Solution

FORMAT_VERSION = 1
MOST_VALUES = 100_000_000
_MOST_BYTES = 100_000_000
_DIMS = ("plane", "channel", "stokes", "detector", "direction")


def read_directions(path: FilePath) -> Real:
    """Direction cosines, from the columns n_x and n_y."""
    table = read_table(path, ("n_x", "n_y"), (), (), _MOST_BYTES)
    for name, values in table.columns.items():
        if table.units[name] not in ("", "1"):
            raise InputError(f"{path}: {name} holds direction cosines, which have no unit")
        table.require(name, abs(values) <= 1, "it should be a direction cosine, from -1 to 1")
    return np.column_stack([table.columns["n_x"], table.columns["n_y"]])


def _directions(calibration: Calibration, given: ArrayLike | None) -> Real:
    instrument = calibration.model.unknowns.given.instrument
    if given is None:
        return beam_grid(instrument)
    try:
        directions = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        directions = np.zeros(0)
    if directions.ndim != 2 or directions.shape[1] != 2 or not len(directions):
        raise InputError("directions should hold one or more pairs of direction cosines, n_x and n_y")
    reach = instrument.primary_profile.reach if instrument.primary_profile else 1.0
    if (outside := np.flatnonzero(~(np.linalg.norm(directions, axis=1) <= reach + 1e-12))).size:
        where = "beyond the last angle of the primary beam's table" if reach < 1 else "not on the sky"
        raise InputError(
            f"direction {outside[0]}, counted from 0, is {where}: n_x² + n_y² may reach {reach**2:.4g}"
        )
    return directions


def _detectors(count: int, given: ArrayLike | None) -> Index:
    detectors = np.arange(count) if given is None else np.array(given, ndmin=1)
    if (
        detectors.dtype.kind not in "iu"
        or detectors.ndim != 1
        or not ((detectors >= 0) & (detectors < count)).all()
    ):
        raise InputError(f"detectors should be a list of indices from 0 to {count - 1}")
    return detectors


def beam(
    solution: Solution | FilePath, directions: ArrayLike | None = None, detectors: ArrayLike | None = None
) -> xr.Dataset:
    """The synthesised beam of a solution or of its file, with its σ and beside the nominal one.

    directions: (direction, 2) direction cosines; by default a grid. detectors: indices; by default all.
    Raises InputError.
    """
    calibration = (
        open_calibration(solution) if isinstance(solution, str | PathLike) else Calibration.of(solution)
    )
    model, seen, progress = calibration.model, calibration.seen, Progress()
    sky, chosen = _directions(calibration, directions), _detectors(seen.shape[-1], detectors)
    planes, channels = list(PLANES[calibration.planes]), len(model.setup.modulation.weight)
    if (size := len(planes) * channels * len(STOKES) * len(chosen) * len(sky)) > MOST_VALUES:
        raise InputError(
            f"the beam would have {size:,} values, above the limit of {MOST_VALUES:,}; "
            "ask for fewer directions or detectors"
        )
    parts = {
        "beam": (calibration.beam(model, sky, chosen), "calibrated"),
        "beam_nominal": (
            calibration.beam(calibration.nominal(), sky, chosen),
            "as designed, with the measured gains",
        ),
        "beam_sigma": (calibration.sigma(sky, chosen, progress), "standard deviation of beam"),
    }
    units = "the data's, for a source of unit Stokes parameter"
    variables = {name: (_DIMS, x, {"long_name": about, "units": units}) for name, (x, about) in parts.items()}
    dataset = xr.Dataset(
        variables, {"plane": planes, "stokes": list(STOKES), "detector": chosen, "axis": ["x", "y"]}
    )
    dataset["direction_cosine"] = (("direction", "axis"), sky)
    dataset["horn_open"] = ("plane", "horn", "detector"), seen[calibration.planes][..., chosen].astype("i1")
    stamp = {"format_version": FORMAT_VERSION, "commit": commit(), "versions": versions(), "config": "{}"}
    said = {"assumptions": calibration.assumptions, "notes": "\n".join(_notes(dataset))}
    return dataset.assign_attrs(stamp | said, converged=int(calibration.converged))


def _notes(result: xr.Dataset) -> Iterator[str]:
    is_read = result.horn_open.any("horn")
    if closed := int(((result.horn_open == 0) & is_read).any(["plane", "detector"]).sum()):
        yield f"Horns that lack data on some detector, and count as closed there: {closed}. See horn_open."
    if blind := int((~is_read).sum()):
        yield f"Detectors with no data, and a beam of NaN: {blind}."
    is_free = np.isinf(result.beam_sigma.values).any(axis=(0, 1, 3, 4))
    if is_free.any():
        yield f"The data leave the response to {', '.join(np.array(STOKES)[is_free])} free, in whole or part."
