"""A set of measured fringes."""

from dataclasses import dataclass

from fringecal.arrays import Index, Real
from fringecal.instrument.measurement import Setup


@dataclass(frozen=True)
class Observation:
    """Fringes, with all that was known when they were taken.

    horn_i, horn_j: (baseline,), each pair of horns at most once, in either direction.
    fringe: (baseline, plane, pointing, channel, detector); NaN where a baseline was skipped at a pointing.
    sigma: (channel,), the noise of one datum.
    """

    setup: Setup
    horn_i: Index
    horn_j: Index
    fringe: Real
    sigma: Real
