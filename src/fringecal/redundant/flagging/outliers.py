"""Antennas and samples that break the redundancy, though they are not silent."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Index, Mask, Real
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.fit.samples import Batch, Problem
from fringecal.redundant.flagging.screening import median
from fringecal.redundant.linear.phases import unit

_TRIAL_SAMPLES = 24
_LEAST_DOF = 100  # summed over samples; with fewer, chance alone makes outliers
_AT_NOISE = 1.2  # if no antenna's χ² per dof is higher, there is nothing to look for
# An antenna's χ² per dof in a fit of the phase factors alone, where random phases give 1 or more, and its
# ratio to the median antenna's.
_RANDOM, _RANDOM_CONTRAST = 0.7, 2.5
_SMALL_ARRAY = 32
# An antenna's χ² over the median antenna's. Past the first it is tried without, and past the second dropped.
_SUSPECT, _GUILTY = 1.3, 4.0
_RELIEF = 3.0  # the factor by which χ²/dof must fall without a suspect
_LEAST_CHI2 = 2.0  # per dof: below it, χ² convicts no antenna
LEAST_DOF_LEFT = 5  # in each sample; a fit with fewer can absorb the faults of a sound array
# A sample's χ²/dof over the median sample's, against the noise and against its own typical |V|².
_WILD_CHI2, WILD_PART = 5.0, 3.0
_SPARE_DOF = 2  # allowed for the long tail of a χ² with few
_LEAST_SAMPLES = 5


def without(array: Groups, usable: Mask, antennas: Mask) -> Mask:
    """`usable` (sample, baseline) less the baselines of `antennas`, (antenna,) or (sample, antenna)."""
    return usable & ~(antennas[..., array.antenna_i] | antennas[..., array.antenna_j])


def _spread_over(rows: Index) -> Index:
    return rows[np.unique(np.arange(_TRIAL_SAMPLES) * len(rows) // _TRIAL_SAMPLES)[: len(rows)]]


def rows_to_judge(batch: Batch) -> Index:
    """A few samples from all over the observation. None if they are too few, or fit to within the noise."""
    rows = _spread_over(np.flatnonzero(np.isfinite(batch.chi2)))
    if batch.dof[rows].sum() < _LEAST_DOF or not (median(batch.antenna_chi2[rows], 0) > _AT_NOISE).any():
        return rows[:0]
    return rows


def _trial(problem: Problem, usable: Mask, dropped: Mask) -> tuple[Real, float, float]:
    """Without some antennas: the medians over samples of each antenna's χ², of χ²/dof and of dof."""
    batch = Batch(problem, without(problem.array, usable, dropped)).fit()
    level = median(batch.chi2 / batch.dof, axis=0)
    return median(batch.antenna_chi2, axis=0), float(level), float(np.median(batch.dof))


def _with_random_phases(phases: Problem, usable: Mask) -> Mask:
    """In a small array the partners look random too. So suspects are put aside, and then let in singly."""
    each = np.eye(len(phases.array.positions), dtype=bool)
    suspects, found = np.zeros((2, len(each)), bool)

    def judge(dropped: Mask, contrast: float) -> Real:
        """The scores of those that look random, and zero for the rest."""
        scores = _trial(phases, usable, dropped)[0]
        return np.where((scores > _RANDOM) & (scores > contrast * median(scores, axis=0)), scores, 0)

    if len(each) > _SMALL_ARRAY:
        return judge(suspects, _RANDOM_CONTRAST) > 0
    while (scores := judge(suspects, _SUSPECT)).any():
        suspects[scores.argmax()] = True
    for antenna in np.flatnonzero(suspects):
        found[antenna] = judge(suspects & ~each[antenna], _RANDOM_CONTRAST)[antenna] > 0
        suspects[antenna] = found[antenna]
    return found


def _incoherent(problem: Problem, usable: Mask) -> Mask:
    """Antennas whose phases are random, as with a broken amplifier or crossed feeds.

    A loud one draws the whole fit to itself, and then has the lowest χ² of all. So amplitudes are left out.
    """
    found = np.zeros(len(problem.array.positions), bool)
    for hand in problem.hands:
        factors = unit(problem.data[..., [hand]].astype(complex))
        phases = Problem(problem.array, factors, np.ones(factors.shape), problem.frequencies)
        found |= _with_random_phases(phases, without(problem.array, usable, found))
    return found


def outlying_antennas(problem: Problem, usable: Mask, first: Batch) -> Mask:
    """(antenna,): those to leave out of all samples, found on a few. χ² convicts a quarter at most.

    A bad antenna raises its partners' χ² too, most of all in a small array, so a high χ² alone does not
    always convict it. The fit without it does.
    """
    if not len(rows := rows_to_judge(first)):
        return np.zeros(len(problem.array.positions), bool)
    few, usable = replace(problem, data=problem.data[rows], variance=problem.variance[rows]), usable[rows]
    dropped = _incoherent(few, usable)
    scores, level = median(first.antenna_chi2[rows], axis=0), float(median((first.chi2 / first.dof)[rows], 0))
    if dropped.any():
        scores, level, _ = _trial(few, usable, dropped)
    for _ in range(np.isfinite(scores).sum() // 4):
        worst = np.nanargmax(scores)
        contrast = scores[worst] / median(scores, axis=0)
        if scores[worst] < _LEAST_CHI2 or contrast < _SUSPECT:
            break
        scores, lower, dof = _trial(few, usable, dropped | (np.arange(len(dropped)) == worst))
        if dof < LEAST_DOF_LEFT or not lower < (level if contrast > _GUILTY else level / _RELIEF):
            break
        dropped[worst], level = True, lower
    return dropped


def outlying_samples(problem: Problem, usable: Mask, batch: Batch) -> Mask:
    """(sample,): those that fit far worse than the rest, against both their noise and their own power.

    A bright source raises only the first, and a faint sky only the second. Neither harms the gains.
    """
    if batch.good.sum() < _LEAST_SAMPLES:
        return np.zeros_like(batch.good)
    scatter, good = batch.chi2 / batch.dof, np.flatnonzero(batch.good)
    usual = max(1.0, float(np.median(scatter[good])))
    wild = batch.good & (batch.chi2 > _WILD_CHI2 * usual * (batch.dof + _SPARE_DOF))

    def part(row: int) -> float:
        power = (abs(problem.data[row]) ** 2 / problem.variance[row])[usable[row]][:, problem.hands]
        return scatter[row] / np.median(power)

    if wild.any():
        limit = WILD_PART * np.median([part(row) for row in _spread_over(good).tolist()])
        wild[wild] = [part(row) > limit for row in np.flatnonzero(wild).tolist()]
    return wild
