"""Whether a calibration can be believed, and the warnings if not."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fringecal.arrays import Complex, Mask
from fringecal.instrument.layouts import neighbour_distances
from fringecal.polarimetry.jones import diagonal
from fringecal.redundant.flagging.screening import median
from fringecal.redundant.noise import AGREEMENT, seen_over_stated
from fringecal.redundant.observation import JONES, RadioCalibration, RadioObservation
from fringecal.redundant.solve import Calibration

_TOLERATED_FAILURES = 0.05
_UVW_SLACK_M, _UVW_PART = 1.0, 1e-3
_NAMED_ANTENNAS = 5
_DOUBTFUL, _JUNK = 0.15, 0.3  # the part of the signal's power that the fit leaves
_CLEAR_CHI2, _HIGH_CHI2 = 2.0, 10.0  # per dof
_CLEAR_EXCESS, _DEVIATIONS = 1.3, 3.0  # χ²/dof over a noise that the data confirm, and its allowed scatter
_MANY_LEFT_OUT = 0.1  # of the redundant baselines
_MANY_DEGENERACIES = 4  # more than the most that a filled array has
_ROUGH_RADIANS, _ROUGH_SHARE, _LEAST_KINKS = 0.3, 0.1, 20


@dataclass(frozen=True)
class Verdict:
    warnings: list[str]
    junk: list[str]  # the solutions that redundancy does not describe
    failed: bool


def _commonest(observation: RadioObservation, baselines: Mask) -> str:
    """The antennas that stand most often in these baselines."""
    counts = np.bincount(observation.pairs[baselines].ravel())
    worst = np.argsort(-counts, kind="stable")[: min(_NAMED_ANTENNAS, (2 * counts > counts.max()).sum())]
    return ", ".join(map(str, observation.antenna_numbers[worst]))


def _uvw_warnings(observation: RadioObservation) -> Iterator[str]:
    """Lengths are compared, because no phase centre, frame or sign convention changes them."""
    first, second = observation.positions[observation.pairs.T]
    lengths = np.linalg.norm(second - first, axis=1)
    misses = abs(observation.uvw_lengths - lengths)
    slack = min(_UVW_SLACK_M, neighbour_distances(observation.positions).min() / 4)
    if (wrong := misses > slack + _UVW_PART * lengths).any():
        yield (
            f"the antenna positions and the uvw disagree by up to {misses[wrong].max():.3g} m in the lengths "
            f"of {wrong.sum()} of {len(wrong)} baselines, most often at antenna "
            f"{_commonest(observation, wrong)}; the fit uses the positions, so check them"
        )


def _unexplained(observation: RadioObservation, name: str, solution: Calibration) -> float:
    """The scatter within groups over the data's power, both less the noise, in the median sample."""
    i, j = observation.pairs.T
    # A sample that is flagged as a whole is judged by all its baselines.
    kept = ~(solution.flags & ~solution.flags.all(axis=-1, keepdims=True)) & ~solution.outliers
    pols = list(observation.cross) if name == JONES else [name]
    power = np.zeros(solution.chi2.shape)
    for pol in pols:
        ratios = abs(observation.cross[pol]) ** 2 / observation.variance(pol)
        used = kept[..., i] & kept[..., j] & np.isfinite(ratios) & (ratios > 0)
        power += ratios.sum(axis=-1, where=used) / used.sum(axis=-1) / len(pols)
    scatter = solution.chi2_per_dof
    if observation.noise_from_fit:
        return float(median((scatter / power).ravel(), axis=0))
    # The stated noise may have a wrong scale, as weights do. The data show it where the sky changes slowly.
    noise, clear = 1.0, np.full(scatter.shape, _CLEAR_CHI2)
    seen = float(np.mean([seen_over_stated(observation, pol) for pol in pols]))
    if seen < min(AGREEMENT * median(scatter.ravel(), axis=0), median(power.ravel(), axis=0) / AGREEMENT):
        noise = max(noise, seen)
        clear = noise * np.minimum(clear, _CLEAR_EXCESS + _DEVIATIONS / np.sqrt(solution.dof))
    parts = np.where(scatter < clear, 0, (scatter - noise) / (np.maximum(power, scatter) - noise))
    return float(median(parts.ravel(), axis=0))


def _rough_share(observation: RadioObservation, solution: Calibration) -> float:
    """The share of phases that lie far from the midpoint of their neighbours'. A delay does not count."""
    order = np.argsort(observation.frequencies)
    gaps = np.diff(observation.frequencies[order])
    feeds: Complex = diagonal(solution.gains) if solution.gains.ndim > 3 else solution.gains[..., None]
    gains = np.where(solution.flags[..., None], np.nan, feeds)[:, order]
    kinks = np.angle(gains[:, 2:] * gains[:, :-2] * gains[:, 1:-1].conj() ** 2) / 2
    kinks = kinks[:, np.isclose(gaps[1:], gaps[:-1], rtol=1e-3)]
    kinks = kinks[np.isfinite(kinks)]
    return float(np.mean(abs(kinks) > _ROUGH_RADIANS)) if len(kinks) >= _LEAST_KINKS else 0


def _too_few_fits(result: RadioCalibration) -> bool:
    """Whether no gain is left, or too many of the samples that had enough data did not converge."""
    solutions = result.solutions.values()
    failures = sum(((s.dof > 0) & ~s.converged).sum() for s in solutions)
    fitted = sum((s.dof > 0).sum() for s in solutions)
    return all(s.flags.all() for s in solutions) or bool(failures > _TOLERATED_FAILURES * fitted)


def judge(result: RadioCalibration) -> Verdict:
    observation = result.observation
    warnings, junk = list(_uvw_warnings(observation)), []
    redundant = (np.bincount(result.groups.group)[result.groups.group] > 1).sum()
    for name, solution in result.solutions.items():
        with np.errstate(all="ignore"):
            left, rough = _unexplained(observation, name, solution), _rough_share(observation, solution)
        if left > _JUNK:
            junk.append(name)
        if left > _DOUBTFUL:
            warnings.append(
                f"{name}: redundancy leaves {left:.0%} of the signal unexplained, so the gains "
                f"{'are no calibration' if left > _JUNK else 'are doubtful'}; check the antenna positions "
                "and numbers, the tolerance and the noise"
            )
        elif (chi2 := median(solution.chi2_per_dof.ravel(), axis=0)) > _HIGH_CHI2:
            warnings.append(
                f"{name}: chi2/dof is {chi2:.3g}, so baselines of one group differ by far more than their "
                "noise; check the antenna positions and nsample, or lower --tolerance"
            )
        if (share := solution.discordant.sum() / redundant) > _MANY_LEFT_OUT:
            warnings.append(
                f"{name}: {share:.0%} of the redundant baselines disagree with their groups and are left "
                f"out, most often at antenna {_commonest(observation, solution.discordant)}, so such gains "
                "are doubtful; check the antenna positions and numbers"
            )
        free = median(np.where(solution.converged, solution.degeneracies, np.nan).ravel(), axis=0)
        if free > (10 if name == JONES else 4) + _MANY_DEGENERACIES:
            warnings.append(
                f"{name}: the gains have {free:g} degeneracies, so many antennas are not tied to the rest; "
                "lower --tolerance or leave it out, and check the flags"
            )
        if rough > _ROUGH_SHARE:
            cause = (
                "on a weakly polarised sky try --stokes 1" if name == JONES else "the sky may be too faint"
            )
            warnings.append(
                f"{name}: the gains are rough in frequency, with {rough:.0%} of their phases more than "
                f"{_ROUGH_RADIANS} rad from their neighbours'; {cause}, or else check the antenna positions"
            )
    return Verdict(warnings, junk, bool(junk) or _too_few_fits(result))


def flag_junk(result: RadioCalibration, verdict: Verdict) -> RadioCalibration:
    """Flag all gains of the solutions that are no calibration. Their values and their χ² stay."""
    solutions = {
        name: replace(solution, flags=solution.flags | (name in verdict.junk))
        for name, solution in result.solutions.items()
    }
    return replace(result, solutions=solutions)
