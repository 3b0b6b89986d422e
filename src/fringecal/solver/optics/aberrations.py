"""The ideal optics that come nearest to a free α, and what they leave of its phases."""

import math

import numpy as np

from fringecal.arrays import Array, Real, ratio, shares
from fringecal.instrument.wavefront import unwrapped_phase
from fringecal.polarimetry.jones import diagonal, rotation
from fringecal.solver.covariance import Covariance
from fringecal.unknowns.model import Model

_STEPS = 6
_SINGULAR = 1e10


def nearest_optics(model: Model, alpha_sigma: Array, covariance: Covariance | None) -> dict[str, Array]:
    """By their names in the solution file: the focal length and the focal plane's offset and turn, each with
    its σ, and the aberration, which is NaN where α is not known.

    σ is that of the solution, added in squares to what the aberration's own scatter leaves uncertain.
    """
    design, position = model.unknowns.given.instrument, model.parameters.horn_position
    alpha, wave = model.parameters.alpha, design.wavenumber * position
    known = np.isfinite(alpha_sigma) & (alpha != 0)
    known &= known.sum(axis=1, keepdims=True) > 1
    variance = ratio(np.where(known, abs(alpha_sigma), 0), abs(alpha)) ** 2
    weight = ratio(1.0 * known, variance + (np.median(variance[known]) if known.any() else 0))
    phase = unwrapped_phase(
        design, position, alpha * diagonal(model.parameters.horn_jones).T[..., None] * known
    )

    def centred(values: Real) -> Real:
        """A detector's own phase changes no power."""
        return values - (shares(weight, 1) * values).sum(axis=-2, keepdims=True)

    values = np.array([design.focal_length, 0, 0, 0])
    unknown = _named(values, np.full(4, np.inf), np.full(alpha.shape, np.nan))
    if covariance is None or not known.any():
        return unknown
    for _ in range(_STEPS):
        direction, by_value = _directions(design.detector_position, values)
        left, slopes = centred(phase - wave @ direction.T), centred((wave @ by_value)[:, None])
        normal = np.tensordot(slopes * weight, slopes, ((1, 2, 3),) * 2)
        if not np.linalg.cond(normal) < _SINGULAR:
            return unknown
        influence = np.tensordot(np.linalg.inv(normal), slopes * weight, 1)
        values = values + (influence * left).sum(axis=(1, 2, 3)).clip(-values[0] / 4, values[0] / 4)

    sigma = np.empty(4)
    for number, own in enumerate(influence):
        by_position = -design.wavenumber * own.sum(axis=0) @ direction
        try:
            noise = covariance.deviation({"alpha": 1j * own, "horn_position": by_position})
        except np.linalg.LinAlgError:  # of conjugate gradients, which must not cost the solution
            return unknown
        scatter = max(_scatter((own * left).sum(axis=axes)) for axes in ((0, 1), (0, 2)))
        sigma[number] = math.hypot(noise, scatter)
    return _named(values, sigma, np.where(known, left, np.nan))


def _directions(nominal: Real, values: Real) -> tuple[Real, Real]:
    """d, as (detector, 2), and its slopes by f, the offset's x and y, and the turn: (4, 2, detector)."""
    turned = nominal @ rotation(values[3]).real
    spots = turned + values[1:3]
    distance = np.sqrt((spots**2).sum(axis=1) + values[0] ** 2)
    d = spots.T / distance
    by_x, by_y = np.eye(2)[..., None] - d[:, None] * d
    slopes = [-d * values[0] / distance, by_x, by_y, by_y * turned[:, 0] - by_x * turned[:, 1]]
    return d.T, np.array(slopes) / distance


def _scatter(parts: Real) -> float:
    """The standard deviation of a sum of these parts, if each detector's or horn's is independent."""
    count = int(np.count_nonzero(parts))
    return math.sqrt(parts @ parts * count / max(count - 3, 1))


def _named(values: Real, sigma: Real, aberration: Real) -> dict[str, Array]:
    known = aberration[np.isfinite(aberration)]
    return {
        "focal_length": values[0],
        "focal_length_sigma": sigma[0],
        "focal_plane_offset": values[1:3],
        "focal_plane_offset_sigma": sigma[1:3],
        "focal_plane_turn": values[3],
        "focal_plane_turn_sigma": sigma[3],
        "aberration": aberration,
        "aberration_rms": np.sqrt(np.mean(known**2)) if known.size else np.array(np.nan),
    }
