"""Sums over detectors or pointings for all pairs of horns at once.

The scalar product of two sets of fringes 2 Re(U V m) and 2 Re(U' V' m') is

    Σ_{i≠j} Re[(Σ_q U U'*)(Σ_p V V'*)(Σ_c m m'*) + (Σ_q U U')(Σ_p V V')(Σ_c m m')].

Its two terms are numbered s = 0 and 1. Since U = α_i α_j*, each sum over q or p is a Gram matrix.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fringecal.arrays import as_complex, as_real, blocks
from fringecal.kernels.weights import Schedule, Weights

Array = NDArray[Any]  # real where the algebra allows, which halves the work or better


def second(s: int, values: Array) -> Array:
    """The second factor of term s: conjugated in term 0, as it is in term 1."""
    return values if s else values.conj()


def square(s: int, values: Array) -> Array:
    """values × second(s, values)."""
    return values * values if s else values.real**2 + values.imag**2


def plus_adjoint(matrix: Array) -> Array:
    return matrix + matrix.conj().mT


def _product(left: Array, right: Array) -> Array:
    """left @ right, without promoting a real operand to complex."""
    if np.iscomplexobj(left) == np.iscomplexobj(right):
        return left @ right
    if np.iscomplexobj(right):
        return as_complex(left @ as_real(right))
    parts = np.concatenate([left.real, left.imag]) @ right
    result = np.empty((len(left), right.shape[1]), complex)
    result.real, result.imag = parts[: len(left)], parts[len(left) :]
    return result


class Pairs:
    """Every pair i ≠ j has weight 1 at every n. Each sum is one BLAS call. Fields are (horn, n)."""

    def gram(self, first: Array, other: Array) -> Array:
        """Σ_n w first[i, n] other[j, n]*: (horn, horn)."""
        result = _product(first, other.conj().T)
        np.fill_diagonal(result, 0)
        return result

    def hermitian_gram(self, field: Array) -> Array:
        """gram(field, field) as a Hermitian rank-k update, in half the operations.

        It is built from numpy's symmetric update: scipy's zherk would wake a second pool of BLAS threads.
        """
        if np.iscomplexobj(field):
            flat, cross = as_real(field), field.imag.copy() @ field.real.copy().T
            result = flat @ flat.T + 1j * (cross - cross.T)
        else:
            result = field @ field.T
        np.fill_diagonal(result, 0)
        return result

    def spread(self, matrix: Array, field: Array) -> Array:
        """Σ_j w matrix[i, j] field[j, n]*, for a matrix with a zero diagonal: (horn, n)."""
        return _product(matrix, field.conj())


class ScheduledPairs(Pairs):
    """Each n has its own weights. The operations are as many, but BLAS can do only part of them."""

    def __init__(self, measured: Schedule) -> None:
        self._measured = measured

    def _patches(self, field: Array) -> Any:
        """field[j, n]* where (i, j) was measured, a few j at a time so that they stay in the cache."""
        conjugate = field.conj()
        for part in blocks(len(field), field.shape[1], budget=2**15):
            buffer = np.empty_like(conjugate[part])
            for i, measured in enumerate(self._measured[:, part]):
                yield i, part, np.multiply(conjugate[part], measured, out=buffer)

    def gram(self, first: Array, other: Array) -> Array:
        result = np.empty((len(first), len(first)), np.result_type(first, other))
        for i, part, patch in self._patches(other):
            result[i, part] = _product(patch, first[i, :, None])[:, 0]
        return result

    def hermitian_gram(self, field: Array) -> Array:
        return self.gram(field, field)

    def spread(self, matrix: Array, field: Array) -> Array:
        result = np.zeros(field.shape, np.result_type(matrix, field))
        for i, part, patch in self._patches(field):
            result[i] += _product(matrix[i, None, part], patch)[0]
        return result


def pointing_pairs(weights: Weights) -> Pairs:
    return Pairs() if weights.is_uniform else ScheduledPairs(weights.measured)
