"""The instrument as designed, and the second half of its optical path: α, from a horn to a detector."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Index, Real, phasor
from fringecal.instrument.profile import Profile

SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class Instrument:
    """What is known of an instrument before self-calibration, in SI units.

    horn_position: (horn, 2), nominal x_i. detector_position: (detector, 2), nominal r_q.
    primary_fwhm: (plane, horn), as measured beforehand. primary_profile: its form, if not a Gaussian.
    detector_width, bandwidth: the side of a square detector and the width in Hz of a top-hat band, over
    which a detector adds power. Zero turns that off.
    beam_ellipticity, beam_tilt: (horn, 2) or (1, 2), and beam_skirt: see `Reception`.
    """

    frequency: float
    focal_length: float
    secondary_fwhm: float
    horn_position: Real
    detector_position: Real
    primary_fwhm: Real
    detector_width: float = 0.0
    bandwidth: float = 0.0
    primary_profile: Profile | None = None
    beam_ellipticity: Real | None = None
    beam_tilt: Real | None = None
    beam_skirt: float = 0.0

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi * self.frequency / SPEED_OF_LIGHT

    @property
    def is_smeared(self) -> bool:
        return bool(self.detector_width or self.bandwidth)

    @cached_property
    def nominal_alpha(self) -> Complex:
        """The ideal α with every horn where it should be: (horn, detector)."""
        return ideal_alpha(self, self.horn_position)

    @cached_property
    def detector_direction(self) -> Real:
        return self.direction_of(self.detector_position)

    def direction_of(self, spot: Real) -> Real:
        """d for places (..., 2) in the focal plane."""
        return spot / np.sqrt((spot**2).sum(axis=-1, keepdims=True) + self.focal_length**2)

    def of_horns(self, horns: Index) -> "Instrument":
        ellipticity, tilt = (
            x if x is None or len(x) == 1 else x[horns] for x in (self.beam_ellipticity, self.beam_tilt)
        )
        own = replace(self, horn_position=self.horn_position[horns], primary_fwhm=self.primary_fwhm[:, horns])
        return replace(own, beam_ellipticity=ellipticity, beam_tilt=tilt)

    def of_detectors(self, detectors: Index) -> "Instrument":
        return replace(self, detector_position=self.detector_position[detectors])


def beam_curvature(fwhm: Real | float) -> Real:
    """γ such that a Gaussian beam's field is exp(−γ |n|² / 2)."""
    return 4 * math.log(2) / np.square(fwhm)


def ideal_phase(instrument: Instrument, horn_position: Real) -> Real:
    """k x_i·d_q: (horn, detector)."""
    return instrument.wavenumber * (horn_position @ instrument.detector_direction.T)


def ideal_phase_slope(instrument: Instrument, horn_position: Real) -> Real:
    """Its derivative by ln f."""
    return ideal_phase(instrument, horn_position) * ((instrument.detector_direction**2).sum(axis=1) - 1)


def ideal_alpha(instrument: Instrument, horn_position: Real) -> Complex:
    """Field at each detector's centre from a unit field in each horn (α, Eq. 28): (horn, detector)."""
    squared = (instrument.detector_direction**2).sum(axis=1)
    beam = np.exp(-0.5 * beam_curvature(instrument.secondary_fwhm) * squared)
    return beam * phasor(ideal_phase(instrument, horn_position))


def ideal_alpha_slope(instrument: Instrument) -> Complex:
    """∂ ln α_iq / ∂x_i of the ideal α, which is the same for every horn: (1, detector, 2)."""
    return 1j * instrument.wavenumber * instrument.detector_direction[None]
