"""Array types and the few array idioms that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # real or complex
Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Index = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def as_real(values: Complex) -> Real:
    """(..., n) complex numbers as (..., 2n) real ones, each real part followed by its imaginary part."""
    return np.ascontiguousarray(values, dtype=np.complex128).view(np.float64)


def as_complex(values: Real) -> Complex:
    """The inverse of `as_real`."""
    return np.ascontiguousarray(values, dtype=np.float64).view(np.complex128)


def phasor(phase: Real) -> Complex:
    """exp(i phase), to rounding. From the half angle's tangent, which numpy does several at a time."""
    tangent = np.tan(phase / 2)
    scale, result = 2 / (1 + tangent * tangent), np.empty(np.shape(phase), complex)
    np.subtract(scale, 1, out=result.real)
    np.multiply(scale, tangent, out=result.imag)
    return result


def blocks(count: int, numbers_each: int, budget: int = 2**18) -> list[slice]:
    """Cut `count` items into runs of about `budget` numbers, so that temporaries stay in the cache."""
    size = max(1, budget // max(1, numbers_each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def ratio(numerator: NDArray[Any], denominator: NDArray[Any]) -> NDArray[Any]:
    """numerator / denominator, and zero where the denominator is."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def shares(weights: NDArray[Any], axis: int | tuple[int, ...]) -> Real:
    """Weights that add up to one along an axis, or to zero if they all are."""
    return ratio(weights, weights.sum(axis=axis, keepdims=True))


def add_by_horn(total: NDArray[Any], i: Index, j: Index, values: NDArray[Any]) -> None:
    """Add values (plane, baseline, n) to total (plane, horn, n) at horn i, and their conjugates at horn j."""
    if len(i) == 1:  # large data come one baseline at a time
        total[:, i[0]] += values[:, 0]
        total[:, j[0]] += values[:, 0].conj()
        return
    horns = np.flatnonzero(np.bincount(np.concatenate([i, j])))
    first, second = (horns[:, None] == i).astype(float), (horns[:, None] == j).astype(float)
    added = (first + second) @ values.real
    total[:, horns] += added + 1j * ((first - second) @ values.imag) if np.iscomplexobj(values) else added


def real_parts(values: Array) -> Real:
    """Every real number of a real or complex array, in one vector."""
    return (as_real(values) if np.iscomplexobj(values) else np.asarray(values, float)).ravel()
