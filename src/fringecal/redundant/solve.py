"""The public solvers: check the arrays, screen them, fit, and fix the degeneracies."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fringecal.arrays import Complex, Index, Mask, Real
from fringecal.errors import InputError
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.baselines.products import Products
from fringecal.redundant.fit.samples import Batch, Problem
from fringecal.redundant.flagging.discordant import discordant_baselines
from fringecal.redundant.flagging.outliers import outlying_antennas, outlying_samples, without
from fringecal.redundant.flagging.screening import dead_antennas, usable_baselines

MAX_JONES_ANTENNAS = 512


@dataclass(frozen=True)
class Calibration:
    """A redundant solution. `...` stands for the samples' axes, as they were given."""

    gains: Complex  # (..., antenna), or (..., antenna, 2, 2); 1 or the identity where flagged
    flags: Mask  # (..., antenna)
    visibilities: Complex  # (..., group), or (..., group, stokes); NaN for a group without data
    chi2: Real  # (...), NaN for a sample that was not solved
    dof: Real
    degeneracies: Index  # (...), in real numbers
    converged: Mask  # (...); such a sample is still flagged if it is undetermined or an outlier
    antenna_chi2: Real  # (..., antenna): χ² of its baselines over the value expected
    dead: Mask  # (..., antenna): flagged because it saw only noise
    outliers: Mask  # (antenna,): flagged throughout because it broke the redundancy
    discordant: Mask  # (baseline,): left out throughout because it disagreed with its group

    @property
    def chi2_per_dof(self) -> Real:
        return self.chi2 / np.where(self.dof > 0, self.dof, np.nan)


def _as_samples(
    groups: Groups, visibilities: ArrayLike, variance: ArrayLike, tail: tuple[int, ...]
) -> tuple[tuple[int, ...], Complex, Real]:
    """The samples' shape, and both arrays as (sample, baseline, product) with NaN for what was masked."""
    data, noise = np.asanyarray(visibilities), np.asanyarray(variance)
    wanted = (len(groups.group), *tail)
    if data.dtype.kind not in "iufc" or data.shape[-len(wanted) :] != wanted or not data.size:
        raise InputError(
            f"visibilities have shape {data.shape} and type {data.dtype}; give numbers whose shape ends in "
            f"{wanted}, for the {wanted[0]} baselines that were grouped"
        )
    if noise.dtype.kind not in "iuf":
        raise InputError(f"variance has type {noise.dtype}; give real numbers")
    data, noise = (
        np.ma.filled(values.astype(np.result_type(values, np.float32), copy=False), np.nan)
        for values in (data, noise)
    )
    try:
        noise = np.broadcast_to(noise, data.shape)
    except ValueError:
        raise InputError(f"variance has shape {noise.shape}; give one that fits {data.shape}") from None
    flat = (-1, wanted[0], math.prod(tail))
    return data.shape[: -len(wanted)], data.reshape(flat), noise.reshape(flat)


def _checked_frequencies(frequencies: ArrayLike | None, shape: tuple[int, ...]) -> Real:
    channels = shape[-1] if shape else 1
    values = np.arange(channels, dtype=float) if frequencies is None else np.ravel(frequencies).astype(float)
    if len(values) != channels or not np.isfinite(values).all():
        raise InputError(f"frequencies must be {channels} finite numbers, one for each channel")
    return values


def _solve(problem: Problem, shape: tuple[int, ...], drop_outliers: bool) -> Calibration:
    array, products = problem.array, problem.products
    # Wild data overflow, and steps that go astray do. Such a step is refused, and such a sample flagged.
    with np.errstate(all="ignore"):
        usable = usable_baselines(problem.data, problem.variance)
        dead = dead_antennas(array, problem.data, problem.variance, usable, problem.hands)
        usable = without(array, usable, dead)
        batch = Batch(problem, usable).fit()
        outliers, discordant = np.zeros(len(array.positions), bool), np.zeros(len(array.group), bool)
        if drop_outliers:
            outliers = outlying_antennas(problem, usable, batch)
        if outliers.any():
            usable = without(array, usable, outliers)
            batch = Batch(problem, usable).fit()
        if drop_outliers:
            discordant = discordant_baselines(problem, usable, batch)
        if discordant.any():
            usable = usable & ~discordant
            batch = Batch(problem, usable).fit()
        batch.retry()
        if drop_outliers:
            batch.reject(outlying_samples(problem, usable, batch))
        batch.fix_gauge()
        sky = batch.visibilities()
    batch.gains[~batch.solved] = np.eye(2) if products else 1
    per_sample = {
        "gains": batch.gains,
        "flags": ~batch.solved,
        "visibilities": sky if products else sky[..., 0],
        "chi2": np.where(batch.converged, batch.chi2, np.nan),
        "dof": batch.dof,
        "degeneracies": batch.degeneracies,
        "converged": batch.converged,
        "antenna_chi2": np.where(batch.converged[:, None], batch.antenna_chi2, np.nan),
        "dead": dead,
    }
    shaped = {name: values.reshape(shape + values.shape[1:]) for name, values in per_sample.items()}
    return Calibration(**shaped, outliers=outliers, discordant=discordant)


def _check_size(groups: Groups) -> None:
    if len(groups.positions) > MAX_JONES_ANTENNAS:
        raise InputError(
            f"there are {len(groups.positions)} antennas, and the Jones fit takes up to "
            f"{MAX_JONES_ANTENNAS}; leave some out, or fit scalar gains"
        )


def solve_gains(
    groups: Groups,
    visibilities: ArrayLike,
    variance: ArrayLike,
    *,
    frequencies: ArrayLike | None = None,
    drop_outliers: bool = True,
) -> Calibration:
    """Fit V_ij = g_i g_j* V_β to each sample of one polarisation.

    visibilities: (..., baseline). What is NaN, masked or exactly zero counts as flagged.
    variance: σ² = ⟨|n|²⟩ of each, or anything that broadcasts to them.
    frequencies: of the last of the samples' axes, in any unit; evenly spaced by default.
    drop_outliers: leave out the antennas, baselines and samples that fit far worse than the rest.
    """
    shape, data, noise = _as_samples(groups, visibilities, variance, ())
    return _solve(
        Problem(groups, data, noise, _checked_frequencies(frequencies, shape)), shape, drop_outliers
    )


def solve_jones(
    groups: Groups,
    visibilities: ArrayLike,
    variance: ArrayLike,
    *,
    stokes: int = 4,
    leakage: bool = True,
    frequencies: ArrayLike | None = None,
    drop_outliers: bool = True,
) -> Calibration:
    """Fit V_ij = J_i C_β J_j† to the four correlations (..., baseline, 2, 2); see `solve_gains`.

    stokes: the sky has the first so many of I, Q, U, V. leakage: if false, each J is diagonal.
    """
    _check_size(groups)
    shape, data, noise = _as_samples(groups, visibilities, variance, (2, 2))
    problem = Problem(
        groups, data, noise, _checked_frequencies(frequencies, shape), Products(stokes), leakage
    )
    return _solve(problem, shape, drop_outliers)


def solve_stokes(
    groups: Groups,
    visibilities: ArrayLike,
    variance: ArrayLike,
    *,
    frequencies: ArrayLike | None = None,
    drop_outliers: bool = True,
) -> Calibration:
    """Fit Eq. 16 where only the first a of I, Q, U, V are measured: (..., baseline, a); see `solve_gains`."""
    _check_size(groups)
    products = Products((np.shape(visibilities) or (0,))[-1], correlations=False)
    shape, data, noise = _as_samples(groups, visibilities, variance, (products.stokes,))
    problem = Problem(groups, data, noise, _checked_frequencies(frequencies, shape), products)
    return _solve(problem, shape, drop_outliers)
