"""The observation file. docs/own-data.md describes it."""

import math
import shutil
from collections.abc import Iterable, Sequence
from typing import Any

import netCDF4
import numpy as np

from fringecal.arrays import Real, blocks
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf import SLAB, open_netcdf, writing
from fringecal.files.provenance import commit, versions
from fringecal.files.setups import setup_dataset, setup_of
from fringecal.files.variables import Variables, check_sizes
from fringecal.instrument.measurement import Setup
from fringecal.instrument.observation import DIMENSIONS, PLANES, Observation, Rows


def open_observation(path: FilePath) -> Observation:
    """Large variables stay in the file, and are read as they are needed. Raises InputError."""
    dataset = open_netcdf(path)
    try:
        reader = Variables(dataset)
        fringe, sigma = reader.rows("fringe"), reader.rows("sigma") if "sigma" in dataset else None
        horn_i, horn_j = reader.indices("horn_i"), reader.indices("horn_j")
        observation = Observation(
            setup_of(reader), horn_i, horn_j, fringe, sigma, reader.names(), reader.version > 1
        )
        observation.check()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if isinstance(fringe, np.ndarray):
        dataset.close()
    return observation


def read_setup(path: FilePath) -> tuple[Setup, int]:
    """From an observation file, which need have no fringes; and its version."""
    with open_netcdf(path) as dataset:
        try:
            return setup_of(variables := Variables(dataset)), variables.version
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def save_observation(observation: Observation, path: FilePath) -> None:
    observation.check()
    fringe = observation.fringe
    parts = (fringe[rows] for rows in blocks(fringe.shape[0], math.prod(fringe.shape[1:]), SLAB))
    write_observation(path, observation, parts, np.float32 if fringe[:1].dtype == np.float32 else np.float64)


def write_observation(
    path: FilePath,
    observation: Observation,
    fringes: Iterable[Real],
    dtype: type,
    planes: Sequence[str] = PLANES,
    **attributes: Any,
) -> None:
    """Write `fringes`, which come a few baselines at a time, in place of the observation's own."""
    instrument, modulation = observation.setup.instrument, observation.setup.modulation
    sizes = dict(zip(DIMENSIONS, observation.fringe.shape, strict=True))
    check_sizes(sizes | {"horn": len(instrument.horn_position), "step": len(modulation.angle)})
    kept, setup = [PLANES.index(plane) for plane in planes], observation.setup
    version = 2 if observation.is_from_lab or setup.has_lab_optics else 1
    header = setup_dataset(setup, planes).assign_coords(observation.names)
    header = header.assign(horn_i=("baseline", observation.horn_i), horn_j=("baseline", observation.horn_j))
    header.attrs |= {"format_version": version, "commit": commit(), "versions": versions(), **attributes}
    needed = math.prod(sizes.values()) // 2 * len(planes) * np.dtype(dtype).itemsize
    with writing(path) as temporary:
        if needed > (free := shutil.disk_usage(temporary.parent).free):
            raise InputError(
                f"{path}: needs {needed / 1e9:.3g} GB, but its disk has {free / 1e9:.3g} GB free"
            )
        header.to_netcdf(temporary, engine="netcdf4")
        with netCDF4.Dataset(temporary, "a") as file:
            file.set_fill_off()
            _append(file, "fringe", dtype, DIMENSIONS, (part[:, kept] for part in fringes))
            if observation.sigma is not None:
                _append_sigma(file, observation.sigma, kept, dtype)


def _append(file: Any, name: str, dtype: type, dims: Sequence[str], parts: Iterable[Real]) -> None:
    variable, row = file.createVariable(name, dtype, dims, contiguous=True), 0
    for part in parts:
        variable[row : row + len(part)] = part
        row += len(part)


def _append_sigma(file: Any, sigma: Rows, planes: list[int], dtype: type) -> None:
    shape = sigma.shape if len(sigma.shape) == 5 else (1, 1, 1, *sigma.shape, 1)
    dims = [name for name, size in zip(DIMENSIONS, shape, strict=True) if size > 1]
    axes, kept = tuple(np.flatnonzero(np.equal(shape, 1))), planes if shape[1] > 1 else [0]
    if shape[0] == 1:
        file.createVariable("sigma", float, dims)[...] = sigma[:].reshape(shape)[:, kept].squeeze(axes)
    else:
        parts = (sigma[rows][:, kept].squeeze(axes) for rows in blocks(shape[0], math.prod(shape[1:]), SLAB))
        _append(file, "sigma", dtype, dims, parts)
