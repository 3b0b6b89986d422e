"""Early stopping, for a fit whose χ² stays too high.

The *excess* is χ² less its degrees of freedom. An attempt, which is a trial step or a round of reweighting,
makes *progress* if it leaves χ² good enough, or the excess a tenth lower than after the last progress. Work
stagnates after `patience` attempts in a row without any. So a fit that cannot reach the noise ends soon after
it nears its own floor, and after at most about patience × 10 ln(first excess / last excess) attempts.
"""

import math
from collections.abc import Callable

PROGRESS = 0.1  # of the excess; at this for every ten steps, a hundred would still leave a third of it
_LEAST_TRIALS = 10  # that a descent may take without progress
_REMEDY_SHARE = 5  # once a fit has stagnated, a remedy gets a fifth of the trials to show that it helps


class Stagnation:
    """is_good: whether a χ², for its degrees of freedom, needs no more progress."""

    def __init__(self, patience: float, is_good: Callable[[float, float], bool]) -> None:
        self._patience, self._is_good = patience, is_good
        self._excess = math.inf  # after the last progress
        self._attempts = 0  # since then

    def record(self, chi2: float, dof: int) -> None:
        """The χ² that is held after one more attempt."""
        if self._is_good(chi2, dof):
            self._excess, self._attempts = math.inf, 0
        elif chi2 - dof < (1 - PROGRESS) * self._excess:
            self._excess, self._attempts = chi2 - dof, 0
        else:
            self._attempts += 1

    @property
    def is_reached(self) -> bool:
        return self._attempts >= self._patience


def trial_patience(max_iterations: int, has_stagnated: bool) -> int:
    """The trial steps without progress that a descent may take. They grow with the steps that it may take."""
    patience = max(_LEAST_TRIALS, max_iterations // 10)
    return patience // _REMEDY_SHARE if has_stagnated else patience
