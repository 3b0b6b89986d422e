import numpy as np
import pytest

from fringecal import InputError
from fringecal.redundant import group_baselines


def lattice(side):
    return np.argwhere(np.ones((side, side)))


@pytest.mark.parametrize("seed", range(8))
def test_groups_are_those_of_the_lattice_whatever_the_jitter_order_and_direction(seed):
    rng = np.random.default_rng(seed)
    cells = rng.permutation(lattice(6))[:25]
    # Spacings of 10 and 10.5 tolerances put baselines on the edges of any cells that one might round to.
    basis = [np.diag([10, 10.5]), [[14.6, 0], [7.3, 12.64]]][seed % 2]
    positions = cells @ basis + rng.uniform(-0.15, 0.15, (25, 2)) + 1e4
    pairs = rng.permuted(rng.permutation(np.column_stack(np.triu_indices(25, 1))), axis=1)
    groups = group_baselines(positions, pairs, tolerance=1)
    steps = (cells[pairs[:, 1]] - cells[pairs[:, 0]]) * np.where(groups.reverse, -1, 1)[:, None]
    same = (steps[:, None] == steps).all(axis=2)
    assert np.array_equal(groups.group[:, None] == groups.group, same)
    assert not (steps[:, None] == -steps).all(axis=2).any()
    assert np.allclose(groups.vectors[groups.group, :2], steps @ basis, atol=0.3)


@pytest.mark.parametrize("side", [2, 5, 20])
def test_a_square_array_has_its_known_number_of_groups(side):
    assert len(group_baselines(0.014 * lattice(side)).vectors) == 2 * side * (side - 1)


def test_a_slow_drift_does_not_chain_into_one_group():
    positions = np.cumsum(10 + 0.3 * np.arange(20))[:, None]
    groups = group_baselines(positions, np.column_stack([np.arange(19), np.arange(1, 20)]), tolerance=0.5)
    assert abs(np.diff(positions[:, 0]) - groups.vectors[groups.group, 0]).max() <= 0.5


def test_height_counts():
    assert len(group_baselines([[0, 0, 0], [10, 0, 0], [20, 0, 3]]).vectors) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3],), "shape"),
        (([[0, 0], [np.nan, 1]],), "antenna 1 has no finite position"),
        (([[0, 0], [0, 0], [1, 1]],), "antennas 0 and 1 have the same position"),
        ((np.zeros((3000, 2)),), "2 to 2048"),
        ((lattice(2), [[0, 0]]), "autocorrelation"),
        ((lattice(2), [[0, 1], [1, 0]]), "twice"),
        ((lattice(2), [[0, 4]]), "0 to 3"),
        ((lattice(2), [[0.0, 1.0]]), "whole numbers"),
        ((lattice(2), None, 0.5), "below 0.5 m"),
        ((lattice(2), None, np.nan), "above 0"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        group_baselines(*arguments)
