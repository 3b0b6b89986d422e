"""What chance can do to a χ²."""

import math

SIGMA_ALLOWANCE = 1.1  # χ²/dof; nobody knows a real σ to better than 5%


def chi2_is_acceptable(chi2: float, dof: float) -> bool:
    """Noise alone exceeds this bound once in 10⁹ fits or less (Laurent and Massart's tail, x = 21)."""
    return chi2 < max(dof, 0) + 2 * math.sqrt(21 * max(dof, 0)) + 42


def chi2_is_tolerable(chi2: float, dof: float) -> bool:
    """The same bound, if the stated σ may be 5% too small."""
    return chi2_is_acceptable(chi2 / SIGMA_ALLOWANCE, dof)
