"""Simulated arrays of hexagons among scattered antennas, under a sky that shows every error of position."""

import numpy as np
from scipy.constants import speed_of_light

from fringecal.arrays import Complex, Real
from fringecal.redundant.observation import RadioObservation
from fringecal.study.radio.simulation import complex_noise

_SPACING_M, _LEAST_GAP_M = 14.0, 5.0
_SOURCES, _SKY_RADIUS = 40, 0.6  # in direction cosines


def hexagon(side: int) -> Real:
    """(antenna, 2) in m."""
    cells = np.argwhere(np.ones((2 * side - 1, 2 * side - 1))) - (side - 1)
    return _SPACING_M * cells[abs(cells.sum(axis=1)) < side] @ np.array([[1, 0], [0.5, np.sqrt(0.75)]])


def among_scattered(regular: Real, antennas: int, width: float, rng: np.random.Generator) -> Real:
    """(antenna, 2): `regular`, and then others in a Gaussian of this width in m."""
    positions = regular
    while len(positions) < antennas:
        place = rng.normal(scale=width, size=2)
        if np.linalg.norm(positions - place, axis=1).min() > _LEAST_GAP_M:
            positions = np.vstack([positions, place])
    return positions


def observe_sources(
    positions: Real, gains: Complex, frequencies: Real, noise: float, rng: np.random.Generator
) -> RadioObservation:
    """Point sources whose visibilities have an rms of 1, each baseline seeing them from its own place.

    positions: (antenna, 2 or 3) in m. gains: (time, channel, antenna). noise: σ at unit gain.
    """
    positions = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
    across = _SKY_RADIUS * np.sqrt(rng.random(_SOURCES)) * np.exp(2j * np.pi * rng.random(_SOURCES))
    directions = np.array([across.real, across.imag, np.sqrt(1 - abs(across) ** 2)])
    flux = rng.exponential(size=_SOURCES)
    turns = frequencies[:, None, None] / speed_of_light * (positions @ directions)
    fields = np.sqrt(flux / np.linalg.norm(flux)) * np.exp(-2j * np.pi * turns)
    i, j = np.triu_indices(len(positions), 1)
    sky = (fields @ fields.conj().mT)[:, i, j]
    data = gains[..., i] * gains[..., j].conj()
    data *= sky + noise * complex_noise(data.shape, rng)
    return RadioObservation(
        name="simulation",
        antenna_numbers=np.arange(len(positions)),
        positions=positions,
        pairs=np.column_stack([i, j]),
        frequencies=frequencies,
        feeds="e",
        cross={"ee": data},
        power={"e": abs(gains) ** 2},
        independent_samples={"ee": np.full(data.shape, noise**-2)},
        uvw_lengths=np.linalg.norm(positions[j] - positions[i], axis=1),
    )
