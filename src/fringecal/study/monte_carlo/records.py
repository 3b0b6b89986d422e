"""What is recorded of each realisation, with its dimensions, labels and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fringecal.analysis.leakage import TEMPERATURE_TERMS, TERMS
from fringecal.analysis.residuals import PARAMETERS, UNITS
from fringecal.files.netcdf.labelled import LabelledArrays, Variable

PER_QUANTITY = {"units": "given by the coordinate `unit`"}
# Each variable's dimensions after `realisation`, and its attributes.
_VARIABLES: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {
    "before": (("parameter",), {"long_name": "rms of true minus nominal", **PER_QUANTITY}),
    "residual": (("parameter",), {"long_name": "rms of fitted minus true", **PER_QUANTITY}),
    "bound": (("parameter",), {"long_name": "rms of the Cramer-Rao sigmas", **PER_QUANTITY}),
    "bound_error": (("parameter",), {"long_name": "standard error of bound; 0 if exact", **PER_QUANTITY}),
    "scatter": (("parameter",), {"long_name": "predicted relative scatter of residual^2", "units": "1"}),
    "leakage_before": (("term",), {"long_name": "truth against the nominal model", "units": "1"}),
    "leakage_residual": (("term",), {"long_name": "truth against the fitted model", "units": "1"}),
    "leakage_bound": (("term",), {"long_name": "Cramer-Rao sigma of leakage_residual", "units": "1"}),
    "error_before": (("quantity",), {"long_name": "truth against the nominal model", **PER_QUANTITY}),
    "error_after": (("quantity",), {"long_name": "truth against the fitted model", **PER_QUANTITY}),
    "chi2": ((), {"long_name": "chi-squared at the minimum", "units": "1"}),
    "dof": ((), {"long_name": "data minus the unknowns that they constrain", "units": "1"}),
    "converged": ((), {"long_name": "1 if status is converged, else 0", "units": "1"}),
    "status": ((), {"long_name": "converged, poor_fit, unfinished or underdetermined"}),
    "iterations": ((), {"long_name": "Levenberg-Marquardt steps", "units": "1"}),
    "seed": ((), {"long_name": "seed of numpy.random.default_rng"}),
    "image": (
        ("model", "plane", "stokes", "detector", "pointing"),
        {"long_name": "synthesised image of a unit source, in units of its power in one horn", "units": "1"},
    ),
}
_LABELS = {
    "parameter": PARAMETERS,
    "term": (*TERMS, *TEMPERATURE_TERMS),  # the last two only if the plate's steps leak temperature
    "model": ("ideal", "true", "recovered"),
    "plane": ("x", "y"),
    "stokes": ("I", "Q", "U"),
}


def tabulate(records: dict[int, dict[str, Any]], point: str = "") -> LabelledArrays:
    """One record for each realisation, by its number. point: the label of their grid point."""
    variables: dict[str, Variable] = {}
    sizes: dict[str, int] = {}
    for name in next(iter(records.values())):
        dims, attributes = _VARIABLES[name]
        values = np.array([record[name] for record in records.values()])
        variables[name] = Variable(("realisation", *dims), values, attributes)
        sizes |= zip(dims, values.shape[1:], strict=True)
    labels = {dim: names[: sizes[dim]] for dim, names in _LABELS.items() if dim in sizes}
    coordinates = {"realisation": Variable(("realisation",), np.array(list(records)), {})}
    coordinates |= {dim: Variable((dim,), np.array(names), {}) for dim, names in labels.items()}
    if "parameter" in sizes:
        coordinates["unit"] = Variable(("parameter",), np.array(list(UNITS.values())), {})
    if point:
        coordinates["point"] = Variable((), np.array(point), {})
    return LabelledArrays(variables, coordinates)


def by_quantity(names: Sequence[str]) -> dict[str, Any]:
    """The coordinates of a dimension `quantity`."""
    return {"quantity": list(names), "unit": ("quantity", [UNITS.get(name, "1") for name in names])}
