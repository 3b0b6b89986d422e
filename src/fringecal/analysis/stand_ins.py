"""A few detectors that stand in for all, where the beams of all would take too long.

A map averages its detectors. So neighbours are grouped, and one of each group takes on the weight of all its
members and the mean of their errors. That keeps what the errors share, and averages down what they do not.
"""

import numpy as np

from fringecal.arrays import Array, Complex, Index, Real, phasor, ratio
from fringecal.instrument.optics import Instrument, ideal_alpha


def stand_in_count(n_q: int) -> int:
    """The fewer there are to choose from, the more it takes to match their moments."""
    return n_q if n_q <= 16 else 12 if n_q < 200 else 4


def representatives(instrument: Instrument, count: int) -> Index:
    """Detectors whose brightness and place have the same low moments as those of the whole focal plane.

    Mirror images tie, and the first is taken. Were rounding to decide, each machine could get its own.
    """
    position = instrument.detector_position
    if count >= len(position):
        return np.arange(len(position))
    power = abs(ideal_alpha(instrument, instrument.horn_position[:1])).reshape(-1, len(position))[0] ** 2
    power = np.maximum(power / power.max(), 1e-6)
    x, y = ((position - position.mean(axis=0)) / position.std(axis=0).max()).T
    brightness = [3 * values / values.mean() for values in (power, power**2, 1 / power)]
    moments = np.array(
        [*brightness, *(4 * power / power.mean() * v for v in (x, y)), x * x / 2, x * y / 2, y * y / 2]
    ).T
    moments -= moments.mean(axis=0)
    by_power = np.argsort(power.round(9), kind="stable")
    chosen = by_power[((np.arange(count) + 0.5) * len(position) / count).astype(int)]
    for place in list(range(count)) * 5:
        others = np.delete(chosen, place)
        misses = ((moments + moments[others].sum(axis=0)) ** 2).sum(axis=1)
        misses[others] = np.inf
        chosen[place] = np.argmax(misses <= misses.min() + 1e-9)
    return np.sort(chosen)


def _offsets(position: Real, weight: Real, group: Index) -> Real:
    """Of a group's members from its centre."""
    return position[group] - np.average(position[group], 0, weight[group])


def _groups(position: Real, weight: Real, count: int) -> list[Index]:
    """Of the detectors that have weight. The group that spreads most is cut in two, again and again."""
    alive = np.flatnonzero(weight)
    if count >= len(alive):
        return list(alive[:, None])

    def spread(group: Index) -> Real:
        return weight[group] @ _offsets(position, weight, group) ** 2 if len(group) > 1 else np.full(2, -1.0)

    groups: list[Index] = [alive]
    spreads = [spread(alive)]
    while len(groups) < count:
        number, axis = divmod(int(np.argmax(spreads)), 2)
        group, _ = groups.pop(number), spreads.pop(number)
        group = group[np.argsort(position[group, axis], kind="stable")]
        along = position[group, axis]
        cut = np.searchsorted(along, np.average(along, 0, weight[group])).clip(1, len(group) - 1)
        groups += [group[:cut], group[cut:]]
        spreads += map(spread, groups[-2:])
    return groups


class StandIns:
    """At most `count` of them, for a model with this α, which is zero where there are no data.

    chosen: their indices. alpha: the model's for them, scaled up to the weight of their groups.
    """

    def __init__(self, position: Real, alpha: Complex, count: int) -> None:
        weight = (abs(alpha) ** 2).sum(axis=1, keepdims=True) ** 2
        overall, horns = weight.sum(axis=(0, 1)), np.count_nonzero(alpha, axis=(0, 1))
        groups = _groups(position, overall, count)

        def central(group: Index) -> int:
            """Among the members with the most data."""
            distance = (_offsets(position, overall, group) ** 2).sum(axis=1)
            return group[np.lexsort((distance, -horns[group]))[0]]

        self.chosen = np.array([central(group) if len(group) > 1 else group[0] for group in groups])
        sizes = np.array([len(group) for group in groups])
        self._whole, self._members = alpha, np.concatenate(groups)
        self._starts, self._group = sizes.cumsum() - sizes, np.repeat(np.arange(len(groups)), sizes)
        own = weight[..., self._members]
        self.alpha = alpha[..., self.chosen] * ratio(self._sum(own), weight[..., self.chosen]) ** 0.25
        own = own * (alpha != 0).take(self._members, axis=-1)
        self._share = own * ratio(np.ones(1), self._sum(own)).take(self._group, axis=-1)

    def _sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=-1)

    def pooled(self, other: Complex) -> Complex:
        """Their α for another instrument, from that of all its detectors."""
        if other is self._whole:
            return self.alpha
        relative = ratio(other, self._whole)
        members, chosen = (relative.take(some, axis=-1) for some in (self._members, self.chosen[self._group]))
        # A detector's own phase changes no power, and must not weaken the mean.
        turn = np.einsum("eiq,eiq->eq", members, np.conjugate(chosen, out=chosen))[:, None]
        members *= self._share
        members *= phasor(-np.angle(turn))
        return self.alpha * self._sum(members)

    def spread(self, gradient: Complex) -> Complex:
        """A gradient by their δα/α, as one by that of every detector: the adjoint of `pooled`."""
        whole = np.zeros(self._whole.shape, complex)
        whole[..., self._members] = self._share * gradient[..., self._group]
        return whole
