"""Fits that converge although the data do not determine the gains."""

import numpy as np

from fringecal.arrays import Mask, Real
from fringecal.redundant.fit.descent import Equations, Fit, Samples

_NOISE_SIGMAS = 4.0
_LEAST_CHI2 = 0.1  # per dof. Data that fit better are not noise, whatever their stated variance
# The gains' errors are worked out below this mean |V|² over the scatter, or above this ratio of two gains.
_FAINT, _UNEVEN = 30.0, 30.0


def _is_noise(samples: Samples, scatter: Real) -> Mask:
    """The mean of |V|²/σ² over n data of noise is 1 ± 1/√n."""
    count = samples.data[0].size
    return (abs(samples.power / count - 1) < _NOISE_SIGMAS / np.sqrt(count)) & (scatter > _LEAST_CHI2)


def is_undetermined(equations: Equations, fit: Fit, samples: Samples) -> Mask:
    """Samples that hold only noise, or in which some gain's error exceeds its size, degeneracies apart.

    Gains then run off towards zero and infinity. The errors are scaled to the scatter that the fit leaves, so
    wild data count as faint ones do.
    """
    scatter = fit.chi2 / equations.dof
    sizes = np.linalg.norm(fit.gains.reshape(*fit.gains.shape[:2], -1), axis=2)
    faint = samples.power / samples.data[0].size < _FAINT * scatter
    uneven = sizes.max(axis=1) > _UNEVEN * sizes.min(axis=1)
    undetermined = _is_noise(samples, scatter)
    if len(rows := np.flatnonzero((faint | uneven) & fit.converged & ~undetermined)):
        gains, samples = fit.gains[rows], samples[rows]
        sky = equations.project(gains, samples)[0]
        normal = equations.normal(gains, sky, samples, np.zeros(len(rows), bool))[0].formed()
        vectors, variances = normal.modes(equations.nullities)
        undetermined[rows] = ~((vectors**2 @ variances[..., None]).max(axis=(1, 2, 3)) * scatter[rows] < 1)
    return undetermined
