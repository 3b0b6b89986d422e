"""Array types and the few array idioms that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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


def blocks(count: int, numbers_each: int, budget: int = 2**18) -> list[slice]:
    """Cut `count` items into runs of about `budget` numbers, so that temporaries stay in the cache."""
    size = max(1, budget // max(1, numbers_each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
