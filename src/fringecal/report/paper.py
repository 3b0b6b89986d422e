"""Tables 2 and 3 of Bigot-Sazy et al. (arXiv:1209.4905), as printed. They are shown and never used."""

import math

from fringecal.study.design.grid import SIZE_VARIABLES

# By t_b in s: the exponents of n_h, n_q, n_p and the baseline fraction.
_EXPONENTS = {
    "alpha": {1: (0.74, 0.99, 0.75, 0.84), 100: (0.97, 1.55, 1.22, 1.06)},
    "pointing": {1: (0.46, 0.37, 0.24, 0.73), 100: (0.75, 0.70, 1.02, 1.09)},
    "horn_position": {1: (0.58, 0.66, 0.97, 0.82), 100: (0.76, 1.04, 1.28, 1.18)},
    "g": {1: (0.91, 1.06, 0.83, 0.48), 100: (1.04, 1.52, 0.45, 0.75)},
    "e": {1: (0.77, 1.18, 0.36, 0.65), 100: (1.01, 1.16, 0.63, 0.99)},
    "h": {1: (0.55, 0.67, 0.12, 0.59), 100: (0.78, 0.85, 0.25, 0.78)},
    "xi": {1: (0.64, 0.58, 0.11, 0.38), 100: (1.11, 0.84, 0.46, 0.80)},
}
# By t_b in s: the residual for 400 horns, 2 × 1024 detectors and 1000 pointings.
_RESIDUALS = {
    "alpha": {1: 8.48e-5, 100: 1.87e-6},
    "pointing": {1: 1.41e-3, 100: 3.26e-5},
    "horn_position": {1: 5.86e-5, 100: 2.27e-8},
    "g": {1: 1.36e-6, 100: 1.22e-8},
    "e": {1: 1.09e-6, 100: 1.20e-8},
    "h": {1: 1.18e-4, 100: 7.27e-6},
    "xi": {1: 1.24e-4, 100: 5.81e-6},
}


def paper_exponent(parameter: str, variable: str, t_b: float) -> float:
    """NaN where the paper gives none."""
    if t_b not in _EXPONENTS[parameter]:
        return math.nan
    return _EXPONENTS[parameter][int(t_b)][SIZE_VARIABLES.index(variable)]


def paper_residual(parameter: str, t_b: float) -> float:
    """NaN where the paper gives none."""
    return _RESIDUALS[parameter][int(t_b)] if t_b in _RESIDUALS[parameter] else math.nan
