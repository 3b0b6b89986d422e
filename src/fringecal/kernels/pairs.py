"""Sums over detectors or pointings for all pairs of horns at once.

The scalar product of two sets of fringes 2 Re(U V m) and 2 Re(U' V' m') is

    Σ_{i≠j} Re[(Σ_q U U'*)(Σ_p V V'*)(Σ_c m m'*) + (Σ_q U U')(Σ_p V V')(Σ_c m m')].

Its two terms are numbered s = 0 and 1. Since U = α_i α_j*, each sum over q or p is a Gram matrix.
Arrays are real where the algebra allows, which halves the work or better.
"""

import numpy as np

from fringecal.arrays import Array, as_complex, as_real
from fringecal.kernels.scheduled import Operands, scheduled_sums
from fringecal.kernels.weights import Schedule, Weights

_FEW = 2**15  # weights, which stay in the cache without being cut into tiles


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
    if left.dtype.kind == right.dtype.kind:
        return left @ right
    if right.dtype.kind == "c":
        return as_complex(left @ as_real(right))
    parts, rows = np.concatenate([left.real, left.imag], axis=-2) @ right, left.shape[-2]
    result = np.empty((*left.shape[:-1], right.shape[-1]), complex)
    result.real, result.imag = parts[..., :rows, :], parts[..., rows:, :]
    return result


def _rank_update(field: Array) -> Array:
    """field field†, in half the operations.

    It is built from numpy's symmetric update: scipy's zherk would wake a second pool of BLAS threads.
    """
    if not np.iscomplexobj(field):
        return field @ field.T
    flat, cross = as_real(field), field.imag.copy() @ field.real.copy().T
    return flat @ flat.T + 1j * (cross - cross.T)


def _spread(matrix: Array, field: Array) -> Array:
    return _product(matrix.reshape(-1, len(field)), field.conj()).reshape(*matrix.shape[:-1], -1)


def _for_each_horn(rows: Array, matrices: Array) -> Array:
    return _product(rows.reshape(len(rows), -1, rows.shape[-1]), matrices).reshape(*rows.shape[:-1], -1)


class Pairs:
    """Every pair i ≠ j has weight 1 at every n. Each sum is one BLAS call. Fields are (horn, n).

    i runs over `horns`. An operand that is indexed by i may have a batch as its second axis.
    """

    def __init__(self, horns: slice = slice(0, None)) -> None:
        self._first = horns.start

    def sums(self, grams: Operands = (), spreads: Operands = ()) -> tuple[list[Array], list[Array]]:
        """Sums of two forms, each with a field. Ask for as many at once as can be: that may share work.

        grams: for each (first, field), Σ_n w first[i, n] field[j, n]*, which is (i, j).
        spreads: for each (matrix, field), Σ_j w matrix[i, j] field[j, n]*, which is (i, n). The matrix has a
        zero diagonal.
        """
        return [self._gram(*operands) for operands in grams], [_spread(*operands) for operands in spreads]

    def hermitian_gram(self, field: Array) -> Array:
        return self.sums([(field, field)])[0][0]

    def _gram(self, first: Array, field: Array) -> Array:
        if first is field:
            result = _rank_update(field)
        else:
            result = _product(first.reshape(-1, first.shape[-1]), field.conj().T)
            result = result.reshape(*first.shape[:-1], -1)
        rows = np.arange(len(first))
        result[rows, ..., self._first + rows] = 0
        return result


class ScheduledPairs(Pairs):
    """Each n has its own weights, (i, j, n). The operations are as many, but BLAS can do only part."""

    def __init__(self, measured: Schedule) -> None:
        self._measured = measured

    def sums(self, grams: Operands = (), spreads: Operands = ()) -> tuple[list[Array], list[Array]]:
        if self._measured.size > _FEW:
            return scheduled_sums(self._measured, grams, spreads)
        fields = {id(field): field for _, field in (*grams, *spreads)}
        weighted = {key: self._measured * field.conj() for key, field in fields.items()}
        return (
            [_for_each_horn(first, weighted[id(field)].mT) for first, field in grams],
            [_for_each_horn(matrix, weighted[id(field)]) for matrix, field in spreads],
        )


class ScaledPairs(Pairs):
    """Other pairs' weights, times one for each pair (i, j) and one for each n."""

    def __init__(self, pairs: Pairs, by_pair: Schedule, by_n: Array) -> None:
        self._pairs, self._by_pair, self._by_n = pairs, by_pair, by_n

    def _scaled(self, matrix: Array) -> Array:
        return matrix * (self._by_pair if matrix.ndim == 2 else self._by_pair[:, None])

    def sums(self, grams: Operands = (), spreads: Operands = ()) -> tuple[list[Array], list[Array]]:
        by_pair, by_n = self._pairs.sums(
            [(first * self._by_n, field) for first, field in grams],
            [(self._scaled(matrix), field) for matrix, field in spreads],
        )
        return [self._scaled(x) for x in by_pair], [x * self._by_n for x in by_n]


def pointing_pairs(
    weights: Weights, horns: slice = slice(0, None), by_pointing: Array | None = None
) -> Pairs:
    measured, scale = weights.measured[horns], np.ones(1) if by_pointing is None else by_pointing
    if not weights.is_uniform and not measured.strides[-1]:  # all pointings share one schedule
        return ScaledPairs(Pairs(horns), measured[..., 0], scale)
    pairs = Pairs(horns) if weights.is_uniform else ScheduledPairs(measured)
    return pairs if by_pointing is None else ScaledPairs(pairs, np.ones((1, 1)), scale)
