"""Which parts of the instrument the gauge's conventions average over."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fringecal.arrays import Mask, Real, shares
from fringecal.instrument.optics import Instrument
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.kernels.weights import Weights


@dataclass(frozen=True)
class Anchors:
    """alpha: (plane, horn, detector). port: (plane, horn). horn: (horn,). pointing: (pointing,), or (1,).

    One free number among them would spread its infinite uncertainty to all the others.
    conventions: those that a solution keeps, where they are not all of the paper's fit.
    source_distance: in m, for the convention on the horns' shift.
    """

    alpha: Mask
    port: Mask
    horn: Mask
    pointing: Mask
    conventions: tuple[str, ...] | None = None
    source_distance: float = math.inf

    @classmethod
    def of(cls, alpha: Mask, pointing: Mask | None = None) -> Self:
        port, horn = np.asarray(alpha.any(axis=2)), np.asarray(alpha.any(axis=(0, 2)))
        return cls(alpha, port, horn, np.ones(1, bool) if pointing is None else pointing)

    @classmethod
    def seen(cls, weights: Weights | ReadingWeights, n_q: int) -> Self:
        """All that some datum depends on."""
        return cls.of(weights.seen_alpha(n_q), weights.seen_pointings)

    def over(self, owner: tuple[str, ...], ndim: int) -> Mask:
        """The mask for a value of `ndim` axes, of which the first are a kind's `owner`."""
        mask = {
            (): np.ones((), bool),
            ("horn",): self.horn,
            ("plane", "horn"): self.port,
            ("horn", "plane"): self.port.T,
            ("pointing",): self.pointing,
            ("plane", "detector"): np.asarray(self.alpha.any(axis=1)),
            ("plane", "horn", "detector"): self.alpha,
        }[owner]
        return mask.reshape(mask.shape + (1,) * (ndim - mask.ndim))

    def centre(self, position: Real) -> Real:
        return (shares(self.horn[:, None], 0) * position).sum(axis=-2, keepdims=True)

    def lever(self, instrument: Instrument) -> Real:
        """The nominal positions of the anchored horns about their centre, and zero for the others."""
        return (instrument.horn_position - self.centre(instrument.horn_position)) * self.horn[:, None]
