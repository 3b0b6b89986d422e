"""A sample of the data at each pointing, with the pattern that ideal optics would give it.

A detector's data depend on its place and on the source's only through u = d_q + n. So one table over u serves
all detectors, all focal lengths and all directions.
"""

from dataclasses import dataclass, replace

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real, blocks, ratio
from fringecal.data.readings.stored import ReadingData
from fringecal.data.stored import StoredData
from fringecal.instrument.combining import at_pointings
from fringecal.instrument.measurement import Setup, reception

_MOST_ROWS, _MOST_DETECTORS = 150, 128

Sample = tuple[Real, Real, Real, Real, Real]  # left, right, level, measured and weight; see `Visit`


@dataclass(frozen=True)
class Visit:
    """A row is a baseline or a reading, and its pattern is Re[(left · F) (right · F)*] with F = exp(ik x·u).

    left, right: (row, horn). wave: (horn, 2), k x. u is counted from the nominal pointing.
    level: (row,), a pattern that is taken out of both the data and the model.
    measured, weight: (row, detector), scaled so that each detector's data have a weighted power of 1.
    power: (detector,), what that was before. spots: (detector, 2), in the focal plane.
    """

    left: Complex
    right: Complex
    wave: Real
    level: Real
    measured: Real
    weight: Real
    power: Real
    spots: Real

    @property
    def finest_fringe(self) -> float:
        """Along x or y, in u."""
        together = (abs(self.left.T) @ abs(self.right)) > 0
        return 2 * np.pi / abs(self.wave[:, None] - self.wave)[together].max(initial=1.0)

    @property
    def dof(self) -> Real:
        """Each detector's data, less what its gain and the level take."""
        return np.count_nonzero(self.weight, axis=0) - 1.0 - self.level.any()

    def pattern(self, u: Real) -> Real:
        """(row, n), for u: (n, 2)."""
        field = np.exp(1j * (self.wave @ u.T))
        return ((self.left @ field) * (self.right @ field).conj()).real

    def without_level(self, values: Real) -> Real:
        return values - np.outer(self.level, ratio(self.level @ (self.weight * values), self._level_power))

    @property
    def _level_power(self) -> Real:
        return self.level**2 @ self.weight

    def correlations(self, u: Real) -> Real:
        """Of each detector's data with the pattern at each u: (detector, n)."""
        table = np.empty((len(self.spots), len(u)), np.float32)
        for run in blocks(len(u), len(self.left) + len(self.wave) + len(self.spots)):
            pattern = self.pattern(u[run])
            norm = whole = self.weight.T @ pattern**2
            if self.level.any():
                norm = whole - ratio((self.weight.T * self.level @ pattern) ** 2, self._level_power[:, None])
            table[:, run] = ratio(
                (self.weight * self.measured).T @ pattern, np.sqrt(abs(norm) + 1e-9 * whole)
            )
        return table

    def residuals(self, u: Real, sign: int) -> Real:
        """Weighted, with each detector at its own u and with its best gain of this sign."""
        pattern = sign * self.without_level(self.pattern(u))
        overlap, norm = ((self.weight * pattern * other).sum(axis=0) for other in (self.measured, pattern))
        return np.sqrt(self.weight) * (self.measured - ratio(overlap.clip(0), norm) * pattern)


def visits_of(data: StoredData | ReadingData) -> list[Visit | None]:
    """One for each pointing; None where its data are too few to say anything without the others."""
    setup = data.setup
    coherence = at_pointings(setup, setup.terms.coherence(setup.nominal().hwp_jones))
    plane = int(data.weights.seen_alpha(len(setup.instrument.detector_position)).sum(axis=(1, 2)).argmax())
    strength = coherence[..., plane, plane].real  # (pointing, channel)
    waves = np.exp(1j * reception(setup, setup.nominal()).phase.T)
    samples = (
        _of_readings(data, plane, strength)
        if isinstance(data, ReadingData)
        else _of_fringes(data, plane, strength)
    )
    return [
        _visit(setup, left * wave, right * wave, *rest)
        for wave, (left, right, *rest) in zip(waves, samples, strict=True)
    ]


def _of_fringes(data: StoredData, plane: int, strength: Real) -> list[Sample]:
    """The shortest baselines of each pointing, with their channels added up."""
    horns, observation = data.setup.instrument.horn_position, data.observation
    length = np.linalg.norm(horns[observation.horn_i] - horns[observation.horn_j], axis=1)
    found: list[list[tuple[int, int, Real, Real]]] = [[] for _ in strength]
    for i, j, fringe, weight, _ in data.blocks(np.argsort(length, kind="stable")):
        own = plane - data.planes.start
        weighted = np.broadcast_to(weight, fringe.shape)[own] * strength[..., None]
        overlap, norm = ((weighted * other).sum(axis=2) for other in (fringe[own], strength[..., None]))
        for b, p in np.argwhere(norm.any(axis=2)):
            if len(found[p]) < _MOST_ROWS:
                found[p].append((i[b], j[b], ratio(overlap[b, p], norm[b, p]), norm[b, p]))
        if min(map(len, found)) == _MOST_ROWS:
            break
    alone = np.eye(len(horns))
    samples: list[Sample] = []
    for rows in found:
        first, other, measured, weight = (np.array([row[k] for row in rows]) for k in range(4))
        first, other = (alone[index.astype(int)] for index in (first, other))
        samples.append((first, other, np.zeros(len(rows)), measured, weight))
    return samples


def _of_readings(data: ReadingData, plane: int, strength: Real) -> list[Sample]:
    """The bright channels' readings, all weighted alike. Their mean says little, and is the level."""
    patterns, own, rng = data.weights.patterns, plane - data.weights.planes.start, np.random.default_rng(0)
    level, samples = strength[patterns.pointing, patterns.channel], []
    every = np.arange(data.power.shape[2])
    for pointing in range(len(strength)):
        rows: Index = rng.permutation(np.flatnonzero(patterns.pointing == pointing))
        is_dim: Mask = abs(level[rows]) < abs(level[rows]).max(initial=0) / 2
        rows = np.sort(rows[np.argsort(is_dim, kind="stable")[:_MOST_ROWS]])
        power, given = (
            array.picked(rows, every)[own] if len(rows) else np.zeros(0) for array in (data.power, data.given)
        )
        passed = 1.0 * patterns.horn_open[rows]
        samples.append((level[rows, None] * passed, passed, level[rows], power, 1.0 * (given > 0)))
    return samples


def _visit(
    setup: Setup, left: Complex, right: Complex, level: Real, measured: Real, weight: Real
) -> Visit | None:
    if not len(left):
        return None
    instrument, horns = setup.instrument, (abs(left) + abs(right)).any(axis=0)
    wave, spots = instrument.wavenumber * instrument.horn_position[horns], instrument.detector_position
    visit = Visit(left[:, horns], right[:, horns], wave, level, measured, weight, np.ones(0), spots)
    measured = visit.without_level(measured)
    power = (weight * measured**2).sum(axis=0)
    usable = np.flatnonzero((visit.dof > 0) & (power > 1e-20 * (weight * visit.measured**2).sum(axis=0)))
    if not len(some := np.random.default_rng(0).permutation(usable)[:_MOST_DETECTORS]):
        return None
    return replace(
        visit,
        measured=measured[:, some] / np.sqrt(power[some]),
        weight=weight[:, some],
        power=power[some],
        spots=spots[some],
    )
