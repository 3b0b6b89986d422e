"""Sums over detectors or pointings for all pairs of horns at once.

The scalar product of two sets of fringes 2 Re(U V m) and 2 Re(U' V' m') is

    Σ_{i≠j} Re[(Σ_q U U'*)(Σ_p V V'*)(Σ_c m m'*) + (Σ_q U U')(Σ_p V V')(Σ_c m m')].

Its two terms are numbered s = 0 and 1. Since U = α_i α_j*, each sum over q or p is a Gram matrix.
Arrays are real where the algebra allows, which halves the work or better.
"""

from collections.abc import Iterator

import numpy as np

from fringecal.arrays import Array, as_complex, as_real, blocks
from fringecal.kernels.weights import Schedule, Weights

_CACHED = 2**15  # numbers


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
    parts, rows = np.concatenate([left.real, left.imag], axis=-2) @ right, left.shape[-2]
    result = np.empty((*left.shape[:-1], right.shape[-1]), complex)
    result.real, result.imag = parts[..., :rows, :], parts[..., rows:, :]
    return result


class Pairs:
    """Every pair i ≠ j has weight 1 at every n. Each sum is one BLAS call. Fields are (horn, n).

    i runs over `horns`. An operand that is indexed by i may have a batch as its second axis.
    """

    def __init__(self, horns: slice = slice(0, None)) -> None:
        self._first = horns.start

    def gram(self, first: Array, other: Array) -> Array:
        """Σ_n w first[i, n] other[j, n]*: (i, j)."""
        result = _product(first.reshape(-1, first.shape[-1]), other.conj().T).reshape(*first.shape[:-1], -1)
        rows = np.arange(len(first))
        result[rows, ..., self._first + rows] = 0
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
        """Σ_j w matrix[i, j] field[j, n]*, for a matrix with a zero diagonal: (i, n)."""
        return _product(matrix.reshape(-1, len(field)), field.conj()).reshape(*matrix.shape[:-1], -1)


class ScheduledPairs(Pairs):
    """Each n has its own weights, (i, j, n). The operations are as many, but BLAS can do only part."""

    def __init__(self, measured: Schedule) -> None:
        self._measured = measured

    def _patches(self, field: Array) -> Iterator[tuple[slice, slice, Array]]:
        """field[j, n]* where (i, j) was measured, a few i and j at a time so that they stay in the cache."""
        conjugate = field.conj()
        for part in blocks(len(field), field.shape[1], _CACHED):
            runs = blocks(len(self._measured), conjugate[part].size, _CACHED)
            buffer = np.empty((runs[0].stop, *conjugate[part].shape), field.dtype)
            for i in runs:
                yield (
                    i,
                    part,
                    np.multiply(conjugate[part], self._measured[i, part], out=buffer[: i.stop - i.start]),
                )

    def gram(self, first: Array, other: Array) -> Array:
        batch = first.reshape(len(first), -1, first.shape[-1])
        result = np.empty((*batch.shape[:2], len(other)), np.result_type(first, other))
        for i, part, patch in self._patches(other):
            result[i, :, part] = _product(patch, batch[i].mT).mT
        return result.reshape(*first.shape[:-1], -1)

    def hermitian_gram(self, field: Array) -> Array:
        return self.gram(field, field)

    def spread(self, matrix: Array, field: Array) -> Array:
        batch = matrix.reshape(len(matrix), -1, len(field))
        result = np.zeros((*batch.shape[:2], field.shape[1]), np.result_type(matrix, field))
        for i, part, patch in self._patches(field):
            result[i] += _product(batch[i, :, part], patch)
        return result.reshape(*matrix.shape[:-1], -1)


class ScaledPairs(Pairs):
    """Other pairs' weights, times one for each pair (i, j) and one for each n."""

    def __init__(self, pairs: Pairs, by_pair: Schedule, by_n: Array) -> None:
        self._pairs, self._by_pair, self._by_n = pairs, by_pair, by_n

    def _scaled(self, matrix: Array) -> Array:
        return matrix * (self._by_pair if matrix.ndim == 2 else self._by_pair[:, None])

    def gram(self, first: Array, other: Array) -> Array:
        return self._scaled(self._pairs.gram(first * self._by_n, other))

    def hermitian_gram(self, field: Array) -> Array:
        return self.gram(field, field)

    def spread(self, matrix: Array, field: Array) -> Array:
        return self._pairs.spread(self._scaled(matrix), field) * self._by_n


def pointing_pairs(
    weights: Weights, horns: slice = slice(0, None), by_pointing: Array | None = None
) -> Pairs:
    measured, scale = weights.measured[horns], np.ones(1) if by_pointing is None else by_pointing
    if not weights.is_uniform and not measured.strides[-1]:  # all pointings share one schedule
        return ScaledPairs(Pairs(horns), measured[..., 0], scale)
    pairs = Pairs(horns) if weights.is_uniform else ScheduledPairs(measured)
    return pairs if by_pointing is None else ScaledPairs(pairs, np.ones((1, 1)), scale)
