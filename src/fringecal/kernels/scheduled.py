"""The sums of `fringecal.kernels.pairs` where each pair of horns has its own weight at each pointing.

No one matrix product gives those. For each horn i the weights multiply a tile of the partners' field, and
every sum with that field is a thin matrix product with the result, while that is in the cache.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fringecal.arrays import Array, as_real, blocks
from fringecal.kernels.threads import in_lanes
from fringecal.kernels.weights import Schedule

Operands = Sequence[tuple[Array, Array]]  # of each sum: what horn i brings, and the partners' field

_TILE = 2**16  # weights that are taken at once; with fewer, threads mostly wait for Python's lock
_WIDTH, _WIDTH_FOR_BATCHES = 1024, 128  # pointings that a tile may span, however many horns there are
_THREADS_FROM = 2**20  # weights in all


class _Sum:
    """rows and total: (i, row, ·). BLAS does thin products of several rows far faster in real numbers, so
    such rows give way to their real and imaginary parts, and a field to its parts in turn.
    """

    def __init__(self, operand: Array, field: Array, is_gram: bool) -> None:
        rows = operand.reshape(len(operand), -1, operand.shape[-1])
        self.is_gram, self._shape = is_gram, (*operand.shape[:-1], field.shape[0 if is_gram else 1])
        is_complex = np.iscomplexobj(field)
        if is_complex and is_gram:
            rows = rows.astype(complex, copy=False)
        self._is_split = np.iscomplexobj(rows) and (not is_complex or rows.shape[1] > 1)
        if self._is_split:
            as_gram = is_gram and is_complex
            parts = (as_real(rows.conj()), as_real(1j * rows.conj())) if as_gram else (rows.real, rows.imag)
            rows = np.concatenate(parts, axis=1)
        self.rows = np.ascontiguousarray(rows)
        self.total = np.zeros((*rows.shape[:2], self._shape[-1]), rows.dtype if is_gram else field.dtype)
        self._step = field.itemsize // rows.itemsize  # of the rows' numbers, for one of the field's

    def on_tile(self, i: slice, j: slice, n: slice) -> tuple[Array, Array]:
        """The rows and the total, in one type."""
        if self.is_gram:
            return self.rows[i, :, self._step * n.start : self._step * n.stop], self.total[i, :, j]
        return self.rows[i, :, j], self.total[i, :, n].view(self.rows.dtype)

    def result(self) -> Array:
        total, half = self.total, self.total.shape[1] // 2
        return (total[:, :half] + 1j * total[:, half:] if self._is_split else total).reshape(self._shape)


def _add_tile(
    weights: Schedule, fields: list[tuple[Array, list[_Sum]]], place: Sequence[slice], room: dict[Any, Array]
) -> None:
    """room: for each type of field, space for the weights in that type and for their product with a field."""
    (i, j, n), runs = place, blocks(len(weights), weights[0].size, _TILE)
    first = weights[runs[0]]
    rooms = {dtype: space[: 2 * first.size].reshape(2, *first.shape) for dtype, space in room.items()}
    tiles = []
    for field, sums in fields:
        weight, patch = rooms[field.dtype]
        products = [
            (
                patch.view(one.rows.dtype).mT if one.is_gram else patch.view(one.rows.dtype),
                *one.on_tile(i, j, n),
            )
            for one in sums
        ]
        tiles.append((np.conjugate(field[j, n], order="C"), weight, patch, products))
    for run in runs:
        size = run.stop - run.start
        for space in rooms.values():
            space[0, :size] = weights[run]
        for values, weight, patch, products in tiles:
            np.multiply(weight[:size], values, out=patch[:size])
            for right, rows, total in products:
                part = total[run]
                part += rows[run] @ right[:size]


def _even_runs(count: int, most: int) -> list[slice]:
    return blocks(count, 1, math.ceil(count / math.ceil(count / most)))


def scheduled_sums(measured: Schedule, grams: Operands, spreads: Operands) -> tuple[list[Array], list[Array]]:
    """`Pairs.sums` with the weights (i, j, n), in one pass over them."""
    count, n_h, n_p = measured.shape
    sums, fields = [], dict[int, tuple[Array, list[_Sum]]]()
    for number, (operand, field) in enumerate((*grams, *spreads)):
        sums.append(_Sum(operand, field, number < len(grams)))
        fields.setdefault(id(field), (field, []))[1].append(sums[-1])
    width = _WIDTH if max(one.rows.shape[1] for one in sums) <= 2 else _WIDTH_FOR_BATCHES
    across = _even_runs(n_p, min(max(_TILE // n_h, width), _TILE))
    tiles = [(j, n) for j in _even_runs(n_h, _TILE // across[0].stop) for n in across]

    def work(lane: slice) -> None:
        room = {
            field.dtype: np.empty(2 * min(_TILE, measured.size), field.dtype) for field, _ in fields.values()
        }
        for j, n in tiles if range(count)[lane] else ():
            _add_tile(measured[lane, j, n], list(fields.values()), (lane, j, n), room)

    in_lanes(work, measured.size >= _THREADS_FROM)
    results = [one.result() for one in sums]
    return results[: len(grams)], results[len(grams) :]
