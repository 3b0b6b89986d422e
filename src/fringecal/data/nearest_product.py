"""A first pass over stored data: what was measured, and the product of weights nearest to the true ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Index, Mask, Real, add_by_horn, ratio
from fringecal.errors import InputError
from fringecal.instrument.observation import Rows
from fringecal.kernels.blocks import Block, sum_over
from fringecal.kernels.weights import Weights, on_pairs

_MOST_ROUNDS = 60  # of proportional fitting; one is exact where no α is missing
_ALIKE = 1e-9


@dataclass(frozen=True)
class Survey:
    """mean_square: (plane, detector), the weighted mean square of the data."""

    weights: Weights
    mean_square: Real


def survey(
    blocks: Callable[[], Iterator[Block]],
    i: Index,
    j: Index,
    shape: tuple[int, ...],
    sigma: Rows | None,
    n_h: int,
    planes: slice,
) -> Survey:
    """The product has the true weights' sums for each baseline and pointing, channel, and detector.

    sigma: None if the weights are no product, whatever it is.
    """
    _, _, n_p, n_c, n_q = shape
    by_visit, by_channel, by_alpha = np.zeros((len(i), n_p)), np.zeros(n_c), np.zeros((2, n_h, n_q))
    power, count, row = np.zeros((2, n_q)), 0, 0
    for block in blocks():
        weight = np.broadcast_to(block.weight, block.fringe.shape)
        count += int(np.count_nonzero(block.weight)) * (weight.size // block.weight.size)
        summed = sum_over(block.weight, weight.shape, (0, 4))
        by_visit[row : row + len(summed)] = summed.sum(axis=2)
        by_channel += summed.sum(axis=(0, 1))
        add_by_horn(by_alpha[planes], block.i, block.j, sum_over(block.weight, weight.shape, (2, 3)))
        with np.errstate(over="ignore", invalid="ignore"):
            power[planes] += np.einsum("ebpcq,ebpcq->eq", weight * block.fringe, block.fringe)
        row += len(summed)
    if not count:
        raise InputError("fringe holds no measured value that has a usable sigma")
    if not (power < 1e100 * count).all():
        raise InputError(
            "fringe holds values of more than 1e50 times sigma; write NaN for what was not measured"
        )

    seen, by_detector = by_alpha > 0, by_alpha.sum(axis=1) / 2
    schedule, detector = _fit_margins(by_visit, by_detector, seen, i, j)
    channel = by_channel / by_channel.sum() * schedule.max() * detector.max()
    schedule, detector = schedule / schedule.max(), detector / detector.max()
    supported = (
        _between(seen, np.ones((2, n_q)))[i, j] @ (schedule > 0).sum(axis=1) * np.count_nonzero(channel)
    )
    is_product = count == round(supported) and _is_product(sigma)
    weights = Weights(
        on_pairs(n_h, i, j, schedule > 0 if _only_selects(schedule) else schedule),
        channel,
        None if seen.all() and _only_selects(detector) else seen * detector[:, None],
        blocks,
        is_product,
        count,
        planes,
    )
    return Survey(weights, ratio(power, by_detector))


def _between(seen: Mask, detector: Real) -> Real:
    """Σ of detector[η, q] over the detectors that see both horns of a pair: (horn, horn)."""
    return ((seen * detector[:, None]) @ seen.mT.astype(float)).sum(axis=0)


def _fit_margins(by_visit: Real, by_detector: Real, seen: Mask, i: Index, j: Index) -> tuple[Real, Real]:
    detector, pairs = by_detector, np.zeros((seen.shape[1],) * 2)
    for _ in range(1 if seen.all() else _MOST_ROUNDS):
        schedule = ratio(by_visit, _between(seen, detector)[i, j, None])
        pairs[i, j] = schedule.sum(axis=1)
        detector, previous = ratio(by_detector, (seen * (pairs @ seen)).sum(axis=1)), detector
        if np.allclose(detector, previous, rtol=_ALIKE / 1000, atol=0):
            break
    return schedule, detector


def _only_selects(weights: Real) -> bool:
    return bool(((weights == 0) | (weights > 1 - _ALIKE)).all())


def _is_product(sigma: Rows | None) -> bool:
    """Whether σ is a product over visits, channels and detectors. One as large as the data is not tested."""
    if not isinstance(sigma, np.ndarray):
        return False
    weight = ratio(np.ones(1), np.nan_to_num(np.square(sigma, dtype=float), posinf=0))
    visit, channel, detector = (
        weight.sum(axis=a, keepdims=True) for a in ((1, 3, 4), (0, 1, 2, 4), (0, 2, 3))
    )
    return np.allclose(weight, visit / weight.sum() * (channel / weight.sum()) * detector, rtol=1e-6, atol=0)
