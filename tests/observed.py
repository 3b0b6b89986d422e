"""Observation files made without the project's writer, and a judge of solution files."""

import numpy as np
import twin
import xarray as xr

from fringecal.instrument.measurement import Parameters

DIMS = ("baseline", "plane", "pointing", "channel", "detector")


def as_dataset(observation, truth):
    """The file's variables, and `clean`, the noise-free fringes."""
    setup, instrument = observation.setup, observation.setup.instrument
    return xr.Dataset(
        {
            "fringe": (DIMS, observation.fringe),
            "clean": (DIMS, twin.fringes(setup, truth, observation.horn_i, observation.horn_j)),
            "sigma": ("channel", observation.sigma),
            "horn_i": ("baseline", observation.horn_i),
            "horn_j": ("baseline", observation.horn_j),
            "horn_position": (("horn", "axis"), instrument.horn_position, {"units": "m"}),
            "detector_position": (("detector", "axis"), instrument.detector_position, {"units": "m"}),
            "pointing_direction": (("pointing", "axis"), setup.pointing_direction),
            "primary_fwhm": (("plane", "horn"), instrument.primary_fwhm, {"units": "rad"}),
            "hwp_angle": ("step", setup.modulation.angle, {"units": "rad"}),
            "hwp_weight": (("channel", "step"), setup.modulation.weight),
            "source_stokes": (("channel", "stokes"), setup.modulation.stokes),
        },
        {"plane": ["x", "y"], "axis": ["x", "y"], "stokes": list("IQUV")},
        {
            "format_version": 1,
            "frequency_hz": instrument.frequency,
            "focal_length_m": instrument.focal_length,
            "secondary_fwhm_rad": instrument.secondary_fwhm,
        },
    ).copy(deep=True)


def parameters(file, ending=""):
    def joined(name):
        return np.stack([file[f"{name}_{part}{ending}"].values for part in ("re", "im")], -1).view(complex)[
            ..., 0
        ]

    position, pointing = (file[name + ending].values for name in ("horn_position", "pointing_direction"))
    return Parameters(joined("alpha"), position, pointing, joined("horn_jones"), joined("hwp_jones"))


def prediction_chi2(setup, data, solution):
    """χ² between a solution file's fringes and the noise-free ones, over the data that were measured."""
    fitted = twin.fringes(setup, parameters(solution), *(data[f"horn_{k}"].values.astype(int) for k in "ij"))
    fitted = xr.DataArray(fitted, {"plane": ["x", "y"]}, DIMS).sel(plane=data.plane)
    return float((((fitted - data.clean) / data.sigma) ** 2).where(data.fringe.notnull()).sum())
