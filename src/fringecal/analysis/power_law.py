"""Eq. 40: σ = c × Π x^−k over the variables x that were swept about a base point."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Real


def rms_samples(values: Real, samples: int, rng: np.random.Generator) -> Real:
    """The rms over realisations (axis 0) and then `samples` bootstrap copies of it: (1 + samples, ...)."""
    count = len(values)
    copies = rng.multinomial(count, np.full(count, 1 / count), size=samples)
    finite = np.isfinite(values).all(axis=0)
    mean_square = np.vstack([np.ones(count), copies]) @ np.where(finite, values, 0.0) ** 2 / count
    return np.where(finite, np.sqrt(mean_square), np.inf)


def logarithm(sigma: Real) -> Real:
    """NaN where σ is zero or infinite."""
    return np.log(np.where((sigma > 0) & np.isfinite(sigma), sigma, np.nan))


@dataclass(frozen=True)
class Line:
    """σ = at_base × (x / x_base)^−exponent. A positive exponent means that σ falls."""

    exponent: Real
    at_base: Real


def fit_line(ratio: Real, sigma: Real) -> Line:
    """Least squares in the logarithms. ratio: (point,), x / x_base. sigma: (point, ...).

    The result is NaN with fewer than two distinct points, or where some σ is zero or infinite.
    """
    if len(np.unique(ratio)) < 2:
        return Line(np.full(sigma.shape[1:], np.nan), np.full(sigma.shape[1:], np.nan))
    design = np.column_stack([-np.log(ratio), np.ones(len(ratio))])
    exponent, log_base = np.tensordot(np.linalg.pinv(design), logarithm(sigma), axes=1)
    return Line(exponent, np.exp(log_base))


def extrapolate(lines: Mapping[str, Line], ratios: Mapping[str, float]) -> Real | float:
    """σ where each variable is `ratios` times its base value; NaN if one that changes has no line.

    Each sweep gives its own exponent, so that curvature in one cannot bend another's. The constant is the
    geometric mean of the values at which the lines pass the base point.
    """
    changed = {variable: ratio for variable, ratio in ratios.items() if ratio != 1}
    if not lines or not changed.keys() <= lines.keys():
        return np.nan
    sigma = np.exp(np.mean([np.log(line.at_base) for line in lines.values()], axis=0))
    for variable, ratio in changed.items():
        sigma = sigma * ratio ** -lines[variable].exponent
    return sigma
