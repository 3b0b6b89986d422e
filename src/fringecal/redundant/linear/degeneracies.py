"""The changes of gain that leave χ² as it is, and how to take them out."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fringecal.arrays import Complex, Index, Real
from fringecal.redundant.linear.equations import Design
from fringecal.redundant.linear.phases import Spread, unit

_POLISHES = 4


def _wrapped(angles: Real) -> Real:
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


@dataclass(frozen=True)
class Degeneracies:
    """Those of one design, over its feeds. The last three fields are a `Spread`'s."""

    amplitude: Real  # (feed, direction), orthonormal
    phase: Real
    windings: Index
    seeds: list[tuple[Index, Index] | None]
    relations: Index

    @classmethod
    def of(cls, design: Design, spread: Spread) -> "Degeneracies":
        amplitude, phase = design.null_spaces
        return cls(amplitude, phase, spread.windings, spread.seeds, spread.relations)

    def amplitude_part(self, log_amplitudes: Real) -> Real:
        return log_amplitudes @ self.amplitude @ self.amplitude.T

    def phase_part(self, factors: Complex) -> Real:
        """The degenerate phases nearest to those of `factors` (..., feed), however often they wrap.

        Each seed is read from the phase differences that define it, and least squares then finishes on what
        is left, which no longer wraps. A factor of zero has no say.
        """
        factors = unit(factors)
        seeds = np.zeros((*factors.shape[:-1], len(self.seeds)))
        for k, ends in enumerate(self.seeds):
            if ends is not None:
                seeds[..., k] = np.angle((factors[..., ends[1]] * factors[..., ends[0]].conj()).sum(axis=-1))
        if len(self.relations):
            seeds -= _wrapped(seeds @ self.relations.T) @ np.linalg.pinv(self.relations).T
        phases: Real = seeds @ self.windings.T.astype(float)
        parts = self.windings[:, [ends is None for ends in self.seeds]]
        phases += np.angle((factors * np.exp(-1j * phases)) @ parts) @ parts.T
        angles = np.angle(factors)
        for _ in range(_POLISHES):
            phases += np.where(factors == 0, 0, _wrapped(angles - phases)) @ self.phase @ self.phase.T
        return phases

    def correction(self, ratio: Complex) -> Complex:
        """The degenerate factors that bring `ratio` (..., feed) nearest to 1, in the logarithm."""
        return np.exp(-self.amplitude_part(np.log(abs(ratio))) - 1j * self.phase_part(ratio))

    def for_two_feeds(self, stokes: int) -> "Degeneracies":
        """Those of the x feeds followed by the y feeds, under a sky of the first `stokes` of I, Q, U, V.

        With I and Q, xx and yy are free and each feed has its own. Otherwise both share them, and one factor
        on all y feeds is free as well: any factor with four, a real one with three, a phase with I alone.
        """
        n = len(self.windings)
        if stokes == 2:
            later = [None if ends is None else (ends[0] + n, ends[1] + n) for ends in self.seeds]
            amplitude, phase, windings, relations = (
                block_diag(table, table)
                for table in (self.amplitude, self.phase, self.windings, self.relations)
            )
            return Degeneracies(amplitude, phase, windings, self.seeds + later, relations)

        def shared(basis: Real, with_ratio: bool) -> Real:
            columns = np.vstack([basis, basis]) / np.sqrt(2)
            ratio = np.repeat([-1, 1], n) / np.sqrt(2 * n)
            return np.column_stack([columns, ratio]) if with_ratio else columns

        sign_only = np.full((1 if stokes == 3 else 0, 1), 2)
        return Degeneracies(
            shared(self.amplitude, stokes != 1),
            shared(self.phase, stokes != 3),
            np.column_stack([np.vstack([self.windings, self.windings]), np.repeat([0, 1], n)]),
            [*self.seeds, (np.arange(n), np.arange(n) + n)],
            block_diag(self.relations, sign_only),
        )
