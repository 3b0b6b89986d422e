"""Levenberg–Marquardt on many samples at once, each with its own damping and its own end."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real

MAX_ITERATIONS = 300
# A sample has converged when an all but undamped step promises less than this part of its χ².
_TOLERANCE = 1e-7
_ROUNDING = 1e-22  # of Σ |V|²/σ², for data without noise
LEAST_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-11, 1e-6, 1e8
# Once a step gains less than this part of χ², the residuals' own curvature is taken into account.
_SLOW = 0.02


@dataclass(frozen=True)
class Samples:
    """Visibilities and their weights 1/σ² on one design: (sample, baseline) or (sample, baseline, product)."""

    data: Complex
    weight: Real

    def __getitem__(self, rows: Index | Mask) -> "Samples":
        return Samples(self.data[rows], self.weight[rows])


@dataclass(frozen=True)
class Fit:
    gains: Complex  # (sample, antenna, ...)
    chi2: Real  # (sample,)
    converged: Mask

    def improves_on(self, chi2: Real, converged: Mask) -> Mask:
        """A fit that converged beats one that did not, and otherwise a clearly lower χ² wins."""
        return np.where(self.converged == converged, self.chi2 < (1 - 10 * _TOLERANCE) * chi2, self.converged)


class Equations(Protocol):
    """χ² as a function of the gains alone: the groups' visibilities are linear, and are solved for."""

    definite: bool  # whether `normal` always gives a matrix without negative eigenvalues

    def project(self, gains: Complex, samples: Samples) -> tuple[Complex, Real]:
        """The best visibilities of the groups, and χ² (sample, baseline)."""

    def normal(self, gains: Complex, sky: Complex, samples: Samples, curved: Mask) -> tuple[Real, Real, Real]:
        """Matrices (sample, part, n, n), right-hand sides (sample, part, n), and the damping's scale."""

    def advance(self, gains: Complex, step: Real) -> Complex: ...


def _is_definite(matrices: Real) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def damped_step(matrices: Real, right: Real, scale: Real, damping: Real, definite: bool = True) -> Real:
    """Solve the damped equations. Overwrites `matrices`, and raises `damping` where they need more."""
    along = np.arange(matrices.shape[-1])
    matrices[..., along, along] += damping[:, None, None] * scale
    broken = ~(np.isfinite(matrices.sum(axis=(1, 2, 3))) & (scale > 0).all(axis=(1, 2)))
    if not definite:
        for k in np.flatnonzero(~broken):
            while damping[k] < _MOST_DAMPING and not _is_definite(matrices[k]):
                more = max(3 * damping[k], _SLIGHT_DAMPING / 10)
                matrices[k][..., along, along] += more * scale[k]
                damping[k] += more
    matrices[broken] = np.eye(len(along))
    return np.where(broken[:, None, None], np.nan, np.linalg.solve(matrices, right[..., None])[..., 0])


def minimise(
    equations: Equations, start: Complex, samples: Samples, damping: float = 1e-8, steps: int = MAX_ITERATIONS
) -> Fit:
    """Refine `start`. A step is taken only if it lowers χ², so no sample ends above its start."""
    count = len(start)
    gains, converged, curved = start.copy(), np.zeros(count, bool), np.zeros(count, bool)
    sky, misfit = equations.project(gains, samples)
    chi2, dampings = np.nan_to_num(misfit.sum(axis=1), nan=np.inf, posinf=np.inf), np.full(count, damping)
    floor = _ROUNDING * (samples.weight * abs(samples.data) ** 2).reshape(count, -1).sum(axis=1)
    live = np.arange(count)
    for _ in range(steps):
        used = dampings[live]
        matrices, right, scale = equations.normal(gains[live], sky[live], samples, curved[live])
        step = damped_step(matrices, right, scale, used, equations.definite)
        trial = equations.advance(gains[live], step)
        trial_sky, misfit = equations.project(trial, samples)
        before, after = chi2[live], misfit.sum(axis=1)
        promised = (step * (right + used[:, None, None] * scale * step)).sum(axis=(1, 2))
        better, flat = after < before, abs(promised) < _TOLERANCE * before + floor[live]
        taken = live[better]
        gains[taken], sky[taken], chi2[taken] = trial[better], trial_sky[better], after[better]
        # Without the curvature, a saddle would pass for a minimum.
        certain = curved[live] | equations.definite
        converged[live] = flat & certain & (used <= _SLIGHT_DAMPING) & np.isfinite(before)
        curved[live] = flat | np.where(better, after > (1 - _SLOW) * before, curved[live])
        kept = (before - after) / promised
        factor = np.select([flat | (kept > 0.75), kept > 0.25, better], [0.1, 1, 3], 10)
        dampings[live] = np.maximum(used * factor, np.where(factor > 1, 1e-5, LEAST_DAMPING))
        going = ~converged[live] & (used < _MOST_DAMPING) & np.isfinite(promised)
        if not going.any():
            break
        if not going.all():
            live, samples = live[going], samples[going]
    return Fit(gains, chi2, converged)
