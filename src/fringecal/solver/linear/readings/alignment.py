"""Carrying a step from the model at which a factor was made to a later one.

A weak direction is a change of horns, beams and pointings whose effects on β nearly cancel. Once the model
has moved by a thousandth, the old direction cancels only to a thousandth, and is stiffer by many orders than
the factor takes it to be. A small correction of each horn's and each pointing's own numbers mends that.
"""

import numpy as np

from fringecal.arrays import Complex, Real, as_complex, as_real, ratio
from fringecal.solver.linear.readings.free_parameters import FreeParameters, Vector
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_SWEEPS = 3
_RIDGE = 1e-4


def _inverse(slopes: Real) -> Real:
    """The least-squares solver for each owner's slopes (owner, k, n)."""
    gram = slopes @ slopes.mT
    ridge = _RIDGE * np.einsum("okk->ok", gram)
    return np.linalg.solve(gram + np.where(ridge > 0, ridge, 1)[..., None] * np.eye(gram.shape[-1]), slopes)


class Alignment:
    """A linear map of steps, which is nearly the identity, and its transpose."""

    def __init__(self, old: Model, new: Model, free: FreeParameters) -> None:
        self._models, self._free, planes = (old, new), free, free.planes
        by, indices = new.derivatives.of_planes(planes), new.unknowns.indices
        self._weight = abs(new.reception.beta[planes]) * free.seen.pointing * free.seen.port[planes, :, None]
        self._shape = count, n_h, n_p = self._weight.shape
        # α takes up a constant for each port, and a phase for each pointing is not seen.
        constants = np.broadcast_to(np.array([[1], [1j]]), (count, n_h, 2, n_p))
        own = np.concatenate([by.own_beta, constants], axis=2) * self._weight[:, :, None]
        pointing = np.concatenate([by.pointing, constants[:, :, 1:]], axis=2) * self._weight[:, :, None]
        self._slopes = (
            as_real(own).reshape(count * n_h, -1, 2 * n_p),
            as_real(pointing.transpose(3, 2, 0, 1)).reshape(n_p, -1, 2 * count * n_h),
        )
        self._inverses = [_inverse(slopes) for slopes in self._slopes]
        self._places = indices.own_beta[planes].reshape(count * n_h, -1), indices.pointing
        self._share = ratio(
            np.ones(1),
            np.bincount(
                np.r_[self._places[0].ravel(), indices.pointing.ravel()], minlength=new.unknowns.size
            ),
        )

    def _rows(self, field: Complex, side: int) -> Real:
        """A field (plane, horn, pointing), by port (side 0) or by pointing."""
        flat = field.reshape(-1, self._shape[2])
        return as_real(flat.T if side else flat)

    def _field(self, rows: Real, side: int) -> Complex:
        return (as_complex(rows).T if side else as_complex(rows)).reshape(self._shape)

    def _through(self, matrices: Real, field: Complex, side: int) -> Real:
        return (matrices @ self._rows(field, side)[..., None])[..., 0]

    def _back(self, matrices: Real, amounts: Real, side: int) -> Complex:
        return self._field((amounts[:, None] @ matrices)[:, 0], side)

    def __call__(self, local: Real, others: Real) -> Vector:
        free, rest = self._free, np.zeros(len(self._share))
        rest[free.indices] = others
        old, new = (
            model.effects(Step(np.zeros(0, complex), rest)).beta[free.planes] for model in self._models
        )
        left, amounts = (old - new) * self._weight, [np.zeros(slopes.shape[:2]) for slopes in self._slopes]
        for side in (1, 0) * _SWEEPS:
            amounts[side] += (more := self._through(self._inverses[side], left, side))
            left -= self._back(self._slopes[side], more, side)
        for indices, own in zip(self._places, amounts, strict=True):
            rest += self._share * np.bincount(indices.ravel(), own[:, : indices.shape[1]].ravel(), len(rest))
        shared = np.pad(amounts[0][:, -2:].reshape(len(local), 1, -1), ((0, 0), (0, 0), (0, 2)))
        return Vector((local + shared) * free.is_free, rest[free.indices])

    def transposed(self, local: Real, others: Real) -> Vector:
        free, rest = self._free, np.zeros(len(self._share))
        rest[free.indices] = others
        own, pointing = ((rest * self._share)[indices] for indices in self._places)
        given = (
            np.hstack([own, local[..., :-2].sum(axis=1).reshape(-1, 2)]),
            np.pad(pointing, ((0, 0), (0, 1))),
        )
        left = np.zeros(self._shape, complex)
        for side in (0, 1) * _SWEEPS:
            left += self._back(
                self._inverses[side], given[side] - self._through(self._slopes[side], left, side), side
            )
        slopes, by = np.zeros((2, *self._shape[1:]), complex), self._models[0].derivatives
        slopes[free.planes] = (left * self._weight).conj()
        old, new = (
            model.gradient(slopes[..., :0], slopes, 0 * by.rows, 0 * by.coherence).rest
            for model in self._models
        )
        return Vector(local, others + (old - new)[free.indices])
