"""Jones matrices (section 2.1). Every function broadcasts over leading axes."""

import numpy as np
from numpy.typing import ArrayLike

from fringecal.arrays import Complex


def _matrix(xx: ArrayLike, xy: ArrayLike, yx: ArrayLike, yy: ArrayLike) -> Complex:
    matrix = np.empty((*np.broadcast(xx, xy, yx, yy).shape, 2, 2), complex)
    matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 0], matrix[..., 1, 1] = xx, xy, yx, yy
    return matrix


def rotation(angle: ArrayLike) -> Complex:
    """R(θ) = [[cos θ, sin θ], [−sin θ, cos θ]]. The angle, in rad, may be complex."""
    cos, sin = np.cos(angle), np.sin(angle)
    return _matrix(cos, sin, -sin, cos)


def rotated(jones: Complex, angle: ArrayLike) -> Complex:
    """R(θ)ᵀ J R(θ): an element turned by θ about the optical axis (Eq. 3)."""
    turn = rotation(angle)
    return turn.mT @ jones @ turn


def horn_jones(g: ArrayLike, e: ArrayLike) -> Complex:
    """[[1 − g_x, e_x], [e_y, 1 − g_y]] (Eq. 6). g, e: (..., 2), x then y."""
    g, e = np.asarray(g), np.asarray(e)
    return _matrix(1 - g[..., 0], e[..., 0], e[..., 1], 1 - g[..., 1])


def hwp_jones(h: ArrayLike, xi: ArrayLike) -> Complex:
    """[[1 − h_x, ξ_x], [ξ_y, −(1 + h_y)]] (Eq. 5). h, xi: (..., 2), x then y."""
    h, xi = np.asarray(h), np.asarray(xi)
    return _matrix(1 - h[..., 0], xi[..., 0], xi[..., 1], -1 - h[..., 1])


def diagonal(jones: Complex) -> Complex:
    """(J_xx, J_yy): 1 − g for a horn."""
    return jones.diagonal(axis1=-2, axis2=-1).copy()


def off_diagonal(jones: Complex) -> Complex:
    """(J_xy, J_yx): e for a horn, ξ for the plate."""
    return jones[..., [0, 1], [1, 0]]
