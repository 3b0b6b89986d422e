"""The equations that one pattern of flags leaves, and the linear algebra of Eq. 24 on them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fringecal.arrays import Index, Mask, Real
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.linear.normal_equations import Factored

# Eq. 24 parts into log amplitudes, a_i + a_j + a_β, and phases, θ_i − θ_j + θ_β. This is the sign of j.
_SIGNS = (1, -1)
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
    def _tables(self) -> tuple[Index, Index, Index]:
        """Each baseline's own place in flattened (i, j), (group, i) and (group, j) matrices."""
        n = len(self.antennas)
        return self.i * n + self.j, self.group * n + self.i, self.group * n + self.j

    def normal(self, weight: Real) -> Factored:
        """Eq. 24's normal equations for weights (sample, baseline)."""
        count, n, (pair, at_i, at_j) = len(weight), len(self.antennas), self._tables
        scaled = weight * np.repeat(self.by_group(weight) ** -0.5, self.sizes, axis=1)
        links, couplings = np.zeros((count, n, n)), np.zeros((count, 2, len(self.groups) * n))
        second = np.zeros(couplings.shape[-1])
        for k, (amplitude, phase) in enumerate(couplings):
            links[k].ravel()[pair], amplitude[at_i], second[at_j] = weight[k], scaled[k], scaled[k]
            np.subtract(amplitude, second, out=phase)
            amplitude += second
        links = links + links.mT
        return Factored(links, couplings.reshape(count, 2, -1, n), links.sum(axis=2)[:, None])

    @cached_property
    def _modes(self) -> list[tuple[Real, Real]]:
        """Eigenvalues and vectors at equal weights, where no faint baseline can pass for a missing one."""
        normal = self.normal(np.ones((1, len(self.i)))).formed()
        values, vectors = np.linalg.eigh(normal.matrices[0])
        values[values < _NULL_EIGENVALUE * normal.scale.max()] = 0
        return list(zip(values, vectors, strict=True))

    @cached_property
    def null_spaces(self) -> list[Real]:
        """Orthonormal columns that span the changes of log amplitude, and of phase, that no datum sees."""
        return [vectors[:, values == 0] for values, vectors in self._modes]

    @cached_property
    def antenna_shares(self) -> Real:
        """The part of the expected χ² that falls on each antenna's baselines, at equal weights. Sums to 2."""
        i, j, group, root = self.i, self.j, self.group, np.sqrt(self.sizes)
        left = 1 - 1 / self.sizes[group]
        couplings = self.normal(np.ones((1, len(i)))).couplings[0]
        for sign, coupling, (values, vectors) in zip(_SIGNS, couplings, self._modes, strict=True):
            seen = values > 0
            inverse = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T
            mean = coupling.T / root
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
