"""Antennas that see the sky but break the redundancy, such as one that does not stand where it is said to."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Mask
from fringecal.redundant.batch import Batch, Problem
from fringecal.redundant.groups import Groups
from fringecal.redundant.screening import median

_TRIAL_SAMPLES = 24
# An antenna's χ² over the median antenna's. Past the first it is tried without, and past the second dropped.
_SUSPECT, _GUILTY = 1.3, 4.0
_RELIEF = 2.0  # the factor by which χ²/dof must fall without a suspect
_LEAST_CHI2 = 2.0  # per dof: an antenna that fits to within the noise is never dropped
_LEAST_DOF = 100  # summed over samples; with fewer, chance alone makes outliers
_LEAST_KEPT = 6


def without(array: Groups, usable: Mask, antennas: Mask) -> Mask:
    """`usable` (sample, baseline) less the baselines of `antennas`, (antenna,) or (sample, antenna)."""
    return usable & ~(antennas[..., array.antenna_i] | antennas[..., array.antenna_j])


def _level(batch: Batch) -> float:
    return float(median(batch.chi2 / batch.dof, axis=0))


def find_outliers(problem: Problem, usable: Mask, first: Batch) -> Mask:
    """(antenna,): those to leave out of all samples, found one by one on a few samples. At most a quarter.

    A bad antenna raises its partners' χ² too, most of all in a small array, so a high χ² alone does not
    always convict it. The fit without it does.
    """
    dropped = np.zeros(len(problem.array.positions), bool)
    rows = np.flatnonzero(np.isfinite(first.chi2))
    rows = rows[np.unique(np.arange(_TRIAL_SAMPLES) * len(rows) // _TRIAL_SAMPLES)[: len(rows)]]
    if first.dof[rows].sum() < _LEAST_DOF:
        return dropped
    few = replace(problem, data=problem.data[rows], variance=problem.variance[rows])
    scores, level = median(first.antenna_chi2[rows], axis=0), float(median((first.chi2 / first.dof)[rows], 0))
    for _ in range(min(np.isfinite(scores).sum() // 4, np.isfinite(scores).sum() - _LEAST_KEPT)):
        worst = np.nanargmax(scores)
        contrast = scores[worst] / median(scores, axis=0)
        if scores[worst] < _LEAST_CHI2 or contrast < _SUSPECT:
            break
        trial = Batch(few, without(problem.array, usable[rows], dropped | (np.arange(len(dropped)) == worst)))
        trial.fit()
        if not _level(trial) < (level if contrast > _GUILTY else level / _RELIEF):
            break
        dropped[worst], scores, level = True, median(trial.antenna_chi2, axis=0), _level(trial)
    return dropped
