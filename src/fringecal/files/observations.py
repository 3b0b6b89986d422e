"""The observation file. docs/own-data.md describes it."""

import math
import shutil
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from fringecal.arrays import Index, Real, blocks
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf import SLAB, FileRows, numbers, open_netcdf, writing
from fringecal.files.provenance import commit, versions
from fringecal.files.text import shown
from fringecal.files.units import ANGLE, LENGTH, Units, to_si, unit_name
from fringecal.instrument.layouts import direction_cosines, neighbour_distances
from fringecal.instrument.measurement import Setup
from fringecal.instrument.modulation import Modulation
from fringecal.instrument.observation import DIMENSIONS, PLANES, Observation, Rows
from fringecal.instrument.optics import Instrument

FORMAT_VERSION = 1

# Products of dimensions. QUBIC's full instrument with 1000 pointings stays below each by 2.5 times or more.
LIMITS: dict[tuple[str, ...], int] = {
    ("horn",): 1000,
    ("detector",): 10_000,
    ("pointing",): 10_000,
    ("channel",): 128,
    ("step",): 4096,
    ("baseline",): 499_500,
    ("horn", "detector"): 2_500_000,
    ("horn", "horn", "channel"): 20_000_000,
    ("horn", "horn", "pointing"): 500_000_000,
    ("pointing", "channel", "detector"): 25_000_000,
    ("baseline", "pointing", "channel", "detector"): 2 * 10**12,
}
_LABELS = {"axis": ["x", "y"], "stokes": ["i", "q", "u", "v"]}
_NO_UNIT = ("", "1", "none", "dimensionless", "direction cosine", "direction cosines")


def check_sizes(sizes: Mapping[Any, int]) -> None:
    for names, limit in LIMITS.items():
        if (size := math.prod(sizes.get(name, 1) for name in names)) > limit:
            raise InputError(f"{' × '.join(names)} has size {size:,}, above the limit of {limit:,}")
        if not size:
            raise InputError(f"the dimension {names[0]} is empty")


def open_observation(path: FilePath) -> Observation:
    """Large variables stay in the file, and are read as they are needed. Raises InputError."""
    dataset = open_netcdf(path)
    try:
        reader = _Reader(dataset)
        fringe, sigma = reader.rows("fringe"), reader.rows("sigma") if "sigma" in dataset else None
        horn_i, horn_j = reader.indices("horn_i"), reader.indices("horn_j")
        observation = Observation(reader.setup(), horn_i, horn_j, fringe, sigma, reader.names())
        observation.check()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if isinstance(fringe, np.ndarray):
        dataset.close()
    return observation


def read_setup(path: FilePath) -> Setup:
    """From an observation file, which need have no fringes."""
    with open_netcdf(path) as dataset:
        try:
            return _Reader(dataset).setup()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        if (version := self._attribute("format_version")) > FORMAT_VERSION or version % 1:
            raise InputError(
                f"format_version is {version:g}, but this fringecal reads up to {FORMAT_VERSION}; upgrade it"
            )
        check_sizes(dataset.sizes)
        count = dataset.sizes.get("plane", 1)
        labels = self._labels("plane") or (list(PLANES) if count == 2 else [])
        if sorted(labels) not in (["x"], ["y"], ["x", "y"]) or len(labels) != count:
            raise InputError(
                f"plane is {shown(', '.join(labels) or 'missing')}, but it should be x, y or both"
            )
        self._planes = [PLANES.index(label) for label in labels]

    def _attribute(self, name: str, default: float | None = None) -> float:
        if name not in self._dataset.attrs and default is None:
            raise InputError(f"the attribute {name} is missing; is this an observation?")
        given = self._dataset.attrs.get(name, default)
        try:
            value = float(np.asarray(given).item())
        except (TypeError, ValueError):
            value = math.nan
        if not (0 < value < math.inf or value == default):
            raise InputError(f"the attribute {name} is {shown(given)}, but it should be a positive number")
        return value

    def _text(self, name: str) -> list[str]:
        if name not in self._dataset.variables or self._dataset[name].dims not in ((), (name,)):
            return []
        values = np.atleast_1d(self._dataset[name].values).tolist()
        return [
            value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values
        ]

    def _labels(self, name: str) -> list[str]:
        """Numbers in place of labels only count the entries."""
        is_text = name in self._dataset.variables and self._dataset[name].dtype.kind not in "fiu"
        return [label.strip().lower() for label in self._text(name)] if is_text else []

    def _variable(self, name: str, dims: Sequence[str], optional: Sequence[str] = ()) -> xr.Variable:
        if name not in self._dataset.variables:
            raise InputError(f"the variable {name} ({', '.join(dims)}) is missing")
        variable = self._dataset[name].variable
        own = set(variable.dims)
        if not {*dims} - {*optional} <= own <= {*dims} or len(own) < variable.ndim:
            raise InputError(
                f"{name} has the dimensions ({shown(', '.join(map(str, variable.dims)))}), but it needs "
                f"{'some of ' * (len(optional) == len(dims))}({', '.join(dims)}), in any order"
            )
        return variable

    def _array(self, name: str, *dims: str, optional: Sequence[str] = ()) -> Real:
        variable, sizes = self._variable(name, dims, optional), self._dataset.sizes
        if (expected := _LABELS.get(dims[-1])) and sizes[dims[-1]] != len(expected):
            raise InputError(f"the dimension {dims[-1]} has size {sizes[dims[-1]]}, not {len(expected)}")
        values = xr.Variable(variable.dims, numbers(variable, name).astype(float))
        array = np.array(values.set_dims({dim: sizes.get(dim, 1) for dim in dims}).values, order="C")
        if not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or an infinite value; only fringe and sigma may have gaps")
        if expected and (labels := self._labels(dims[-1])):
            if sorted(labels) != sorted(expected):
                raise InputError(f"{dims[-1]} is {shown(', '.join(labels))}, not {', '.join(expected)}")
            array = np.take(array, [labels.index(label) for label in expected], axis=-1)
        return array

    def _measure(
        self, name: str, units: Units, most: float, *dims: str, optional: Sequence[str] = ()
    ) -> Real:
        """In SI units. Values without a unit are taken to be in those, unless they exceed `most`."""
        values, unit = self._array(name, *dims, optional=optional), self._unit(name)
        if not unit and abs(values).max() > most:
            raise InputError(
                f"{name} has no attribute `units` and reaches {abs(values).max():g}, which cannot be "
                f"{next(iter(units))}; give one of {', '.join(units)}"
            )
        return values * (to_si(unit, units, name) if unit else 1.0)

    def _unit(self, name: str) -> str:
        attributes = {str(key).lower(): value for key, value in self._dataset[name].attrs.items()}
        return str(attributes.get("units", attributes.get("unit", ""))).strip()

    def setup(self) -> Setup:
        horns = self._measure("horn_position", LENGTH, 2, "horn", "axis")
        widths = self._measure("primary_fwhm", ANGLE, 1, "plane", "horn", optional=("plane", "horn"))
        if not ((widths > 0) & (widths <= math.pi)).all():
            raise InputError("primary_fwhm should lie between 0 and 180°; check its values and its unit")
        instrument = Instrument(
            frequency=self._attribute("frequency_hz"),
            focal_length=self._attribute("focal_length_m"),
            secondary_fwhm=self._attribute("secondary_fwhm_rad"),
            horn_position=horns,
            detector_position=self._measure("detector_position", LENGTH, 1, "detector", "axis"),
            primary_fwhm=widths[np.argsort(self._planes)[[0, -1]]],
            detector_width=self._attribute("detector_width_m", 0.0),
            bandwidth=self._attribute("bandwidth_hz", 0.0),
        )
        for name, value, low, high in (
            ("frequency_hz", instrument.frequency, 1e9, 1e13),
            ("secondary_fwhm_rad", instrument.secondary_fwhm, 0, math.pi),
            ("focal_length_m", instrument.focal_length, 0, 50),
            ("detector_width_m", instrument.detector_width, 0, 0.1),
        ):
            if not low <= value <= high:
                raise InputError(
                    f"{name} is {value:g}, outside {low:g} to {high:.3g}; is it in another unit?"
                )
        _check_spacing(instrument)
        pointing = self._array("pointing_direction", "pointing", "axis")
        if unit_name(unit := self._unit("pointing_direction")) not in _NO_UNIT:
            pointing = direction_cosines(pointing * to_si(unit, {"1": 1.0} | ANGLE, "pointing_direction"))
        modulation = Modulation(
            self._measure("hwp_angle", ANGLE, 2 * math.pi, "step"),
            self._array("hwp_weight", "channel", "step"),
            self._array("source_stokes", "channel", "stokes", optional=("channel",)),
        )
        return Setup(instrument, modulation, pointing)

    def indices(self, name: str) -> Index:
        values = self._array(name, "baseline")
        if (bad := (values % 1 != 0) | (abs(values) > 2**31)).any():
            raise InputError(f"{name} holds {values[bad][0]:g}, which is not the index of a horn")
        return values.astype(int)

    def rows(self, name: str) -> Rows:
        single = ("plane",) * (len(self._planes) == 1)
        variable = self._variable(name, DIMENSIONS, DIMENSIONS if name == "sigma" else single)
        if (unit := self._unit(name)) and self._unit("fringe") not in ("", unit):
            raise InputError(
                f"sigma is in {shown(unit)} and fringe in {shown(self._unit('fringe'))}; use one unit"
            )
        if variable.dtype.kind not in "fiu":
            raise InputError(f"{name} should hold real numbers, not {variable.dtype.name}")
        rows = FileRows(variable, self._planes, name)
        return rows[:] if variable.size <= SLAB or "baseline" not in variable.dims else rows

    def names(self) -> dict[str, list[str]]:
        return {
            dim: labels for dim in ("horn", "detector", "pointing", "channel") if (labels := self._text(dim))
        }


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
    kept, metres, radians = [PLANES.index(plane) for plane in planes], {"units": "m"}, {"units": "rad"}
    header = xr.Dataset(
        {
            "horn_i": ("baseline", observation.horn_i),
            "horn_j": ("baseline", observation.horn_j),
            "horn_position": (("horn", "axis"), instrument.horn_position, metres),
            "detector_position": (("detector", "axis"), instrument.detector_position, metres),
            "pointing_direction": (("pointing", "axis"), observation.setup.pointing_direction),
            "primary_fwhm": (("plane", "horn"), instrument.primary_fwhm[kept], radians),
            "hwp_angle": ("step", modulation.angle, radians),
            "hwp_weight": (("channel", "step"), modulation.weight),
            "source_stokes": (("channel", "stokes"), modulation.stokes),
        },
        coords={
            "plane": list(planes),
            "axis": ["x", "y"],
            "stokes": ["I", "Q", "U", "V"],
            **observation.names,
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "frequency_hz": instrument.frequency,
            "focal_length_m": instrument.focal_length,
            "secondary_fwhm_rad": instrument.secondary_fwhm,
            "detector_width_m": instrument.detector_width,
            "bandwidth_hz": instrument.bandwidth,
            "commit": commit(),
            "versions": versions(),
            **attributes,
        },
    )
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
