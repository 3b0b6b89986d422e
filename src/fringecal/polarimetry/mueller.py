"""Stokes vectors, and the errors of Q and U (sections 2.2 and 2.3, Appendix B).

Stokes vectors are (I, Q, U, V). Every function broadcasts over leading axes.
"""

import numpy as np
from numpy.typing import ArrayLike

from fringecal.arrays import Complex, Real

# A of Eq. 12, which takes (C_xx, C_xy, C_yx, C_yy) to (I, Q, U, V).
_A = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]])
_A_INVERSE = _A.conj().T / 2


def coherence(stokes: ArrayLike) -> Complex:
    """⟨E E†⟩ = ½ [[I + Q, U − iV], [U + iV, I − Q]] (Eq. 1)."""
    flat = np.matmul(stokes, _A_INVERSE.T)
    return flat.reshape(*flat.shape[:-1], 2, 2)


def stokes_vector(coherence_matrix: Complex) -> Complex:
    """Eq. 11. Real for one receiver; the complex Stokes visibilities of Eq. 14 for ⟨E_i E_j†⟩."""
    return coherence_matrix.reshape(*coherence_matrix.shape[:-2], 4) @ _A.T


def epsilon_rho(delta: Real) -> Real:
    """(ε, ρ) of Eq. 46, on the last axis, from the 2 × 2 error matrix Δ of Q and U (Eq. 45)."""
    return np.stack([delta[..., 0, 0] + delta[..., 1, 1], delta[..., 0, 1] - delta[..., 1, 0]], axis=-1) / 2
