"""A bolometer adds power over its face and its band: the samples over which that is done.

Across a face the phase of α changes as the ideal one does, and its amplitude stays. Across a top-hat band
every phase of α and β is a path, and scales with the frequency, while the beams and Jones matrices stay.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Complex, Real, phasor
from fringecal.instrument.optics import Instrument, ideal_phase

ACCURACY = 1e-8  # of a fringe's amplitude


class Samples(NamedTuple):
    """The weights add up to one."""

    offsets: Real
    weights: Real


def _gauss(phase: float, accuracy: float) -> Samples:
    """Enough nodes on −1 to 1 for the mean of exp(i phase u)."""
    order = 1
    while phase and 2 * order * math.log(phase / 2) - math.lgamma(2 * order + 1) > math.log(accuracy / 2):
        order += 1
    return _legendre(order)


@cache
def _legendre(order: int) -> Samples:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return Samples(nodes, weights / 2)


def _span(instrument: Instrument) -> Real:
    return np.ptp(instrument.horn_position, axis=0)


def face_samples(instrument: Instrument, accuracy: float = ACCURACY) -> Samples:
    """offsets: d(r_q + u) − d(r_q), as (detector, sample, 2)."""
    if not (half := instrument.detector_width / 2):
        return Samples(np.zeros((len(instrument.detector_position), 1, 2)), np.ones(1))
    top = instrument.wavenumber * (1 + instrument.bandwidth / instrument.frequency / 2)
    x, y = (_gauss(top * span * half / instrument.focal_length, accuracy) for span in _span(instrument))
    spots = half * np.stack(np.meshgrid(x.offsets, y.offsets, indexing="ij"), axis=-1).reshape(-1, 2)
    directions = instrument.direction_of(instrument.detector_position[:, None] + spots)
    return Samples(
        directions - instrument.detector_direction[:, None], np.outer(x.weights, y.weights).ravel()
    )


def band_samples(instrument: Instrument, directions: Real, accuracy: float = ACCURACY) -> Samples:
    """offsets: ν/ν₀ − 1, for a source in any of these directions."""
    if not (half := instrument.bandwidth / instrument.frequency / 2):
        return Samples(np.zeros(1), np.ones(1))
    widest = sum(abs(d).max(axis=0, initial=0) for d in (directions, instrument.detector_direction))
    nodes, weights = _gauss(half * (instrument.wavenumber * float(_span(instrument) @ widest) + 10), accuracy)
    return Samples(half * nodes, weights)


def across_face(instrument: Instrument, position: Real, face: Samples, tone: float) -> Complex:
    """What α is multiplied by at each sample, for ν/ν₀ = 1 + tone: (horn, detector, sample)."""
    return phasor((1 + tone) * instrument.wavenumber * np.tensordot(position, face.offsets, (1, 2)))


def alpha_path(instrument: Instrument, position: Real, field: Complex) -> Real:
    """The phase of field = α (1 − g), unwrapped about the ideal one: (plane, horn, detector)."""
    ideal = ideal_phase(instrument, position)
    relative = field * np.exp(-1j * ideal)
    return ideal + np.angle(relative * relative.sum(axis=1, keepdims=True).conj())
