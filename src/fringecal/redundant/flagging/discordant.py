"""Baselines, and whole groups, that the data show not to be redundant."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Index, Mask, Real
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.fit.samples import Batch, Problem
from fringecal.redundant.flagging.outliers import LEAST_DOF_LEFT, WILD_PART, rows_to_judge
from fringecal.redundant.flagging.screening import median

# A baseline's median χ² over the usual one must exceed the first plus the second over the number of samples.
_WILD, _CHANCE = 5.0, 15.0
# Errors of construction do not average down over samples. Their χ² is exponential, with a long tail.
_TAIL = 20.0  # times the usual excess over the noise
_LEAK = 0.2  # a misfit below this part of the worst in its group or at its antennas may be caused by that one
_ROUNDS = 6
_MOST_DROPPED = 0.25


def _worst_nearby(array: Groups, scores: Real) -> Real:
    in_group, at_antenna = np.zeros(len(array.vectors)), np.zeros(len(array.positions))
    np.maximum.at(in_group, array.group, scores)
    for end in (array.antenna_i, array.antenna_j):
        np.maximum.at(at_antenna, end, scores)
    return np.max([in_group[array.group], at_antenna[array.antenna_i], at_antenna[array.antenna_j]], axis=0)


def _worst(problem: Problem, batch: Batch, rows: Index) -> Mask:
    """Those that fit far worse than the rest, against both their noise and their own power."""
    array, misfits = problem.array, batch.misfits(rows)
    judged = np.flatnonzero(np.isfinite(misfits).any(axis=0))
    scores, misfits, at = (
        np.zeros(len(array.group)),
        misfits[:, judged],
        np.ix_(rows, judged, np.array(problem.hands)),
    )
    if len(judged):
        level = median(misfits, axis=0)
        part = level / median((abs(problem.data[at]) ** 2 / problem.variance[at]).mean(axis=2), axis=0)
        usual = max(1.0, float(np.median(level)))
        limit = usual * (_WILD + _CHANCE / np.isfinite(misfits).sum(axis=0)) + _TAIL * (usual - 1)
        scores[judged] = np.where((level > limit) & (part > WILD_PART * np.median(part)), level, 0)
    return scores > _LEAK * _worst_nearby(array, scores)


def discordant_baselines(problem: Problem, usable: Mask, first: Batch) -> Mask:
    """(baseline,): those to leave out of all samples, found on a few. A group that loses most goes whole."""
    group, rows = problem.array.group, rows_to_judge(first)
    dropped = np.zeros(len(group), bool)
    if not len(rows):
        return dropped
    few, usable = replace(problem, data=problem.data[rows], variance=problem.variance[rows]), usable[rows]
    sizes, found = np.bincount(group, usable.any(axis=0)), _worst(problem, first, rows)
    for _ in range(_ROUNDS):
        if not found.any():
            break
        more = dropped | found
        more |= (2 * np.bincount(group, more) > sizes)[group]
        if more.sum() > _MOST_DROPPED * sizes[sizes > 1].sum():
            break
        batch = Batch(few, usable & ~more).fit()
        if (
            np.median(batch.dof) < LEAST_DOF_LEFT
            or np.median(batch.degeneracies - first.degeneracies[rows]) > 0
        ):
            break
        dropped, found = more, _worst(few, batch, np.arange(len(rows)))
    return dropped
