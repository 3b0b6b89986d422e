"""The observation file, of fringes or of readings. docs/own-data.md describes it."""

import math
import shutil
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from xarray.backends import NetCDF4DataStore

from fringecal.arrays import Real, blocks
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath, destination
from fringecal.files.campaign.setups import setup_dataset, setup_of
from fringecal.files.campaign.variables import DATA_DIMENSIONS, Variables, check_sizes
from fringecal.files.fits import is_fits
from fringecal.files.netcdf.datasets import SLAB, open_netcdf
from fringecal.files.netcdf.hdf5 import creating
from fringecal.files.provenance import commit, versions
from fringecal.files.qubicsoft.fringe_files import open_fringe_files
from fringecal.instrument.measurement import Setup
from fringecal.instrument.observation import PLANES, Observation, Rows
from fringecal.instrument.readings import Readings


def open_observation(path: FilePath, *more: FilePath) -> Observation | Readings:
    """An observation file, or any number of the QUBIC collaboration's fringe files.

    Large variables stay in the file, and are read as they are needed. Raises InputError.
    """
    if not (others := [one for one in (path, *more) if not is_fits(one)]):
        return open_fringe_files([path, *more])
    if more:
        raise InputError(
            f"{others[0]}: is not a FITS file, and only QUBIC's fringe files can be solved together"
        )
    dataset = open_netcdf(path)
    try:
        file = Variables(dataset)
        # Beside fringes, a `power` that is not one of readings may be a laboratory's own record.
        if file.data == "fringe" and file.has("power") and "reading" in dataset["power"].dims:
            raise InputError("has both fringe and power, but a file holds fringes or readings; keep one")
        if file.data == "power" and file.version < 2:
            raise InputError("holds readings, which need format_version 2, but its format_version is 1")
        data, sigma = file.rows(file.data), file.rows("sigma") if "sigma" in dataset else None
        observation = _readings(file, data, sigma) if file.data == "power" else _fringes(file, data, sigma)
        observation.check()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: cannot be read: there is not enough memory") from None
    if isinstance(data, np.ndarray):
        dataset.close()
    return observation


def _fringes(file: Variables, fringe: Rows, sigma: Rows | None) -> Observation:
    horn_i, horn_j = file.indices("horn_i", "horn"), file.indices("horn_j", "horn")
    return Observation(setup_of(file), horn_i, horn_j, fringe, sigma, file.names(), file.version > 1)


def _readings(file: Variables, power: Rows, sigma: Rows | None) -> Readings:
    setup, horn_open = setup_of(file), file.flags("horn_open", "reading", "horn")
    pointing, channel = (file.indices(f"reading_{what}", what) for what in ("pointing", "channel"))
    return Readings(setup, horn_open, pointing, channel, power, sigma, file.names())


def read_setup(path: FilePath) -> tuple[Setup, int]:
    """From an observation file, which need have no data; and its version."""
    with open_netcdf(path) as dataset:
        try:
            return setup_of(variables := Variables(dataset)), variables.version
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _data(observation: Observation | Readings) -> tuple[str, Rows]:
    if isinstance(observation, Readings):
        return "power", observation.power
    return "fringe", observation.fringe


def _rows(observation: Observation | Readings) -> dict[str, Any]:
    """The variables that say what each row of the data is."""
    if isinstance(observation, Observation):
        return {"horn_i": ("baseline", observation.horn_i), "horn_j": ("baseline", observation.horn_j)}
    return {
        "horn_open": (("reading", "horn"), observation.patterns.horn_open.view(np.int8)),
        "reading_pointing": ("reading", observation.reading_pointing),
        "reading_channel": ("reading", observation.reading_channel),
    }


def save_observation(observation: Observation | Readings, path: FilePath) -> None:
    observation.check()
    _, data = _data(observation)
    parts = (data[rows] for rows in blocks(data.shape[0], math.prod(data.shape[1:]), SLAB))
    write_observation(path, observation, parts, np.float32 if data[:1].dtype == np.float32 else np.float64)


def write_observation(
    path: FilePath,
    observation: Observation | Readings,
    parts: Iterable[Real],
    dtype: type,
    planes: Sequence[str] = PLANES,
    **attributes: Any,
) -> None:
    """Write `parts`, each a few baselines or readings, in place of the observation's own data."""
    setup, (name, data) = observation.setup, _data(observation)
    dims, kept = DATA_DIMENSIONS[name], [PLANES.index(plane) for plane in planes]
    header = setup_dataset(setup, planes)
    check_sizes({**header.sizes, **dict(zip(dims, data.shape, strict=True))})
    is_first = isinstance(observation, Observation) and not (observation.is_from_lab or setup.has_lab_optics)
    header = header.assign_coords(observation.names).assign(_rows(observation))
    header.attrs |= {"format_version": 1 if is_first else 2, "commit": commit(), "versions": versions()}
    header.attrs |= attributes
    needed = math.prod(data.shape) // 2 * len(planes) * np.dtype(dtype).itemsize
    if observation.sigma is not None and observation.sigma.shape == data.shape:
        needed *= 2
    with creating(path) as file:
        if needed > (free := shutil.disk_usage(destination(path).parent).free):
            raise InputError(
                f"{path}: needs {needed / 1e9:.3g} GB, but its disk has {free / 1e9:.3g} GB free"
            )
        header.dump_to_store(NetCDF4DataStore(file))
        file.set_fill_off()
        variable: Any = file.createVariable(name, dtype, dims, contiguous=True)
        write_sigma, rows = _sigma_writer(file, observation.sigma, dims, kept, dtype), slice(0, 0)
        for part in parts:
            rows = slice(rows.stop, rows.stop + len(part))
            variable[rows] = part[:, kept]
            write_sigma(rows)


def _sigma_writer(
    file: Any, sigma: Rows | None, dims: Sequence[str], planes: list[int], dtype: type
) -> Callable[[slice], None]:
    """What writes it for some rows. One that is the same for all rows is written at once."""
    if sigma is None:
        return lambda rows: None
    shape = sigma.shape if len(sigma.shape) == len(dims) else (1, 1, 1, *sigma.shape, 1)
    own = [name for name, size in zip(dims, shape, strict=True) if size > 1]
    axes, kept = tuple(np.flatnonzero(np.equal(shape, 1))), planes if shape[1] > 1 else [0]
    if shape[0] == 1:
        file.createVariable("sigma", float, own)[...] = sigma[:].reshape(shape)[:, kept].squeeze(axes)
        return lambda rows: None
    variable = file.createVariable("sigma", dtype, own, contiguous=True)

    def write(rows: slice) -> None:
        variable[rows] = sigma[rows][:, kept].squeeze(axes)

    return write
