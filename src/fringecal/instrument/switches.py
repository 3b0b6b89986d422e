"""One baseline's fringe from powers taken with nearly all horns open (Appendix A)."""

from typing import NamedTuple

import numpy as np

from fringecal.arrays import Real
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.synthesis import combined_field, detected_power


class SwitchPowers(NamedTuple):
    """S_all, C_−i, C_−j and S_−ij, each (plane, pointing, channel, detector)."""

    all_open: Real
    i_closed: Real
    j_closed: Real
    both_closed: Real

    def fringe(self) -> Real:
        """2 Re(p_i p_j*) = S_all − C_−i − C_−j + S_−ij. This replaces Eq. 38, which does not hold."""
        return self.all_open - self.i_closed - self.j_closed + self.both_closed


def switch_powers(setup: Setup, parameters: Parameters, i: int, j: int) -> SwitchPowers:
    """The noise-free powers in the four switch states of baseline (i, j)."""
    coherence = setup.modulation.coherence(parameters.hwp_jones)
    horns = np.arange(len(parameters.horn_position))

    def power(*closed: int) -> Real:
        is_open = ~np.isin(horns, closed)
        field = combined_field(setup.instrument, parameters, parameters.pointing_direction, is_open)
        return detected_power(field, coherence).transpose(0, 3, 1, 2)

    return SwitchPowers(power(), power(i), power(j), power(i, j))
