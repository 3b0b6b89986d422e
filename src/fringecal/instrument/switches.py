"""One baseline's fringe from powers taken with nearly all horns open (Appendix A)."""

from typing import NamedTuple

import numpy as np

from fringecal.arrays import Index, Mask, Real

STATES = ("all_open", "i_closed", "j_closed", "both_closed")
CYCLE = (0, 1, 3, 0, 2, 0)  # QUBIC's six steps, as indices of STATES


class SwitchPowers(NamedTuple):
    """S_all, C_−i, C_−j and S_−ij, each (plane, pointing, channel, detector)."""

    all_open: Real
    i_closed: Real
    j_closed: Real
    both_closed: Real

    def fringe(self) -> Real:
        """2 Re(p_i p_j*) = S_all − C_−i − C_−j + S_−ij. This replaces Eq. 38, which does not hold."""
        return self.all_open - self.i_closed - self.j_closed + self.both_closed


def open_horns(n_h: int, i: Index, j: Index, state: Index) -> Mask:
    """For readings of the baselines (i, j), each in one of `STATES`: (reading, horn)."""
    horn_open, reading = np.ones((len(state), n_h), bool), np.arange(len(state))
    horn_open[reading, i], horn_open[reading, j] = state % 2 == 0, state < 2
    return horn_open


def combine_readings(
    shape: tuple[int, ...], datum: Index, state: Index, power: Real, sigma: Real | None
) -> tuple[Real, Real | None]:
    """Fringes and their noise from independent readings, each with the flat index of its fringe.

    The readings of one state are averaged, which gives `CYCLE` the weights ⅓, −1, 1, ⅓, −1, ⅓. A fringe that
    lacks a state is NaN.
    """
    present, compact = np.unique(datum, return_inverse=True)
    cell = state * len(present) + compact

    def total(values: Real) -> Real:
        return np.bincount(cell, values, minlength=4 * len(present)).astype(float).reshape(4, -1)

    def spread(values: Real) -> Real:
        full = np.full(shape, np.nan)
        full.flat[present] = values
        return full

    count = total(np.ones_like(power))
    count = np.where(count > 0, count, np.nan)
    fringe = spread(SwitchPowers(*total(power) / count).fringe())
    return fringe, None if sigma is None else spread(np.sqrt((total(sigma**2) / count**2).sum(axis=0)))
