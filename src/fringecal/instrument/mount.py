"""An azimuth–elevation mount: where it puts the source, and how far it turns the source's polarisation.

Azimuth runs from north through east. At a pitch of zero the instrument's x axis points down towards the
horizon and its y axis to the left, and the pitch turns x towards y. The source's Stokes vector is the one
that is seen with the source on the axis at a pitch of zero. All angles are in rad.
"""

import numpy as np
from numpy.typing import ArrayLike

from fringecal.arrays import Real


def _axes(azimuth: ArrayLike, elevation: ArrayLike, pitch: ArrayLike) -> Real:
    """The instrument's x, y and z, as rows over north, west and up: (..., 3, 3)."""
    az, el, turn = np.broadcast_arrays(azimuth, elevation, pitch)
    down = np.stack([np.sin(el) * np.cos(az), -np.sin(el) * np.sin(az), -np.cos(el)], axis=-1)
    left = np.stack([np.sin(az), np.cos(az), np.zeros(az.shape)], axis=-1)
    cos, sin = np.cos(turn)[..., None], np.sin(turn)[..., None]
    return np.stack([cos * down + sin * left, cos * left - sin * down, np.cross(down, left)], axis=-2)


def source_as_seen(
    azimuth: ArrayLike, elevation: ArrayLike, pitch: ArrayLike, source_azimuth: float, source_elevation: float
) -> tuple[Real, Real]:
    """The source's direction, (pointing, 3), and the angle ψ of its polarisation, (pointing,).

    A polarisation off the axis is referred to it along the great circle (Ludwig's third definition).
    """
    seen = _axes(azimuth, elevation, pitch) @ _axes(source_azimuth, source_elevation, 0).T
    field, direction = seen[..., 0], seen[..., 2]
    on_axis = field[..., :2] - direction[..., :2] * field[..., 2:] / (1 + direction[..., 2:]).clip(1e-9)
    return direction, np.arctan2(on_axis[..., 1], on_axis[..., 0])


def roll_at(directions: Real, source_elevation: float, pitch: float) -> Real:
    """ψ where the mount puts the source in these directions; NaN for those that it cannot reach."""
    n_x, n_y = directions.T
    down, left = np.cos(pitch) * n_x - np.sin(pitch) * n_y, np.sin(pitch) * n_x + np.cos(pitch) * n_y
    ahead = np.sqrt(1 - n_x**2 - n_y**2)
    with np.errstate(invalid="ignore"):
        azimuth = np.arcsin(left / np.cos(source_elevation))
        elevation = np.arcsin(np.sin(source_elevation) / np.hypot(down, ahead)) + np.arctan2(down, ahead)
    return source_as_seen(azimuth, elevation, pitch, 0, source_elevation)[1]
