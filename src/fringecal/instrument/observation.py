"""A set of measured fringes."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from fringecal.arrays import Index, Real, blocks
from fringecal.errors import InputError
from fringecal.instrument.measurement import Setup
from fringecal.instrument.optics import beam_curvature

DIMENSIONS = ("baseline", "plane", "pointing", "channel", "detector")
PLANES = ("x", "y")

_FAINTEST = 1e-30  # of a nominal field; its fourth power is still a number


class Rows(Protocol):
    """An array, or a variable of a file, that gives its values for some baselines at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, baselines: Any, /) -> Real: ...


@dataclass(frozen=True)
class Observation:
    """Fringes, with all that was known when they were taken.

    horn_i, horn_j: (baseline,), each pair of horns at most once, in either direction.
    fringe: on `DIMENSIONS`, in any one unit; NaN where nothing was measured.
    sigma: its noise, on (channel,) or on all five dimensions, any of length 1; None if it is not known.
    names: the labels that a file gives along `horn`, `detector`, `pointing` or `channel`.
    is_from_lab: whether its file has version 2, so that a fit takes the tolerances of the `lab` by default.
    """

    setup: Setup
    horn_i: Index
    horn_j: Index
    fringe: Rows
    sigma: Rows | None
    names: dict[str, list[str]] = field(default_factory=dict, repr=False)
    is_from_lab: bool = False

    def check(self) -> None:
        """All that can be checked without reading the fringes. Raises InputError."""
        setup, i, j = self.setup, self.horn_i, self.horn_j
        n_h, n_q = len(setup.instrument.horn_position), len(setup.instrument.detector_position)
        shape = (len(i), 2, len(setup.pointing_direction), len(setup.modulation.weight), n_q)
        if self.fringe.shape != shape:
            raise InputError(
                f"fringe has shape {self.fringe.shape}, but ({', '.join(DIMENSIONS)}) is {shape}"
            )
        if self.sigma is not None and self.sigma.shape != shape[3:4]:
            given = self.sigma.shape
            if len(given) != 5 or any(size not in (1, full) for size, full in zip(given, shape, strict=True)):
                raise InputError(
                    f"sigma has shape {given}, which is not {shape[3:4]} and does not fit {shape}"
                )
        if i.shape != j.shape:
            raise InputError(f"horn_i lists {len(i)} baselines, but horn_j lists {len(j)}")
        low, high = np.minimum(i, j), np.maximum(i, j)
        if (bad := np.flatnonzero((i == j) | (low < 0) | (high >= n_h))).size:
            raise InputError(
                f"baseline {bad[0]} joins horns {i[bad[0]]} and {j[bad[0]]}, but horn_i and horn_j must pair "
                f"different horns, numbered from 0 to {n_h - 1}"
            )
        pairs, counts = np.unique(low.astype(int) * n_h + high, return_counts=True)
        if counts.max(initial=0) > 1:
            first, second = divmod(int(pairs[counts.argmax()]), n_h)
            raise InputError(
                f"horn_i and horn_j list the baseline of horns {first} and {second} twice; keep one"
            )
        check_geometry(setup)


def check_geometry(setup: Setup) -> None:
    instrument, modulation = setup.instrument, setup.modulation
    if len(np.unique(instrument.horn_position, axis=0)) < len(instrument.horn_position):
        raise InputError("horn_position puts two horns in one place")
    if (farthest := (setup.pointing_direction**2).sum(axis=1).max()) > 1:
        raise InputError("pointing_direction should hold direction cosines, but one is longer than 1")
    if beam_curvature(instrument.primary_fwhm).max() * farthest / 2 > -np.log(_FAINTEST):
        raise InputError("a pointing lies far outside primary_fwhm; check the units of both")
    if (profile := instrument.primary_profile) and farthest > profile.reach**2:
        raise InputError("a pointing lies beyond the last angle of primary_profile; check the units of both")
    if setup.source_angle is not None and setup.source_angle.shape != (len(setup.pointing_direction),):
        raise InputError("source_angle needs one value for each pointing")
    if setup.source_distance < 2 * np.linalg.norm(instrument.horn_position, axis=1).max():
        raise InputError(
            f"source_distance_m is {setup.source_distance:g}, which is less than the array is wide"
        )
    if abs(instrument.nominal_alpha).min() < _FAINTEST:
        raise InputError("a detector lies far outside secondary_fwhm_rad; check detector_position's unit")
    intensity, polarised = modulation.stokes[:, 0], np.linalg.norm(modulation.stokes[:, 1:], axis=1)
    if (intensity <= 0).any() or (polarised > 1.01 * intensity).any():
        raise InputError("source_stokes needs I > 0 and Q² + U² + V² ≤ I² in every channel")
    if not modulation.weight.any():
        raise InputError("hwp_weight is zero throughout")


def measured_planes(data: Rows) -> slice:
    """Those of axis 1 that are not NaN throughout."""
    seen = np.zeros(2, bool)
    for rows in blocks(data.shape[0], math.prod(data.shape[1:]), 2**22):
        seen |= ~np.isnan(data[rows]).all(axis=(0, *range(2, len(data.shape))))
        if seen.all():
            break
    return slice(int(seen.argmax()), int(seen.argmax()) + 1) if seen.sum() == 1 else slice(0, 2)
