"""Simulated radio arrays, for the study, the benchmark and the tests."""

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.instrument.layouts import horn_layout
from fringecal.polarimetry.jones import horn_jones
from fringecal.polarimetry.mueller import coherence
from fringecal.redundant.baselines.groups import Groups, group_baselines

_SPACING_M = 14.6
_AMPLITUDE_SCATTER = 0.1  # of log |g|


def square_array(antennas: int) -> Groups:
    """A count that is no square number gives the next square without some of its corners."""
    return group_baselines(horn_layout(antennas, "square", _SPACING_M))


def complex_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Gaussian, with ⟨|n|²⟩ = 1."""
    return rng.normal(scale=np.sqrt(0.5), size=(*shape, 2)).view(complex)[..., 0]


def draw_gains(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Amplitudes near 1, and any phase."""
    return np.exp(_AMPLITUDE_SCATTER * rng.normal(size=shape) + 2j * np.pi * rng.random(shape))


def draw_jones(shape: tuple[int, ...], leakage: float, rng: np.random.Generator) -> Complex:
    """A gain of any phase for each feed, after leakages whose rms size is `leakage`."""
    mixing = horn_jones(np.zeros(2), leakage * complex_noise((*shape, 2), rng))
    return draw_gains((*shape, 2, 1), rng) * mixing


def draw_sky(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Visibilities of any phase and an rms of 1, with amplitudes spread evenly in the log over a decade."""
    rms: Real = np.sqrt(99 / np.log(100))
    return 10 ** rng.random(shape) / rms * np.exp(2j * np.pi * rng.random(shape))


def scalar_visibilities(groups: Groups, gains: Complex, sky: Complex) -> Complex:
    """gains: (..., antenna). sky: (..., group). Returns (..., baseline), without noise."""
    seen = sky[..., groups.group]
    seen = np.where(groups.reverse, seen.conj(), seen)
    return gains[..., groups.antenna_i] * gains[..., groups.antenna_j].conj() * seen


def correlations(groups: Groups, jones: Complex, sky: Complex) -> Complex:
    """jones: (..., antenna, 2, 2). sky: (..., group, a), the first a of I, Q, U, V. (..., baseline, 2, 2)."""
    stokes = sky[..., groups.group, :] @ np.eye(4)[: sky.shape[-1]]
    seen = coherence(np.where(groups.reverse[:, None], stokes.conj(), stokes))
    return jones[..., groups.antenna_i, :, :] @ seen @ jones[..., groups.antenna_j, :, :].conj().mT
