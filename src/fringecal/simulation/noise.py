"""The noise on a fringe."""

import math

import numpy as np

from fringecal.arrays import Real
from fringecal.config import ObservingConfig
from fringecal.instrument.modulation import Modulation


def channel_sigma(observing: ObservingConfig, modulation: Modulation, n_h: int, t_b: float) -> Real:
    """Standard deviation of each channel, as a share of the source's power: (channel,).

    On the constant term it is NET √N / (T √(2 t_b)), where N adds up the open horns of each switch state,
    weighted by the square of its coefficient: 6 n_h − 10 for Eq. 38 and 39, and 4 n_h − 4 for the corrected
    identity. The time is shared equally between the plate angles and any source angles, which gives a
    harmonic √2 times as much.
    """
    horns = 6 * n_h - 10 if observing.noise_formula == "paper" else 4 * n_h - 4
    constant = 1e-6 * observing.net_uk_sqrt_s / observing.source_temperature_k * math.sqrt(horns / (2 * t_b))
    return constant * np.sqrt(
        max(1, len(observing.source_angles_deg)) * len(modulation.angle) * (modulation.weight**2).sum(axis=1)
    )
