"""The table of peaks that qubicsoft's map-maker reads. docs/qubicsoft.md describes it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.spatial import KDTree

from fringecal.analysis.beam import Calibration
from fringecal.analysis.peaks import find_peaks
from fringecal.arrays import Index, Real
from fringecal.errors import InputError
from fringecal.files.provenance import commit
from fringecal.instrument.observation import PLANES
from fringecal.instrument.qubic import Preset, qubic_detectors, qubic_horns

FORMAT_VERSION = 1
# qubicsoft takes every peak of any array to be a Gaussian of this width at 150 GHz.
_PEAK_FWHM, _AT_GHZ = math.radians(0.39268), 150.0
_SAME_PLACE = 3e-4  # m, a tenth of the detectors' pitch
_MOST_FREQUENCIES = 200


def peak_table(
    calibration: Calibration,
    nside: int,
    frequencies_ghz: Sequence[float] | None = None,
    plane: str | None = None,
    equal_gains: bool | None = None,
) -> tuple[Any, list[str]]:
    """The FITS file, and what its user should know. Raises InputError.

    By default it is for the measured frequency, and for the first plane that has data.
    """
    instrument, planes = calibration.model.unknowns.given.instrument, PLANES[calibration.planes]
    if not 1 <= nside <= 2**20 or nside & (nside - 1):
        raise InputError(f"--nside is {nside}, but it should be the power of two that the map has")
    if (plane := plane or planes[0]) not in planes:
        raise InputError(f"--plane is {plane}, but the solution has data in {' and '.join(planes)}")
    measured, port = instrument.frequency / 1e9, PLANES.index(plane)
    ghz = _checked(frequencies_ghz or [measured], measured)
    live = np.flatnonzero(calibration.seen[port].any(axis=0))
    rows, count, order = _rows(calibration, live, bool(equal_gains))

    tables = [find_peaks(calibration, port, one * 1e9) for one in ghz]
    gain = 1.0 if equal_gains else tables[0].gain[live, None] / np.median(tables[0].gain[live])
    theta, phi, value = np.zeros((3, len(ghz), count, max(table.height.shape[1] for table in tables)))
    for number, (direction, height, _) in enumerate(tables):
        at, (x, y) = (number, rows, slice(height.shape[1])), np.moveaxis(direction[live], -1, 0)
        pixels = (_PEAK_FWHM * _AT_GHZ / ghz[number]) ** 2 / (4 * math.log(2)) * 3 * nside**2
        theta[at], phi[at] = np.arcsin(np.hypot(x, y)), np.arctan2(y, x)
        value[at] = height[live] * gain * pixels / len(instrument.horn_position)
    theta[value == 0], phi[value == 0] = np.pi / 2, 0

    images = [image[0] if len(ghz) == 1 else image for image in (theta, phi, value)]
    file = fits.HDUList(
        [
            fits.PrimaryHDU(images[0]),
            fits.ImageHDU(images[1], name="PHI"),
            fits.ImageHDU(images[2], name="VALUE"),
            fits.ImageHDU(ghz.astype(np.int64), name="FREQUENCY"),
        ]
    )
    file[0].header.update(
        {
            "HIERARCH format_version": FORMAT_VERSION,
            "NSIDE": nside,
            "PLANE": plane,
            "DETORDER": order or "observation",
            "GAINS": "equal" if equal_gains else "measured",
            "CAL_GHZ": measured,
            "CONVERGE": calibration.converged,
            "COMMIT": commit(),
        }
    )
    closed = int(np.count_nonzero(~calibration.seen[port][:, live].all(axis=1)))
    return file, list(_notes(file[0].header, count - len(set(rows)), closed, ghz))


def _checked(frequencies: Sequence[float], measured: float) -> Real:
    ghz = np.sort(np.array(frequencies, float))
    if len(ghz) > _MOST_FREQUENCIES:
        raise InputError(f"--frequencies-ghz has {len(ghz)} values, above the limit of {_MOST_FREQUENCIES}")
    if (far := ~((ghz >= measured / 2) & (ghz <= 2 * measured))).any():
        raise InputError(
            f"--frequencies-ghz has {ghz[far][0]:g}, which is not within a factor of 2 of the measured "
            f"{measured:g} GHz"
        )
    if (same := np.diff(ghz.astype(int)) == 0).any():
        raise InputError(
            f"--frequencies-ghz has two values of {int(ghz[same.argmax()])} whole GHz, which qubicsoft "
            "cannot tell apart; keep one"
        )
    return ghz


def _rows(calibration: Calibration, live: Index, equal_gains: bool) -> tuple[Index, int, Preset | None]:
    """The table's row for each of these detectors, the number of rows, and QUBIC's instrument if any."""
    instrument = calibration.model.unknowns.given.instrument
    presets: tuple[Preset, ...] = ("demonstrator", "full")
    for preset in presets:
        layout = qubic_detectors(preset, "qubicsoft")
        distance, rows = KDTree(layout).query(instrument.detector_position[live])
        if distance.max() < _SAME_PLACE and len(instrument.horn_position) <= len(qubic_horns(preset)):
            if len(set(rows)) < len(rows) and not equal_gains:
                raise InputError(
                    "the solution has several gains for one detector, as that of several fringe files has; "
                    "add --equal-gains"
                )
            return rows, len(layout), preset
    return live, len(instrument.detector_position), None


def _notes(header: Any, blind: int, closed: int, ghz: Real) -> Iterator[str]:
    yield {
        "observation": "The detectors are not QUBIC's, so the rows keep the observation's order.",
        "demonstrator": "The rows are the demonstrator's detectors, in qubicsoft's order.",
        "full": "The rows are the full instrument's detectors, in qubicsoft's order.",
    }[header["DETORDER"]]
    if header["GAINS"] == "measured":
        yield (
            "The values include each detector's measured gain over the median one. For data whose gains are "
            "already divided out, add --equal-gains."
        )
    if blind:
        yield f"Detectors with no data, whose values are all 0: {blind}. Leave them out of the map."
    if closed:
        yield f"Horns that lack data on some detector, and count as closed there: {closed}."
    if not np.allclose(ghz, header["CAL_GHZ"]):
        yield f"The calibration is at {header['CAL_GHZ']:g} GHz. All other frequencies are extrapolated."
