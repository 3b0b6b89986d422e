"""How far a solution is from the truth, degeneracies apart, and how far noise alone must put it."""

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.redundant.fit.descent import Samples
from fringecal.redundant.fit.jones import JonesModel
from fringecal.redundant.fit.samples import Model


def errors_and_bounds(model: Model, gains: Complex, truth: Complex, exact: Samples) -> tuple[Real, Real]:
    """Squared errors and their Cramér–Rao bounds, both (sample, antenna, element).

    The error is that of log g, or of the four elements of J_true⁻¹ J, at right angles to the degeneracies.
    exact: the data without noise.
    """
    count, antennas = gains.shape[:2]
    if isinstance(model, JonesModel):
        truth = model.without_mean_leakage(truth)
    gains = model.fix_gauge(gains, model.free.correction(model.feed_gains(gains) / model.feed_gains(truth)))
    if isinstance(model, JonesModel):
        relative = np.linalg.solve(truth, gains) - np.eye(2)
        step = np.tensordot(relative, model.generators.conj(), ((2, 3), (1, 2))).real.reshape(count, 1, -1)
    else:
        step = np.stack([np.log(abs(gains / truth)), np.angle(gains / truth)], axis=1)
    normal = model.normal(truth, model.project(truth, exact)[0], exact, np.zeros(count, bool))[0].formed()
    vectors, variances = normal.modes(model.nullities)
    seen = vectors @ ((variances > 0)[..., None] * (vectors.mT @ step[..., None]))

    def by_element(values: Real) -> Real:
        """Real and imaginary parts added."""
        return (
            values.reshape(count, values.shape[1], antennas, -1)
            .swapaxes(1, 2)
            .reshape(count, antennas, 2, -1)
            .sum(axis=2)
        )

    return by_element(seen**2), by_element(vectors**2 @ variances[..., None])
