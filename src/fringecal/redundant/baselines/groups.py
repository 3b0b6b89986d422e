"""The sets s_β of redundant baselines (Eq. 15)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fringecal.arrays import Index, Mask, Real
from fringecal.errors import InputError
from fringecal.instrument.layouts import neighbour_distances
from fringecal.redundant.baselines.chance import choose_tolerance, regular_antennas

MAX_ANTENNAS = 2048
_USUAL_TOLERANCE_M = 1.0


@dataclass(frozen=True)
class Groups:
    """Baselines in the order given, each with its group. Groups run from the shortest to the longest."""

    positions: Real  # (antenna, 3) in m
    antenna_i: Index  # (baseline,)
    antenna_j: Index
    group: Index
    reverse: Mask  # x_j − x_i points against the group's vector, so the baseline sees V_β†
    vectors: Real  # (group, 3) in m
    tolerance: float  # m


def check_places(points: Real, numbers: Index) -> None:
    """Each antenna must have a place of its own. numbers: what a message calls them."""
    for number in numbers[~(abs(points) < 1e12).all(axis=1)]:
        raise InputError(f"antenna {number} has no finite position; correct it or leave the antenna out")
    _, place, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    if counts.max() > 1:
        first, second, *_ = numbers[place.ravel() == counts.argmax()]
        raise InputError(f"antennas {first} and {second} have the same position; correct it or leave one out")


def _checked_positions(positions: ArrayLike) -> Real:
    points = np.asarray(positions, dtype=float)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(f"positions has shape {points.shape}; give one row of 1 to 3 coordinates an antenna")
    if not 2 <= len(points) <= MAX_ANTENNAS:
        raise InputError(f"there are {len(points)} antennas; give 2 to {MAX_ANTENNAS}")
    check_places(points, np.arange(len(points)))
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _checked_pairs(pairs: ArrayLike | None, count: int) -> tuple[Index, Index]:
    listed = np.column_stack(np.triu_indices(count, 1)) if pairs is None else np.asarray(pairs)
    if listed.ndim != 2 or listed.shape[1] != 2 or listed.dtype.kind not in "iu" or not len(listed):
        raise InputError("pairs must hold two whole numbers for each baseline, in shape (baseline, 2)")
    if listed.min() < 0 or listed.max() >= count:
        raise InputError(f"pairs must be row numbers of positions, from 0 to {count - 1}")
    i, j = listed.T.astype(np.intp)
    if (i == j).any():
        raise InputError(f"pairs[{np.argmax(i == j)}] is an autocorrelation; leave those out")
    if len(np.unique(np.minimum(i, j) * count + np.maximum(i, j))) < len(i):
        raise InputError("pairs holds a baseline twice; give each once, in either direction")
    return i, j


def _checked_tolerance(tolerance: float | None, points: Real) -> float:
    """Below half the least spacing, no group holds a baseline both ways or two that start at one antenna."""
    least = float(neighbour_distances(points).min())
    if tolerance is None:
        return min(_USUAL_TOLERANCE_M, least / 4)
    if not 0 < tolerance < least / 2:
        raise InputError(
            f"the tolerance is {tolerance:g} m; choose one above 0 and below {least / 2:g} m, which is half "
            "the distance between the closest antennas"
        )
    return tolerance


def _shortest_first(vectors: Real) -> Index:
    return np.argsort((vectors**2).sum(axis=1), kind="stable")


def _numbered(leaders: Index, vectors: Real) -> Index:
    """Groups from 0, in the order of their leaders' lengths."""
    return np.unique(np.argsort(_shortest_first(vectors))[leaders], return_inverse=True)[1]


def _cluster(tree: KDTree, tolerance: float) -> tuple[Index, Mask]:
    """The vector that leads each vector's group, and whether it is reversed in that group.

    The shortest vector still free gathers its neighbours, and the group is what lies within the tolerance of
    their mean. The tree holds both directions, and there are no cells, so there is no edge to fall across.
    """
    count, both = tree.n // 2, tree.data
    vectors, reverse = both[:count], np.zeros(count, bool)
    alone = np.isinf(tree.query(vectors, k=[2], distance_upper_bound=2 * tolerance)[0][:, 0])
    group = np.where(alone, np.arange(count), -1)

    def free_near(centre: Real) -> Index:
        near = np.array(tree.query_ball_point(centre, tolerance), dtype=np.intp)
        return near[group[near % count] < 0]

    order = _shortest_first(vectors)
    for leader in order[~alone[order]].tolist():
        if group[leader] >= 0:
            continue
        members = free_near(vectors[leader])
        if len(members) > 1:
            members = np.union1d(free_near(both[members].mean(axis=0)), [leader])
        group[members % count], reverse[members % count] = leader, members >= count
    return group, reverse


def group_baselines(
    positions: ArrayLike,
    pairs: ArrayLike | None = None,
    tolerance: float | None = None,
    *,
    wavelength: float | None = None,
) -> Groups:
    """Sort baselines into groups whose vectors lie within `tolerance` of a common centre.

    positions: (antenna, 1 to 3) in m. pairs: (baseline, 2) rows of `positions`, by default all i < j.
    tolerance: in m, by default 1 m or a quarter of the least spacing, whichever is smaller.
    wavelength: the shortest observed, in m. Given this and no tolerance, a closer tolerance is chosen to suit
    the array, and antennas outside its regular parts are put in no group with others.
    """
    points = _checked_positions(positions)
    i, j = _checked_pairs(pairs, len(points))
    if wavelength is not None and not 0 < wavelength < np.inf:
        raise InputError(f"the wavelength is {wavelength:g} m; give a positive number")
    guide = wavelength if tolerance is None else None
    tolerance = _checked_tolerance(tolerance, points)
    vectors = points[j] - points[i]
    tree = KDTree(np.concatenate([vectors, -vectors]))
    if guide:
        tolerance = choose_tolerance(tree, guide, tolerance)
    leaders, reverse = _cluster(tree, tolerance)
    if guide:
        regular = regular_antennas(tree, i, j, _numbered(leaders, vectors), tolerance)
        kept = np.flatnonzero(regular[i] & regular[j])
        _, first, place = np.unique(leaders[kept], return_index=True, return_inverse=True)
        leaders = np.arange(len(i))
        leaders[kept] = kept[first][place]
    group = _numbered(leaders, vectors)
    aligned = np.where(reverse[:, None], -vectors, vectors)
    means = np.column_stack([np.bincount(group, axis) for axis in aligned.T]) / np.bincount(group)[:, None]
    # Each group points along +x, or else along +y or +z, whichever way its baselines were listed.
    backwards = means[np.arange(len(means)), np.argmax(abs(means) > tolerance, axis=1)] < 0
    means[backwards] *= -1
    return Groups(points, i, j, group, reverse ^ backwards[group], means, tolerance)
