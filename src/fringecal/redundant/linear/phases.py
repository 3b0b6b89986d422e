"""A solution of Eq. 24's phases that wraps cannot harm.

The equations φ_ij = θ_i − θ_j + θ_β hold only modulo 2π. Least squares takes fractions of them, which is
wrong for a phase that has wrapped. Sums and differences are always right, so the phases are found by those
alone: a few *seeds* are set to zero, and every equation with one unknown left gives that unknown.

Each phase is thereby a whole-number combination of the seeds. If some equations do not close, the seeds were
not all free, and those *relations* are solved by Euclid's algorithm, which takes no fractions either.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fringecal.arrays import Complex, Index, Real
from fringecal.redundant.linear.equations import Design, incidence, sum_rows


def unit(values: Complex) -> Complex:
    """Phase factors. Zero stays zero."""
    size = abs(values)
    return values / np.where(size > 0, size, 1)


def echelon(rows: Index) -> tuple[Index, Index]:
    """Independent rows whose whole-number combinations are those of `rows`, and the T that makes them."""
    count, width = rows.shape
    work = np.hstack([rows, np.eye(count, dtype=rows.dtype)])
    done = []
    for column in range(width):
        while len(live := np.flatnonzero(work[:, column])) > 1:
            pivot = live[abs(work[live, column]).argmin()]
            others = live[live != pivot]
            work[others] -= np.outer(work[others, column] // work[pivot, column], work[pivot])
        if len(live):
            done.append(work[live[0]].copy())
            work[live[0]] = 0
    stacked = np.array(done, dtype=rows.dtype).reshape(-1, width + count)
    return stacked[:, :width], stacked[:, width:]


@dataclass(frozen=True)
class _Wave:
    """One step outwards: baselines among known antennas give groups, and `links` then give new antennas."""

    inside: Index
    to_groups: csr_array
    links: Index
    forward: Index  # whether the new antenna is the link's i
    to_antennas: csr_array


class Spread:
    """The order in which phases are found. It depends on the design alone; `variant` picks other seeds.

    windings: (antenna, seed), how many times each seed enters each antenna's phase.
    seeds: for each, the antennas (i, j) of a group's baselines, or None for a connected part's common phase.
    relations: (relation, seed), combinations of the seeds that the data fix.
    """

    def __init__(self, design: Design, variant: int = 0) -> None:
        self._design = design
        self._known = np.zeros(len(design.antennas), bool)
        self._known_group = np.zeros(len(design.groups), bool)
        self.windings = np.zeros((len(design.antennas), 0), int)
        self._group_windings = np.zeros((len(design.groups), 0), int)
        self.seeds: list[tuple[Index, Index] | None] = []
        self._waves: list[_Wave] = []
        self._seed_first(variant)
        while not self._known.all():
            self._grow()
        self._learn_groups(np.arange(len(design.i)))
        gaps = self._gaps(np.arange(len(design.i)))
        self._open = np.flatnonzero(gaps.any(axis=1))
        rows, kind, counts = np.unique(gaps[self._open], axis=0, return_inverse=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        self._to_relations = incidence(np.argsort(order)[kind.ravel()], len(rows))
        self.relations, self._combination = echelon(rows[order])
        self._closed = np.flatnonzero(~gaps.any(axis=1))

    def _seed(self, *, antenna: int | None = None, group: int | None = None) -> None:
        self.windings, self._group_windings = (
            np.column_stack([table, np.zeros(len(table), int)])
            for table in (self.windings, self._group_windings)
        )
        if group is None:
            self._known[antenna], self.windings[antenna, -1] = True, 1
            self.seeds.append(None)
        else:
            self._known_group[group], self._group_windings[group, -1] = True, 1
            members = self._design.group == group
            self.seeds.append((self._design.i[members], self._design.j[members]))

    def _seed_first(self, variant: int) -> None:
        """A well-connected antenna and two large groups that cross, so that the known patch grows compact."""
        d = self._design
        support = np.bincount(np.r_[d.i, d.j], np.tile(d.sizes[d.group], 2))
        antenna = int(np.argsort(-support, kind="stable")[variant * len(support) // 7 % len(support)])
        self._seed(antenna=antenna)
        own = np.unique(d.group[(d.i == antenna) | (d.j == antenna)])
        own = np.roll(own[np.argsort(-d.sizes[own], kind="stable")], -variant)
        self._seed(group=own[0])
        directions = d.vectors[own] / np.linalg.norm(d.vectors[own], axis=1, keepdims=True)
        for group in own[abs(directions @ directions[0]) < 0.9][:1]:
            self._seed(group=group)

    def _gaps(self, baselines: Index) -> Index:
        d = self._design
        ends = self.windings[d.i[baselines]] - self.windings[d.j[baselines]]
        return ends + self._group_windings[d.group[baselines]]

    def _learn_groups(self, inside: Index) -> None:
        d = self._design
        fresh = inside[~self._known_group[d.group[inside]]]
        groups, first = np.unique(d.group[fresh], return_index=True)
        self._group_windings[groups] = self.windings[d.j[fresh[first]]] - self.windings[d.i[fresh[first]]]
        self._known_group[groups] = True

    def _grow(self) -> None:
        d = self._design
        has_i, has_j = self._known[d.i], self._known[d.j]
        inside, border = np.flatnonzero(has_i & has_j), np.flatnonzero(has_i ^ has_j)
        self._learn_groups(inside)
        links = border[self._known_group[d.group[border]]]
        if not len(border):
            return self._seed(antenna=int(self._known.argmin()))
        if not len(links):
            return self._seed(group=int(d.group[border[d.sizes[d.group[border]].argmax()]]))
        # Antennas with few links wait until they have more.
        new = np.where(has_j[links], d.i[links], d.j[links])
        support = np.bincount(new)[new]
        links, new = links[2 * support >= support.max()], new[2 * support >= support.max()]
        antennas, first = np.unique(new, return_index=True)
        self.windings[antennas] = np.where(has_j[links[first], None], -1, 1) * self._gaps(links[first])
        self._known[antennas] = True
        inside, closed = inside[~self._gaps(inside).any(axis=1)], ~self._gaps(links).any(axis=1)
        links, new = links[closed], new[closed]
        to_groups, to_antennas = incidence(d.group[inside], len(d.groups)), incidence(new, len(d.antennas))
        self._waves.append(_Wave(inside, to_groups, links, has_j[links], to_antennas))

    def phases(self, signal: Complex) -> Real:
        """Gain phases (sample, antenna). signal: (sample, baseline), visibilities over their noise."""
        d = self._design
        gains = np.ones((len(signal), len(d.antennas)), complex)

        def calibrated(baselines: Index) -> Complex:
            return signal[:, baselines] * gains.conj()[:, d.i[baselines]] * gains[:, d.j[baselines]]

        for wave in self._waves:
            sky = sum_rows(wave.to_groups, calibrated(wave.inside)) if len(wave.inside) else None
            votes = calibrated(wave.links)
            if sky is not None:
                # A seed that no baseline has measured yet has phase zero, and counts as one baseline.
                seen = sky[:, d.group[wave.links]]
                votes = votes * np.where(seen == 0, abs(votes), seen.conj())
            found = sum_rows(wave.to_antennas, np.where(wave.forward, votes, votes.conj()))
            gains = np.where(found == 0, gains, unit(found))
        if not len(self.relations):
            return np.angle(gains)
        sky = sum_rows(incidence(d.group[self._closed], len(d.groups)), calibrated(self._closed))
        misses = sum_rows(self._to_relations, calibrated(self._open) * sky.conj()[:, d.group[self._open]])
        seeds = np.angle(misses) @ self._combination.T @ np.linalg.pinv(self.relations).T
        return np.angle(gains) + seeds @ self.windings.T
