"""The QUBIC collaboration's fringe files, Fringes_*.fits. docs/qubicsoft.md describes them."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fringecal.arrays import Index, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.campaign.variables import check_sizes
from fringecal.files.fits import open_fits
from fringecal.files.instrument.layouts import in_horns_frame
from fringecal.instrument.images import FringeImages
from fringecal.instrument.measurement import Setup
from fringecal.instrument.modulation import stepped
from fringecal.instrument.observation import DIMENSIONS
from fringecal.instrument.optics import Instrument
from fringecal.instrument.qubic import Preset, qubic_horns

_NEEDED = ("BLS", "X_TES", "Y_TES", "FRINGES_1D", "ERRORS")
_CHANNELS_OF_A_QUADRANT = 256  # of the readout, thermometers among them
_MOST_VALUES = 50_000_000
# The files say nothing of these.
_DESIGN: dict[str, Any] = {
    "frequency": 150e9,
    "focal_length": 0.3,
    "secondary_fwhm": math.radians(13),
    "detector_width": 0.0027,
}
_PRIMARY_FWHM = math.radians(12.6)


class _File(NamedTuple):
    """pairs: (image, 2), from 0. position: in the horns' frame. fringe, sigma: (image, detector)."""

    preset: Preset
    pairs: Index
    position: Real
    fringe: Real
    sigma: Real


def open_fringe_files(paths: Sequence[FilePath]) -> FringeImages:
    """Raises InputError."""
    files = [_read(path) for path in paths]
    for number, (path, file) in enumerate(zip(paths, files, strict=True)):
        for earlier, other in zip(paths[:number], files, strict=False):
            if other.preset != file.preset:
                raise InputError(f"{earlier} and {path} are of different instruments; solve them apart")
            if np.array_equal(other.fringe, file.fringe, equal_nan=True):
                raise InputError(f"{earlier} and {path} hold the same fringes; name one of them")
    pairs, baseline = np.unique(np.concatenate([file.pairs for file in files]), axis=0, return_inverse=True)
    taken: Counter[int] = Counter()
    channel = []
    for row in baseline.ravel().tolist():
        channel.append(taken[row])
        taken[row] += 1
    pointing = np.repeat(np.arange(len(files)), [len(file.pairs) for file in files])
    images = np.column_stack([baseline.ravel(), pointing, channel])

    horns, position = qubic_horns(files[0].preset), np.concatenate([file.position for file in files])
    shape = (len(pairs), 2, len(files), max(channel) + 1, len(position))
    check_sizes(dict(zip(DIMENSIONS, shape, strict=True)) | {"horn": len(horns)})
    if math.prod(shape) > _MOST_VALUES:
        raise InputError(f"these {len(files)} files are too many for one fit; solve fewer at a time")
    (fringe, sigma), end = np.full((2, *shape), np.nan), 0
    for number, file in enumerate(files):
        rows, _, channels = images[pointing == number].T
        at = rows, 0, number, channels, slice(end, end := end + len(file.position))
        fringe[at], sigma[at] = file.fringe, file.sigma

    widths = np.full((2, len(horns)), _PRIMARY_FWHM)
    instrument = Instrument(horn_position=horns, detector_position=position, primary_fwhm=widths, **_DESIGN)
    setup = Setup(instrument, stepped(np.zeros(shape[3]), [1, 0, 0, 0]), np.zeros((len(files), 2)))
    names = {"pointing": [Path(path).name.encode(errors="replace").decode() for path in paths]}
    return FringeImages(setup, pairs[:, 0], pairs[:, 1], fringe, sigma, names, images=images)


def _read(path: FilePath) -> _File:
    with open_fits(path, "a QUBIC fringe file") as file:
        images = {
            name: np.array(file[name].data, float)
            for name in (*_NEEDED, "MASK_BAD_TES")
            if name in file and file[name].data is not None
        }
        frame = file[0].header.get("FRAME", "ONAFP")
    if lacking := [name for name in _NEEDED if name not in images]:
        raise InputError(f"{path}: has no image {' or '.join(lacking)}, which a QUBIC fringe file needs")
    pairs, x = np.atleast_2d(images["BLS"]), images["X_TES"]
    shape = (len(pairs), x.size)
    images = {name: np.atleast_2d(image) for name, image in images.items()}
    mask = images.setdefault("MASK_BAD_TES", np.ones(shape))
    needed = {"BLS": (len(pairs), 2), "X_TES": (1, x.size), "Y_TES": (1, x.size)}
    needed |= {"MASK_BAD_TES": (1, x.size)} if len(mask) == 1 else {}
    for name, image in images.items():
        if image.shape != needed.get(name, shape):
            raise InputError(
                f"{path}: {name} has the shape {image.shape}, which does not fit {len(pairs)} baselines "
                f"and {x.size} detectors"
            )

    position = np.nan_to_num(np.column_stack([x.ravel(), images["Y_TES"][0]]))
    if (farthest := abs(position).max()) > 0.1:
        raise InputError(f"{path}: X_TES and Y_TES reach {farthest:g}, but they should be in metres")
    preset: Preset = "full" if x.size > _CHANNELS_OF_A_QUADRANT or pairs.max() > 64 else "demonstrator"
    count = len(qubic_horns(preset))
    if (bad := ~np.isin(pairs, np.arange(1, count + 1)).all(axis=1) | (pairs[:, 0] == pairs[:, 1])).any():
        first, other = pairs[bad.argmax()]
        raise InputError(
            f"{path}: BLS has the baseline {first:g}, {other:g}, but it should pair two horns "
            f"from 1 to {count}"
        )
    fringe, sigma = images["FRINGES_1D"], images["ERRORS"]
    used = (mask > 0) & position.all(axis=1) & np.isfinite(fringe) & np.isfinite(sigma) & (sigma != 0)
    if (sigma[used] < 0).any():
        raise InputError(f"{path}: ERRORS holds the negative value {sigma[used].min():g}")
    if not fringe[used].any():
        raise InputError(f"{path}: has no fringe that is not masked and has an error")
    fringe, sigma = (np.where(used, image, np.nan) for image in (fringe, sigma))
    return _File(preset, np.sort(pairs).astype(int) - 1, in_horns_frame(position, frame, path), fringe, sigma)
