"""The solution file, and the truth of a simulation in the same form. docs/own-data.md describes them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from fringecal.arrays import Real
from fringecal.data.residual_sums import CHI2, COUNT
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf import writing
from fringecal.files.provenance import commit, versions
from fringecal.instrument.observation import DIMENSIONS, PLANES
from fringecal.solver.solution import Solution
from fringecal.unknowns.gauge import conventions
from fringecal.unknowns.kind import Kind, Values
from fringecal.unknowns.model import Model

FORMAT_VERSION = 1

_GROUPS = {"horn": ("horn",), "detector": ("plane", "detector"), "pointing": ("pointing",)}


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
    stamp = {"format_version": FORMAT_VERSION, "commit": commit(), "versions": versions()}
    dataset = xr.Dataset(variables, {"plane": list(PLANES), "axis": ["x", "y"]}, stamp | attributes)
    with writing(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4")


def save_solution(solution: Solution, path: FilePath) -> None:
    kinds = solution.model.unknowns.reported
    variables = _variables(kinds, solution.model.all_values) | _variables(kinds, solution.sigmas, "_sigma")
    variables |= solution.names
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


def save_truth(truth: Model, path: FilePath, fringe: Real | None, settings: str) -> None:
    """Every kind of unknown. truth: in the gauge. fringe: the noise-free data, if they are to be kept."""
    variables = _variables(truth.unknowns.kinds, truth.all_values)
    variables |= {} if fringe is None else {"fringe": (DIMENSIONS, fringe)}
    _write(variables, path, gauge=conventions(truth.unknowns.symmetries), config=settings)
