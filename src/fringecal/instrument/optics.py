"""The instrument as designed, and the two halves of its optical path: β (sky to horn), α (to detector)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Real

SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class Instrument:
    """What is known of an instrument before self-calibration, in SI units.

    horn_position: (horn, 2), nominal x_i. detector_position: (detector, 2), nominal r_q.
    primary_fwhm: (plane, horn), as measured beforehand.
    detector_width, bandwidth: the side of a square detector and the width in Hz of a top-hat band, over
    which Eq. 28 averages α. Zero turns that average off.
    """

    frequency: float
    focal_length: float
    secondary_fwhm: float
    horn_position: Real
    detector_position: Real
    primary_fwhm: Real
    detector_width: float = 0.0
    bandwidth: float = 0.0

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi * self.frequency / SPEED_OF_LIGHT

    @cached_property
    def nominal_alpha(self) -> Complex:
        """The ideal α with every horn where it should be: (horn, detector)."""
        return ideal_alpha(self, self.horn_position)


def beam_curvature(fwhm: Real | float) -> Real:
    """γ such that a Gaussian beam's field is exp(−γ |n|² / 2)."""
    return 4 * math.log(2) / np.square(fwhm)


def horn_response(positions: Real, directions: Real, fwhm: Real, wavenumber: float) -> Complex:
    """Field that each horn picks up from a unit source (β, Eq. 29).

    positions: (horn, 2) in m. directions: (pointing, 2) direction cosines. fwhm: (plane, horn) in rad.
    Returns (plane, horn, pointing).
    """
    beam = np.exp(-0.5 * beam_curvature(fwhm)[..., None] * (directions**2).sum(axis=-1))
    return beam * np.exp(1j * wavenumber * (positions @ directions.T))


def ideal_alpha(instrument: Instrument, horn_position: Real) -> Complex:
    """Field at each detector from a unit field in each horn (α, Eq. 28): (horn, detector)."""
    total = np.zeros((len(horn_position), len(instrument.detector_position)), complex)
    for _, phase, field in _detector_samples(instrument, horn_position):
        total += field * np.sinc(phase * _half_band(instrument) / np.pi)
    return total


def ideal_alpha_slope(instrument: Instrument, horn_position: Real) -> Complex:
    """∂ ln α_iq / ∂x_i of the ideal α: (horn, detector, 2)."""
    half_band = _half_band(instrument)
    total = np.zeros((len(horn_position), len(instrument.detector_position), 2), complex)
    for direction, phase, field in _detector_samples(instrument, horn_position):
        spread = phase * half_band
        sinc = np.sinc(spread / np.pi)
        sinc_slope = np.divide(np.cos(spread) - sinc, spread, out=-spread / 3, where=abs(spread) > 1e-4)
        total += (field * (1j * sinc + half_band * sinc_slope))[..., None] * direction
    return instrument.wavenumber * total / ideal_alpha(instrument, horn_position)[..., None]


def _half_band(instrument: Instrument) -> float:
    """The mean of exp(iφ ν/ν₀) over the band is exp(iφ) sin(bφ)/(bφ), with b this number."""
    return instrument.bandwidth / (2 * instrument.frequency)


def _detector_samples(instrument: Instrument, horn_position: Real) -> Iterator[tuple[Real, Real, Complex]]:
    """Gauss–Legendre samples of each detector's face: direction d, phase k x·d and weighted field."""
    reach = np.linalg.norm(instrument.horn_position, axis=1).max()
    phase_across = instrument.wavenumber * reach * instrument.detector_width / instrument.focal_length
    order = 4 + math.ceil(phase_across / 2) if instrument.detector_width else 1
    nodes, weights = np.polynomial.legendre.leggauss(order) if order > 1 else (np.zeros(1), np.full(1, 2.0))
    for a, b in np.ndindex(order, order):
        spot = instrument.detector_position + nodes[[a, b]] * instrument.detector_width / 2
        direction = spot / np.sqrt((spot**2).sum(axis=1, keepdims=True) + instrument.focal_length**2)
        beam = np.exp(-0.5 * beam_curvature(instrument.secondary_fwhm) * (direction**2).sum(axis=1))
        phase = instrument.wavenumber * (horn_position @ direction.T)
        yield direction, phase, weights[a] * weights[b] / 4 * beam * np.exp(1j * phase)
