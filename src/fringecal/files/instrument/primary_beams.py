"""A horn's power against angle, from QUBIC's FITS file or from a CSV file."""

import numpy as np

from fringecal.arrays import Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.fits import MOST_BYTES, is_fits, open_fits
from fringecal.files.tables.table import read_table
from fringecal.files.units import ANGLE, is_decibel, to_si
from fringecal.instrument.profile import Profile

_WIDEST_GAP = 10.0  # GHz between a file's frequencies, across which a beam may be interpolated


def read_profile(path: FilePath, frequency: float) -> Profile:
    """frequency: in Hz, for a file that has several. Raises InputError."""
    angle, power = _from_fits(path, frequency / 1e9) if is_fits(path) else _from_csv(path)
    try:
        return Profile.of(angle, power)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_csv(path: FilePath) -> tuple[Real, Real]:
    table = read_table(path, ("angle", "power"), (), (), MOST_BYTES)
    for name in ("angle", "power"):
        table.require(name, np.isfinite(table.columns[name]), "every row needs a number")
    if not table.units["angle"]:
        raise InputError(f"{path}: name the angle's unit in its heading, as in angle_deg")
    angle = table.columns["angle"] * to_si(table.units["angle"], ANGLE, f"{path}: angle")
    power = table.columns["power"]
    return angle, 10 ** (power.clip(-300, 300) / 10) if is_decibel(table.units["power"]) else power


def _from_fits(path: FilePath, ghz: float) -> tuple[Real, Real]:
    with open_fits(path, "a QUBIC beam file, which has images of angles, frequencies and power") as file:
        angle, frequencies, power = (np.array(file[number].data, float) for number in (1, 2, 3))
        if angle.ndim != 1 or power.shape != (*angle.shape, *frequencies.shape):
            raise ValueError(f"their shapes are {angle.shape}, {frequencies.shape} and {power.shape}")
    below, above = frequencies[frequencies <= ghz + 1e-6], frequencies[frequencies >= ghz - 1e-6]
    if not (below.size and above.size) or above.min() - below.max() > _WIDEST_GAP:
        nearest = frequencies[abs(frequencies - ghz).argmin()]
        raise InputError(f"{path}: has no beam at {ghz:g} GHz; the nearest is at {nearest:g} GHz")
    order = np.argsort(frequencies)
    return angle, np.array([np.interp(ghz, frequencies[order], row[order]) for row in power])
