"""The solution file, and the truth of a simulation in the same form. docs/own-data.md describes them."""

from typing import Any

import numpy as np
import xarray as xr

from fringecal.arrays import Real
from fringecal.data.residual_sums import CHI2, COUNT
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf import writing
from fringecal.files.provenance import commit, versions
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.observation import DIMENSIONS, PLANES
from fringecal.solver.solution import Solution
from fringecal.unknowns.gauge import GAUGE
from fringecal.unknowns.nuisance import source_power

FORMAT_VERSION = 1

_DIMS = {
    "alpha": ("plane", "horn", "detector"),
    "horn_position": ("horn", "axis"),
    "pointing_direction": ("pointing", "axis"),
    "horn_jones": ("horn", "row", "col"),
    "hwp_jones": ("row", "col"),
    "primary_fwhm": ("plane", "horn"),
    "source_power": ("pointing",),
}
_UNITS = {"horn_position": "m", "primary_fwhm": "rad"}
_GROUPS = {"horn": ("horn",), "detector": ("plane", "detector"), "pointing": ("pointing",)}


def _variables(arrays: dict[str, Any], ending: str = "") -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, values in arrays.items():
        parts = {"_re": values.real, "_im": values.imag} if np.iscomplexobj(values) else {"": values}
        kind = name.removesuffix("_sigma")
        units = {"units": _UNITS[kind]} if kind in _UNITS else {}
        variables |= {name + part + ending: (_DIMS[kind], numbers, units) for part, numbers in parts.items()}
    return variables


def _write(variables: dict[str, Any], path: FilePath, **attributes: Any) -> None:
    stamp = {"format_version": FORMAT_VERSION, "gauge": GAUGE, "commit": commit(), "versions": versions()}
    dataset = xr.Dataset(variables, {"plane": list(PLANES), "axis": ["x", "y"]}, stamp | attributes)
    with writing(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4")


def save_solution(solution: Solution, path: FilePath) -> None:
    variables = _variables(vars(solution.parameters) | solution.further)
    variables |= _variables(vars(solution.sigma), "_sigma") | solution.names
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
    _write(
        variables,
        path,
        gauge=solution.gauge,
        chi2=solution.chi2,
        dof=solution.dof,
        converged=int(solution.converged),
        status=solution.status.value,
        advice=solution.advice,
        notes="\n".join(solution.notes),
        sigma_estimated=int(solution.noise is not None),
        iterations=solution.iterations,
        config=f'{{"solver":{solution.options.model_dump_json()}}}',
    )


def save_truth(setup: Setup, truth: Parameters, path: FilePath, fringe: Real | None, settings: str) -> None:
    """setup: the true one. truth: in the gauge. fringe: the noise-free data, if they are to be kept."""
    further = {"primary_fwhm": setup.instrument.primary_fwhm, "source_power": source_power(setup)}
    variables = _variables(vars(truth) | further) | (
        {} if fringe is None else {"fringe": (DIMENSIONS, fringe)}
    )
    _write(variables, path, config=settings)
