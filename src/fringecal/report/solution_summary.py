"""A solution in a few lines, for the terminal and for its page."""

import numpy as np

from fringecal.analysis.residuals import PARAMETERS, UNITS, class_numbers
from fringecal.arrays import real_parts
from fringecal.solver.solution import Solution


def headline(solution: Solution) -> str:
    level = (
        f"χ²/dof = {solution.chi2 / solution.dof:.4f}" if solution.dof > 0 else f"χ² = {solution.chi2:.4g}"
    )
    return f"{solution.status} after {solution.iterations} steps: {level}, dof = {solution.dof:,}"


def class_rows(solution: Solution) -> list[tuple[str, str, str]]:
    """A header, and for each class its median σ and how many of its real numbers are unconstrained."""
    rows = [("parameter", "median sigma", "unconstrained")]
    classes = dict(zip(PARAMETERS, class_numbers(solution.sigma), strict=True))
    further = [kind for kind in solution.model.unknowns.reported if kind.name in solution.further]
    classes |= {kind.name: real_parts(solution.sigmas[kind.name]) for kind in further}
    units = UNITS | {kind.name: kind.unit for kind in further}
    for name, sigma in classes.items():
        finite = sigma[np.isfinite(sigma)]
        unit = units[name]
        label = name if unit == "1" else f"{name} ({unit})"
        median = f"{np.median(finite):.2g}" if finite.size else "none"
        rows.append((label, median, f"{sigma.size - finite.size} of {sigma.size}"))
    return rows
