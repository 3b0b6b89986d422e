"""How the sky's polarisation is taken from the power at the plate's steps.

The sky is observed at the angles at which the calibration was, for equal times, and the terms of Eq. 35 are
fitted to the steps by least squares. An imperfect plate also modulates I at 2θ. Steps spread evenly over half
a turn stand for a spinning plate, and keep that out of the 4θ terms. Other steps do so only if 2θ is fitted.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.instrument.modulation import Modulation, scheme_modulation
from fringecal.instrument.synthesis import product_weights

# The harmonics of θ that each way of demodulating fits, beside the constant.
WAYS = {"eq35": (4,), "with_2theta": (4, 2)}
NOISIEST = 100  # times a spinning plate's noise; steps that cost more do not tell the terms apart
_ROUNDING = 1e-14


def _harmonics(angle: Real, orders: tuple[int, ...]) -> Real:
    """(step, 2 × order)."""
    return np.column_stack([wave(order * angle) for order in orders for wave in (np.cos, np.sin)])


@dataclass(frozen=True)
class Demodulation:
    """angle: (step,), nominal, in rad. weight: (3, step), which gives the constant, cos 4θ and sin 4θ.

    is_own: whether the steps are the observation's.
    """

    angle: Real
    weight: Real
    is_own: bool

    @property
    def noise(self) -> Real:
        """Of I, Q and U, over that with a spinning plate in the same time."""
        return np.sqrt(len(self.angle) * (self.weight**2).sum(axis=1) / [1, 2, 2])

    @cached_property
    def is_aliased(self) -> bool:
        """Whether a modulation at 2θ gets into the 4θ terms."""
        return bool(abs(self.weight[1:] @ _harmonics(self.angle, (2,))).max() > 1e-6)

    def channels(self, modulation: Modulation) -> Modulation:
        """Each term from a unit source of I, of Q and of U, with the steps where `modulation` has them."""
        is_moved = self.is_own and not np.array_equal(modulation.angle, self.angle)
        return replace(self._channels, angle=modulation.angle) if is_moved else self._channels

    @cached_property
    def _channels(self) -> Modulation:
        return Modulation(self.angle, np.repeat(self.weight, 3, axis=0), np.tile(np.eye(3, 4), (3, 1)))

    def mix(self, modulation: Modulation, hwp: Complex) -> Real:
        """What turns `field_products` into the response of each term: (term, stokes, 4)."""
        mix = product_weights(self.channels(modulation).coherence(hwp)).reshape(3, 3, 4)
        return np.where(abs(mix) > _ROUNDING, mix, 0)


@lru_cache(maxsize=8)
def _possible(steps: tuple[float, ...], is_own: bool) -> dict[str, Demodulation]:
    ways, angle = {}, np.array(steps)
    for name, orders in WAYS.items():
        design = np.column_stack([np.ones_like(angle), _harmonics(angle, orders)])
        way = Demodulation(angle, np.linalg.pinv(design)[:3], is_own)
        if np.linalg.matrix_rank(design) == design.shape[1] and way.noise.max() <= NOISIEST:
            ways[name] = way
    return ways


def demodulations(given: Modulation) -> dict[str, Demodulation]:
    """Those of `WAYS` that the steps allow, which always include `eq35`.

    Steps that cannot tell I, Q and U apart cannot be those for the sky, and give way to a spinning plate.
    """
    own, spinning = (tuple(one.angle.tolist()) for one in (given, scheme_modulation("paper")))
    return dict(_possible(own, True) or _possible(spinning, False))
