"""Levenberg–Marquardt on many samples at once, each with its own damping and its own end."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real
from fringecal.redundant.linear.normal_equations import LEAST_DAMPING, MOST_DAMPING, SLIGHT_DAMPING, Normal

MAX_ITERATIONS = 300
# A sample has converged when an all but undamped step promises less than this part of its χ².
_TOLERANCE = 1e-7
_ROUNDING = 1e-22  # of Σ |V|²/σ², for data without noise
# Once a step gains less than this part of χ², the residuals' own curvature is taken into account.
_SLOW = 0.02
_CONVERGED_ALLOWANCE = 2.0
_RETURN_DAMPING = 1e-3  # far above the curvature along a valley, and far below that across it


@dataclass(frozen=True)
class Samples:
    """Visibilities and weights 1/σ² on one design: (sample, baseline) or (sample, baseline, product)."""

    data: Complex
    weight: Real

    def __getitem__(self, rows: Index | Mask) -> "Samples":
        return Samples(self.data[rows], self.weight[rows])

    @cached_property
    def power(self) -> Real:
        """Σ |V|²/σ² of each sample."""
        count = len(self.data)
        return np.vecdot(self.data.reshape(count, -1), (self.weight * self.data).reshape(count, -1)).real


@dataclass(frozen=True)
class Fit:
    gains: Complex  # (sample, antenna, ...)
    misfit: Real  # (sample, baseline), the terms of χ²
    converged: Mask

    @property
    def chi2(self) -> Real:
        return self.misfit.sum(axis=1)

    def take_lower(self, rows: Index, other: "Fit") -> None:
        """Overwrite those of `rows` in which `other`, a second fit of them, is no worse."""
        lower = other.chi2 <= self.chi2[rows] * (1 + _TOLERANCE)
        for name in ("gains", "misfit", "converged"):
            getattr(self, name)[rows[lower]] = getattr(other, name)[lower]

    def improves_on(self, chi2: Real, converged: Mask) -> Mask:
        """A clearly lower χ² wins, with an allowance for the fit that converged if only one did."""
        allowance = _CONVERGED_ALLOWANCE ** (self.converged.astype(float) - converged)
        return self.chi2 < (1 - 10 * _TOLERANCE) * allowance * chi2


class Equations(Protocol):
    """χ² as a function of the gains alone: the groups' visibilities are linear, and are solved for."""

    gauss_newton: bool  # whether `normal` ignores `curved`, and so leaves out the residuals' curvature

    @property
    def dof(self) -> float: ...

    @property
    def nullities(self) -> list[int]:
        """How many degeneracies each part of the normal equations has."""

    def project(self, gains: Complex, samples: Samples) -> tuple[Complex, Real]:
        """The best visibilities of the groups, and χ² (sample, baseline)."""

    def normal(self, gains: Complex, sky: Complex, samples: Samples, curved: Mask) -> tuple[Normal, Real]:
        """The equations of a step, and their right-hand sides (sample, part, n)."""

    def advance(self, gains: Complex, step: Real) -> Complex: ...


def _back_to_the_floor(equations: Equations, gains: Complex, sky: Complex, samples: Samples) -> Complex:
    """A straight step leaves a valley that bends. A damped one returns to it, and keeps the progress made."""
    normal, right = equations.normal(gains, sky, samples, np.zeros(len(gains), bool))
    return equations.advance(gains, normal.solve(right, np.full(len(gains), _RETURN_DAMPING)))


def minimise(
    equations: Equations, start: Complex, samples: Samples, damping: float = 1e-8, steps: int = MAX_ITERATIONS
) -> Fit:
    """Refine `start`. A step is taken only if it lowers χ², so no sample ends above its start."""
    count = len(start)
    gains, converged, curved = start.copy(), np.zeros(count, bool), np.zeros(count, bool)
    sky, misfit = equations.project(gains, samples)
    chi2, dampings = np.nan_to_num(misfit.sum(axis=1), nan=np.inf, posinf=np.inf), np.full(count, damping)
    floor = _ROUNDING * samples.power
    live = np.arange(count)
    for _ in range(steps):
        used = dampings[live]
        normal, right = equations.normal(gains[live], sky[live], samples, curved[live])
        step = normal.solve(right, used)
        trial = equations.advance(gains[live], step)
        trial_sky, trial_misfit = equations.project(trial, samples)
        before, after = chi2[live], trial_misfit.sum(axis=1)
        promised = (step * (right + used[:, None, None] * normal.scale * step)).sum(axis=(1, 2))
        flat = abs(promised) < _TOLERANCE * before + floor[live]
        astray = (before - after < 0.75 * promised) & (used < _RETURN_DAMPING) & ~flat
        if not equations.gauss_newton and astray.any():
            trial[astray] = _back_to_the_floor(equations, trial[astray], trial_sky[astray], samples[astray])
            trial_sky[astray], trial_misfit[astray] = equations.project(trial[astray], samples[astray])
            after = trial_misfit.sum(axis=1)
        better = after < before
        taken = live[better]
        gains[taken], sky[taken], chi2[taken] = trial[better], trial_sky[better], after[better]
        misfit[taken] = trial_misfit[better]
        # Where saddles are a risk, only the curvature tells one from a minimum.
        certain = curved[live] | equations.gauss_newton
        converged[live] = flat & certain & (used <= SLIGHT_DAMPING) & np.isfinite(before)
        curved[live] = flat | np.where(better, after > (1 - _SLOW) * before, curved[live])
        kept = (before - after) / promised
        factor = np.select([flat | (kept > 0.75), kept > 0.25, better], [0.1, 1, 3], 10)
        dampings[live] = np.maximum(used * factor, np.where(factor > 1, 1e-5, LEAST_DAMPING))
        going = ~converged[live] & (used < MOST_DAMPING) & np.isfinite(promised)
        if not going.any():
            break
        if not going.all():
            live, samples = live[going], samples[going]
    return Fit(gains, misfit, converged)
