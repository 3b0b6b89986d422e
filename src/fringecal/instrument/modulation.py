"""The source and the rotating half-wave plate, which together define the channels of an observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fringecal.arrays import Complex, Real
from fringecal.polarimetry.jones import hwp_jones, rotated, rotation
from fringecal.polarimetry.mueller import coherence

Scheme = Literal["paper", "linear", "elliptical"]

# The source's Stokes vector, and the harmonics of the plate angle that are kept.
SCHEMES: dict[Scheme, tuple[tuple[float, ...], tuple[int, ...]]] = {
    "paper": ((1, 1, 0, 0), (0, 4)),
    "linear": ((1, 1, 0, 0), (0, 2, 4)),
    "elliptical": ((1, 0.5**0.5, 0, 0.5**0.5), (0, 2, 4)),
}

# The power holds no harmonic above 4θ, so eight angles over half a turn demodulate it exactly.
_STEPS = 8


@dataclass(frozen=True)
class Modulation:
    """Channel c is Σ_s weight[c, s] × (the power at plate angle θ_s, from the source stokes[c]).

    angle: (step,) in rad. weight: (channel, step). stokes: (channel, 4).
    """

    angle: Real
    weight: Real
    stokes: Real

    @cached_property
    def kernel(self) -> Complex:
        """K with W_c = Σ_kl J_k J_l* K[k, l, c], where k and l run over the four entries of J_hwp."""
        turned = rotated(np.eye(4, dtype=complex).reshape(4, 1, 2, 2), self.angle)
        pairs = np.tensordot(self.weight, np.einsum("ksab,lsed->sklaebd", turned, turned.conj()), 1)
        return np.einsum("cklaebd,cbd->klcae", pairs, coherence(self.stokes), order="C")

    def coherence(self, hwp: Complex) -> Complex:
        """W_c = Σ_s w_cs H_s C_c H_s†, with H_s the plate turned by θ_s: (channel, 2, 2)."""
        pairs = hwp.reshape(4, 1) * hwp.ravel().conj()
        return (pairs.ravel() @ self.kernel.reshape(16, -1)).reshape(-1, 2, 2)

    def coherence_slope(self, hwp: Complex) -> Complex:
        """∂W_c by the real and the imaginary part of each entry of J_hwp: (8, channel, 2, 2)."""
        half = np.einsum("l,klcab->kcab", hwp.ravel().conj(), self.kernel)
        half = np.stack([half, 1j * half], axis=1).reshape(8, -1, 2, 2)
        return half + half.conj().mT

    @cached_property
    def unseen_by_ideal_horns(self) -> Real:
        """Orthonormal changes (·, 8) of the ideal plate that leave the diagonal of every W_c, to first
        order.
        """
        seen = np.einsum("kcaa->kca", self.coherence_slope(hwp_jones([0, 0], [0, 0]))).real.reshape(8, -1)
        vectors, values, _ = np.linalg.svd(seen)
        return vectors.T[np.count_nonzero(values > 1e-9 * abs(seen).max()) :]

    def angle_slope(self, hwp: Complex) -> Complex:
        """∂W_c by the angle of each step: (step, channel, 2, 2)."""
        turned, turn = rotated(hwp, self.angle)[:, None], rotation(np.pi / 2).real.round()
        half = (turned @ turn - turn @ turned) @ coherence(self.stokes) @ turned.conj().mT
        return self.weight.T[..., None, None] * (half + half.conj().mT)

    def in_roll_terms(self) -> "Modulation":
        """The channels of a source turned by ψ are these three sets, times 1, cos 2ψ and sin 2ψ."""
        turned = self.stokes[:, [0, 2, 1, 3]] * [0, -1, 1, 0]
        stokes = np.concatenate([self.stokes * [1, 0, 0, 1], self.stokes * [0, 1, 1, 0], turned])
        return Modulation(self.angle, np.tile(self.weight, (3, 1)), stokes)

    def with_sources(self, angles: Real) -> "Modulation":
        """All channels again for each angle in rad by which the source is turned."""
        stokes = roll_weights(angles).T @ self.in_roll_terms().stokes.reshape(3, -1)
        return Modulation(self.angle, np.tile(self.weight, (len(angles), 1)), stokes.reshape(-1, 4))


def roll_weights(angles: Real) -> Real:
    """1, cos 2ψ and sin 2ψ, which weigh the sets of `Modulation.in_roll_terms`: (term, angle)."""
    return np.stack([np.ones_like(angles), np.cos(2 * angles), np.sin(2 * angles)])


def demodulation(harmonics: Sequence[int], stokes: ArrayLike) -> Modulation:
    """One channel for harmonic 0, and a cosine and a sine channel for each other harmonic of θ."""
    angle = np.pi * np.arange(_STEPS) / _STEPS
    rows: list[Real] = []
    for order in harmonics:
        rows += [2 * np.cos(order * angle), 2 * np.sin(order * angle)] if order else [np.ones(_STEPS)]
    return Modulation(angle, np.array(rows) / _STEPS, np.tile(np.asarray(stokes, float), (len(rows), 1)))


def stepped(angle: Real, stokes: ArrayLike) -> Modulation:
    """One channel for each angle of the plate."""
    return Modulation(angle, np.eye(len(angle)), np.tile(np.asarray(stokes, float), (len(angle), 1)))


@cache
def scheme_modulation(scheme: Scheme) -> Modulation:
    stokes, harmonics = SCHEMES[scheme]
    return demodulation(harmonics, stokes)
