"""The part of a file that says what was known beforehand: the instrument, the source and the pointings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fringecal.arrays import Real
from fringecal.errors import InputError
from fringecal.files.campaign.variables import Variables
from fringecal.files.units import ANGLE, LENGTH, to_si, unit_name
from fringecal.instrument.layouts import direction_cosines, neighbour_distances
from fringecal.instrument.measurement import Setup
from fringecal.instrument.modulation import Modulation
from fringecal.instrument.mount import source_as_seen
from fringecal.instrument.observation import PLANES
from fringecal.instrument.optics import Instrument
from fringecal.instrument.profile import Profile

_NO_UNIT = ("", "1", "none", "dimensionless", "direction cosine", "direction cosines")


def setup_of(file: Variables) -> Setup:
    """Raises InputError."""
    instrument, (pointing, roll) = _instrument(file), _pointings(file)
    modulation = Modulation(
        file.measure("hwp_angle", ANGLE, 2 * math.pi, "step"),
        file.array("hwp_weight", "channel", "step"),
        file.array("source_stokes", "channel", "stokes", optional=("channel",)),
    )
    distance = file.attribute("source_distance_m", math.inf) if file.version > 1 else math.inf
    return Setup(instrument, modulation, pointing, source_distance=distance, source_angle=roll)


def _instrument(file: Variables) -> Instrument:
    horns, profile = file.measure("horn_position", LENGTH, 2, "horn", "axis"), None
    if file.has("primary_profile"):
        power = file.array("primary_profile", "angle")
        try:
            profile = Profile.of(file.measure("angle", ANGLE, math.pi, "angle"), power)
        except InputError as error:
            raise InputError(f"primary_profile: {error}") from None
        widths = np.full((2, len(horns)), profile.fwhm)
    else:
        widths = file.measure("primary_fwhm", ANGLE, 1, "plane", "horn", optional=("plane", "horn"))
        widths = widths[np.argsort(file.planes)[[0, -1]]]
    if not ((widths > 0) & (widths <= math.pi)).all():
        raise InputError("primary_fwhm should lie between 0 and 180°; check its values and its unit")
    instrument = Instrument(
        frequency=file.attribute("frequency_hz"),
        focal_length=file.attribute("focal_length_m"),
        secondary_fwhm=file.attribute("secondary_fwhm_rad"),
        horn_position=horns,
        detector_position=file.measure("detector_position", LENGTH, 1, "detector", "axis"),
        primary_fwhm=widths,
        detector_width=file.attribute("detector_width_m", 0.0),
        bandwidth=file.attribute("bandwidth_hz", 0.0),
        primary_profile=profile,
    )
    for name, value, low, high in (
        ("frequency_hz", instrument.frequency, 1e9, 1e13),
        ("secondary_fwhm_rad", instrument.secondary_fwhm, 0, math.pi),
        ("focal_length_m", instrument.focal_length, 0, 50),
        ("bandwidth_hz", instrument.bandwidth, 0, instrument.frequency),
        ("detector_width_m", instrument.detector_width, 0, 0.1),
    ):
        if not low <= value <= high:
            raise InputError(f"{name} is {value:g}, outside {low:g} to {high:.3g}; is it in another unit?")
    _check_spacing(instrument)
    return instrument


def _pointings(file: Variables) -> tuple[Real, Real | None]:
    """The directions, and any angles of the source. What the file gives of them outright comes first."""
    pointing = roll = None
    if (file.has("azimuth") or file.has("elevation")) and not (
        file.has("pointing_direction") and file.has("source_angle")
    ):
        pointing, roll = _from_mount(file)
    if pointing is None or file.has("pointing_direction"):
        pointing = file.array("pointing_direction", "pointing", "axis")
        if unit_name(unit := file.unit("pointing_direction")) not in _NO_UNIT:
            pointing = direction_cosines(pointing * to_si(unit, {"1": 1.0} | ANGLE, "pointing_direction"))
    if file.has("source_angle"):
        roll = file.measure("source_angle", ANGLE, math.pi, "pointing", optional=("pointing",))
    return pointing, roll


def _from_mount(file: Variables) -> tuple[Real, Real]:
    def angle(name: str) -> Real:
        """Small angles in degrees cannot be told from radians, so the unit has to be there."""
        return file.measure(name, ANGLE, 0, "pointing", optional=("pointing",))

    source = (math.radians(file.signed(f"source_{name}_deg")) for name in ("azimuth", "elevation"))
    pitch = angle("pitch") if file.has("pitch") else 0
    direction, roll = source_as_seen(angle("azimuth"), angle("elevation"), pitch, *source)
    if (behind := np.flatnonzero(direction[:, 2] < 0.5)).size:
        raise InputError(
            f"at pointing {behind[0]} the source is more than 60° off the axis; check azimuth, elevation and "
            "the attributes source_azimuth_deg and source_elevation_deg"
        )
    return direction[:, :2], roll


def _check_spacing(instrument: Instrument) -> None:
    """Horns a hundredth of a wavelength apart, or with hundreds of aliases across the beam, are a slip."""
    horns = np.unique(instrument.horn_position, axis=0)
    if len(horns) < 2:
        return
    spacing = float(np.median(neighbour_distances(horns)))
    waves = spacing * instrument.wavenumber / (2 * math.pi)
    if waves < 0.02 or waves * instrument.primary_fwhm.min() > 500:
        raise InputError(
            f"horn_position puts neighbours {spacing:.3g} m ({waves:.3g} wavelengths) apart; check its unit"
        )


def setup_dataset(setup: Setup, planes: Sequence[str] = PLANES) -> xr.Dataset:
    instrument, modulation = setup.instrument, setup.modulation
    metres, radians = {"units": "m"}, {"units": "rad"}
    variables: dict[str, Any] = {
        "horn_position": (("horn", "axis"), instrument.horn_position, metres),
        "detector_position": (("detector", "axis"), instrument.detector_position, metres),
        "pointing_direction": (("pointing", "axis"), setup.pointing_direction),
        "hwp_angle": ("step", modulation.angle, radians),
        "hwp_weight": (("channel", "step"), modulation.weight),
        "source_stokes": (("channel", "stokes"), modulation.stokes),
    }
    if (profile := instrument.primary_profile) is None:
        widths = instrument.primary_fwhm[[PLANES.index(plane) for plane in planes]]
        variables["primary_fwhm"] = (("plane", "horn"), widths, radians)
    else:
        variables |= {"primary_profile": ("angle", profile.power), "angle": ("angle", profile.angle, radians)}
    if setup.source_angle is not None:
        variables["source_angle"] = ("pointing", setup.source_angle, radians)
    attributes = {
        "frequency_hz": instrument.frequency,
        "focal_length_m": instrument.focal_length,
        "secondary_fwhm_rad": instrument.secondary_fwhm,
        "detector_width_m": instrument.detector_width,
        "bandwidth_hz": instrument.bandwidth,
    }
    if math.isfinite(setup.source_distance):
        attributes["source_distance_m"] = setup.source_distance
    return xr.Dataset(
        variables, {"plane": list(planes), "axis": ["x", "y"], "stokes": list("IQUV")}, attributes
    )
