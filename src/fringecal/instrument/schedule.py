"""What is measured when."""

from dataclasses import dataclass

from fringecal.arrays import Mask, Real
from fringecal.instrument.modulation import Scheme


@dataclass(frozen=True)
class Schedule:
    """pointing_direction: (pointing, 2). measured: (baseline, pointing), over all pairs i < j. t_b: in s."""

    scheme: Scheme
    pointing_direction: Real
    measured: Mask
    t_b: float
