"""What chance can do to a χ²."""

import math


def fits(chi2: float, dof: float) -> bool:
    """Noise alone exceeds this bound once in 10⁹ fits or less (Laurent and Massart's tail, x = 21)."""
    return chi2 < max(dof, 0) + 2 * math.sqrt(21 * max(dof, 0)) + 42
