"""Telling the redundancy that an array was built to have from baselines that agree by chance."""

import numpy as np
from scipy.spatial import KDTree

from fringecal.arrays import Index, Mask

_WAVELENGTHS = 1 / 20  # an offset of this many turns the phase of a source on the horizon by 0.3 rad
_PROBES = 4000
_SETTLED = 1.1  # the most that doubling a sufficient tolerance multiplies the number of matches by
_SLOWING = 1.5  # chance multiplies it by at least 2
_LEAST_SIZE, _LEAST_BASELINES = 3, 3
_MANY = 0.2
_SURROUNDINGS = 3  # in tolerances


def choose_tolerance(tree: KDTree, wavelength: float, widest: float) -> float:
    """The least tolerance, from λ/20 up to `widest`, that holds the errors with which the array was built.

    Matches by design stop growing once it does, and matches by chance never stop. If none does, the
    one at which the growth clearly slows is taken.
    tree: the baselines in both directions.
    """
    least = min(float(f"{_WAVELENGTHS * wavelength:.2g}"), widest)
    trials = np.minimum(least * 2.0 ** np.arange(np.ceil(np.log2(widest / least)) + 1), widest)
    probes = tree.data[np.random.default_rng(0).permutation(tree.n // 2)[:_PROBES]]
    radii, place = np.unique([trials, 2 * trials], return_inverse=True)
    counts = KDTree(probes).count_neighbors(tree, radii) - len(probes)
    matches, doubled = counts[place.reshape(2, -1)]
    settled = (matches > 0) & (doubled <= _SETTLED * matches)
    if not settled.any():
        growth = np.where(matches > 0, doubled / np.maximum(matches, 1), np.inf)
        return float(trials[growth.argmin()]) if growth.min() < _SLOWING else least
    # In a small array the count can also rest early, by luck.
    return float(trials[np.argmax(settled & (2 * matches >= matches[settled].max()))])


def _beyond_chance(tree: KDTree, group: Index, tolerance: float) -> Mask:
    """(baseline,): in a group that stands out from the baselines that lie around it."""
    _, first, sizes = np.unique(group, return_index=True, return_counts=True)
    large = sizes >= _LEAST_SIZE
    near = tree.query_ball_point(tree.data[first[large]], _SURROUNDINGS * tolerance, return_length=True)
    large[large] = sizes[large] >= _LEAST_SIZE + (near - sizes[large]) / 2
    return large[group]


def _by_design(tree: KDTree, group: Index, baselines: Mask, tolerance: float) -> bool:
    """Whether many of these baselines have a match, and few a near miss, as on a thinly filled lattice."""
    matches = np.bincount(group)[group[baselines]] - 1
    if not len(matches) or np.mean(matches > 0) < _MANY:
        return False
    vectors = tree.data[np.flatnonzero(baselines)]
    near = tree.query_ball_point(vectors, _SURROUNDINGS * tolerance, return_length=True) - 1
    return bool(near.sum() < 2 * matches.sum())


def regular_antennas(tree: KDTree, i: Index, j: Index, group: Index, tolerance: float) -> Mask:
    """(antenna,): those of the array's regular parts, or all if it has none that stands out.

    The core is the antennas that share several baselines in large groups. Another joins them if one of its
    baselines to them is in a group that they measure, since that gives its gain. Chance matches among the
    rest would bring gains that nothing ties to the core's, so those are left out unless their matches are
    clearly no chance.
    """
    count = max(i.max(), j.max()) + 1
    strong, regular = _beyond_chance(tree, group, tolerance), np.ones(count, bool)
    while True:
        inside = strong & regular[i] & regular[j]
        inside &= np.bincount(group, inside)[group] >= _LEAST_SIZE
        core = np.bincount(np.r_[i[inside], j[inside]], minlength=count) >= _LEAST_BASELINES
        if np.array_equal(core, regular):
            break
        regular = core
    if not regular.any():
        return ~regular
    while True:
        measured = np.bincount(group, regular[i] & regular[j])[group] > 0
        if not (links := measured & (regular[i] ^ regular[j])).any():
            return regular | _by_design(tree, group, ~(regular[i] & regular[j]), tolerance)
        regular[i[links]] = regular[j[links]] = True
