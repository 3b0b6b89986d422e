"""The equations that one pattern of flags leaves, and the linear algebra of Eq. 24 on them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fringecal.arrays import Index, Mask, Real
from fringecal.redundant.groups import Groups

# Eq. 24 parts into log amplitudes, a_i + a_j + a_β, and phases, θ_i − θ_j + θ_β. This is the sign of j.
SIGNS = (1, -1)
_NULL_EIGENVALUE = 1e-10


def patterns(usable: Mask) -> Iterator[Index]:
    """The rows of `usable` (sample, baseline) that are alike, one set at a time."""
    alike: dict[bytes, list[int]] = {}
    for sample, bits in enumerate(np.packbits(usable, axis=1)):
        alike.setdefault(bits.tobytes(), []).append(sample)
    return (np.array(samples) for samples in alike.values())


class Design:
    """The usable baselines of groups with at least `least` of them, sorted by group and turned its way.

    A baseline alone in its group says nothing about the gains. `i`, `j` and `group` count only the antennas
    and groups that remain; `antennas`, `groups` and `baselines` give their places in the whole array.
    """

    def __init__(self, array: Groups, usable: Mask, least: int = 2) -> None:
        sizes = np.bincount(array.group[usable], minlength=len(array.vectors))
        kept = np.flatnonzero(usable & (sizes[array.group] >= least))
        self.baselines = kept[np.argsort(array.group[kept], kind="stable")]
        self.reverse = array.reverse[self.baselines]
        ends = np.stack([array.antenna_i[self.baselines], array.antenna_j[self.baselines]])
        present = np.bincount(ends.ravel(), minlength=len(array.positions)) > 0
        self.antennas = np.flatnonzero(present)
        self.i, self.j = (np.cumsum(present) - 1)[np.where(self.reverse, ends[::-1], ends)]
        self.groups = np.flatnonzero(sizes >= least)
        self.sizes = sizes[self.groups]
        self.group = np.repeat(np.arange(len(self.groups)), self.sizes)
        self.vectors = array.vectors[self.groups]
        self._starts = np.cumsum(self.sizes) - self.sizes

    def by_group(self, values: NDArray[Any]) -> NDArray[Any]:
        """(sample, baseline, ...) summed to (sample, group, ...)."""
        return np.add.reduceat(values, self._starts, axis=1)

    def by_antenna(self, at_i: NDArray[Any], at_j: NDArray[Any]) -> NDArray[Any]:
        """What baselines give to their two ends, (sample, baseline, ...), as (sample, antenna, ...)."""
        first, second = self._incidence
        return sum_rows(first, at_i) + sum_rows(second, at_j)

    @cached_property
    def _incidence(self) -> list[csr_array]:
        return [incidence(end, len(self.antennas)) for end in (self.i, self.j)]

    @cached_property
    def _places(self) -> tuple[Index, Index, Index]:
        """Where a baseline falls in flattened (i, j), (i, group) and (j, group) matrices. None share one."""
        n, groups = len(self.antennas), len(self.groups)
        return self.i * n + self.j, self.i * groups + self.group, self.j * groups + self.group

    def _couplings(self, weight: Real) -> list[Real]:
        """The antenna × group blocks of the two normal matrices, over the root of each group's weight."""
        scaled = weight / np.sqrt(self.by_group(weight))[:, self.group]
        first, second = np.zeros((2, len(weight), len(self.antennas), len(self.groups)))
        for block, places in zip((first, second), self._places[1:], strict=True):
            block.reshape(len(weight), -1)[:, places] = scaled
        return [first + second, first - second]

    def normal_matrices(self, weight: Real) -> tuple[Real, Real]:
        """Eq. 24's normal matrices with the groups eliminated, and their diagonal before that.

        weight: (sample, baseline). Returns (sample, 2, antenna, antenna), amplitudes then phases, and
        (sample, 1, antenna).
        """
        n = len(self.antennas)
        links = np.zeros((len(weight), n, n))
        links.reshape(len(weight), -1)[:, self._places[0]] = weight
        links = links + links.mT
        diagonal = links.sum(axis=2)
        matrices = np.empty((len(weight), 2, n, n))
        for part, (sign, coupling) in enumerate(zip(SIGNS, self._couplings(weight), strict=True)):
            np.subtract(sign * links, coupling @ coupling.mT, out=matrices[:, part])
        matrices[:, :, np.arange(n), np.arange(n)] += diagonal[:, None]
        return matrices, diagonal[:, None]

    @cached_property
    def _modes(self) -> list[tuple[Real, Real]]:
        """Eigenvalues and vectors at equal weights, where no faint baseline can pass for a missing one."""
        matrices, diagonal = self.normal_matrices(np.ones((1, len(self.i))))
        values, vectors = np.linalg.eigh(matrices[0])
        return list(
            zip(np.where(values > _NULL_EIGENVALUE * diagonal.max(), values, 0), vectors, strict=True)
        )

    @cached_property
    def null_spaces(self) -> list[Real]:
        """Orthonormal columns that span the changes of log amplitude, and of phase, that no datum sees."""
        return [vectors[:, values == 0] for values, vectors in self._modes]

    @cached_property
    def antenna_shares(self) -> Real:
        """The part of the expected χ² that falls on each antenna's baselines, at equal weights. Sums to 2."""
        i, j, group, root = self.i, self.j, self.group, np.sqrt(self.sizes)
        left = 1 - 1 / self.sizes[group]
        couplings = self._couplings(np.ones((1, len(i))))
        for sign, coupling, (values, vectors) in zip(SIGNS, couplings, self._modes, strict=True):
            seen = values > 0
            inverse = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T
            mean = coupling[0] / root
            pulled = inverse @ mean
            leverage = inverse[i, i] + inverse[j, j] + 2 * sign * inverse[i, j]
            leverage += (mean * pulled).sum(axis=0)[group] - 2 * (pulled[i, group] + sign * pulled[j, group])
            left -= leverage / 2
        left[left < 1e-9] = 0
        return self.by_antenna(left[None], left[None])[0] / (left.sum() or 1)


def incidence(owner: Index, count: int) -> csr_array:
    """The (count, item) matrix that adds up the items of each owner."""
    return csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), shape=(count, len(owner)))


def sum_rows(matrix: csr_array, values: NDArray[Any]) -> NDArray[Any]:
    """A sparse matrix applied to axis 1."""
    moved = values.swapaxes(0, 1)
    return (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).swapaxes(0, 1)
