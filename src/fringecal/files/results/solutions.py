"""The solution file, and the truth of a simulation in the same form. docs/own-data.md describes them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from fringecal.analysis.beam import Calibration
from fringecal.arrays import Array, Real
from fringecal.data.residual_sums import CHI2, COUNT
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.campaign.setups import setup_dataset, setup_of
from fringecal.files.campaign.variables import Variables
from fringecal.files.netcdf.datasets import check_loadable, open_netcdf, write_netcdf
from fringecal.files.netcdf.hdf5 import reading
from fringecal.files.provenance import commit, versions
from fringecal.files.results.studies import SOLUTION_VERSION
from fringecal.files.text import shown
from fringecal.instrument.observation import DIMENSIONS, PLANES
from fringecal.solver.solution import Solution
from fringecal.solver.uncertainty.draws import ErrorDraws
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.gauge import conventions
from fringecal.unknowns.kind import Kind, Values
from fringecal.unknowns.kinds.focal_length import FocalLength
from fringecal.unknowns.model import Model

_GIVEN, _DRAW = "nominal_", "draw_"
_GROUPS = {"horn": ("horn",), "detector": ("plane", "detector"), "pointing": ("pointing",)}
_OPTICS = {
    "focal_length": ((), {"units": "m"}),
    "focal_plane_offset": (("axis",), {"units": "m"}),
    "focal_plane_turn": ((), {"units": "rad"}),
    "aberration": (("plane", "horn", "detector"), {"units": "rad"}),
    "aberration_rms": ((), {"units": "rad"}),
    "detector_gain": (("plane", "detector"), {}),
}


def _variables(kinds: Iterable[Kind], values: Values, ending: str = "") -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for kind in kinds:
        value, units = values[kind.name], {} if kind.unit == "1" else {"units": kind.unit}
        parts = {"_re": value.real, "_im": value.imag} if np.iscomplexobj(value) else {"": value}
        variables |= {
            kind.name + part + ending: (kind.dims, numbers, units) for part, numbers in parts.items()
        }
    return variables


def _write(variables: dict[str, Any], path: FilePath, **attributes: Any) -> None:
    stamp = {"format_version": SOLUTION_VERSION, "commit": commit(), "versions": versions()}
    dataset = xr.Dataset({"plane": list(PLANES), "axis": ["x", "y"]} | variables, attrs=stamp | attributes)
    write_netcdf(dataset, path)


def _draws(solution: Solution) -> dict[str, Any]:
    if (draws := solution.error_draws) is None:
        return {}
    variables: dict[str, Any] = {
        "draw_weight": ("draw", draws.weight),
        "draw_size": ("draw", draws.size),
        "draw_gain": (("draw", "plane", "detector"), draws.gain[:, :, 0].astype("f4")),
        "alpha_scatter": (("plane", "horn", "detector"), draws.scatter.astype("f4")),
    }
    steps = draws.steps | {"alpha": draws.steps["alpha"][..., 0]}
    for name, (dims, numbers, _) in _variables(
        map(solution.model.unknowns.by_name.__getitem__, steps), steps
    ).items():
        variables[_DRAW + name] = (("draw", *dims[: numbers.ndim - 1]), numbers)
    return variables


def open_solution(path: FilePath) -> xr.Dataset:
    """Lazily, and of any version. Raises InputError."""
    file = open_netcdf(path)
    with reading(f"{path}:"):
        if "chi2" not in file.attrs or "alpha_re" not in file:
            raise InputError("is not a solution; make one with `fringecal solve`")
        check_loadable(path, file.nbytes)
    return file


def open_calibration(path: FilePath) -> Calibration:
    """What the beam needs, from a solution file. Raises InputError."""
    with open_solution(path) as file:
        try:
            return _calibration(file)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyError, ValueError) as error:
            raise InputError(
                f"{path}: has been changed since it was written ({shown(error)}); solve again"
            ) from None


def _calibration(file: xr.Dataset) -> Calibration:
    if "alpha_measured" not in file:
        raise InputError(
            "a solution of version 1 does not describe its instrument; solve the observation again"
        )
    given = [str(name) for name in file.data_vars if str(name).startswith(_GIVEN)]
    unknowns = configured_unknowns(
        setup_of(
            Variables(
                file[given]
                .rename({name: name.removeprefix(_GIVEN) for name in given})
                .assign_coords(plane=file.plane)
            )
        )
    )
    if file.attrs.get("alpha") == "optics":
        unknowns = unknowns.adding(FocalLength())

    def read(name: str, *dims: str) -> Array | None:
        if f"{name}_re" in file:
            return (
                file[f"{name}_re"].transpose(*dims).values + 1j * file[f"{name}_im"].transpose(*dims).values
            )
        return file[name].transpose(*dims).values if name in file else None

    values = {kind.name: x for kind in unknowns.kinds if (x := read(kind.name, *kind.dims)) is not None}
    ports, draws = ("plane", "horn"), None
    if "draw_weight" in file:
        dims = {kind.name: kind.dims for kind in unknowns.kinds} | {"alpha": ports}
        steps = {name: x for name, own in dims.items() if (x := read(_DRAW + name, "draw", *own)) is not None}
        gain = file["draw_gain"].transpose("draw", "plane", "detector").values[:, :, None].astype(float)
        scatter = file["alpha_scatter"].transpose(*ports, "detector").values.astype(float)
        steps["alpha"] = steps["alpha"][..., None]
        draws = ErrorDraws(steps, gain, scatter, file["draw_weight"].values, file["draw_size"].values)
    seen = file["alpha_measured"].transpose(*ports, "detector").values > 0
    return Calibration(
        Model(unknowns, values), seen, draws, bool(file.attrs["converged"]), str(file.attrs["assumptions"])
    )


def save_solution(solution: Solution, path: FilePath) -> None:
    kinds = solution.model.unknowns.reported
    variables = _variables(kinds, solution.model.all_values | vars(solution.parameters)) | _variables(
        kinds, solution.sigmas, "_sigma"
    )
    variables |= solution.names
    for name, value in solution.optics.items():
        axes, units = _OPTICS[name.removesuffix("_sigma")]
        variables[name] = (axes, value, units)
    if solution.tally is not None:
        for group, dims in _GROUPS.items():
            sums = solution.tally.groups()[group].reshape(5, *(2,) * (len(dims) - 1), -1)
            variables |= {
                f"{group}_chi2": (dims, sums[CHI2]),
                f"{group}_count": (dims, sums[COUNT].astype(int)),
            }
        if solution.noise is not None:
            noise = np.where(solution.tally.by_output[COUNT] > 0, solution.noise, np.nan)
            variables["estimated_noise"] = (("plane", "channel", "detector"), noise)
    if solution.brightest is not None:
        variables |= {
            "brightest_reading": (("plane", "detector"), solution.brightest),
            "source_jitter": solution.jitter,
        }
    given = setup_dataset(solution.model.unknowns.given)
    variables |= {
        ("" if name in given.coords else _GIVEN) + str(name): x for name, x in given.variables.items()
    }
    variables |= {"alpha_measured": (kinds[0].dims, solution.seen.alpha.astype("i1"))} | _draws(solution)
    settings = {"solver": solution.options, "tolerances": solution.tolerances}
    _write(
        variables,
        path,
        **given.attrs,
        alpha="optics" if solution.model.unknowns.is_tied else "free",
        tolerances=solution.tolerances.preset,
        assumptions=solution.assumptions,
        gauge=solution.gauge,
        chi2=solution.chi2,
        dof=solution.dof,
        converged=int(solution.converged),
        status=solution.status.value,
        advice=solution.advice,
        notes="\n".join(solution.notes),
        sigma_estimated=int(solution.noise is not None),
        iterations=solution.iterations,
        config="{"
        + ",".join(f'"{key}":{section.model_dump_json()}' for key, section in settings.items())
        + "}",
    )


def save_truth(truth: Model, path: FilePath, fringe: Real | None, settings: str) -> None:
    """Every kind of unknown. truth: in the gauge. fringe: the noise-free data, if they are to be kept."""
    variables = _variables(truth.unknowns.kinds, truth.all_values | vars(truth.parameters))
    variables |= {} if fringe is None else {"fringe": (DIMENSIONS, fringe)}
    _write(variables, path, gauge=conventions(truth.unknowns.symmetries), config=settings)
