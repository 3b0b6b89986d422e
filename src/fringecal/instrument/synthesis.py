"""What the detectors see with many horns open: the synthesised beam and images (Eq. 33 to 35)."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.instrument.measurement import Parameters, jones_rows
from fringecal.instrument.modulation import Modulation, demodulation
from fringecal.instrument.optics import Instrument
from fringecal.instrument.reception import Reception
from fringecal.instrument.smearing import ACCURACY, across_face, alpha_path, band_samples, face_samples
from fringecal.polarimetry.jones import diagonal

_TERMS = demodulation((0, 4), np.zeros(4))


def stokes_channels(terms: list[int], sources: list[int]) -> Modulation:
    """Channels that pair terms of Eq. 35 (0 constant, 1 cos 4θ, 2 sin 4θ) with unit I (0), Q (1) or U (2)."""
    return Modulation(_TERMS.angle, _TERMS.weight[terms], np.eye(4)[sources])


_IMAGES = stokes_channels([0, 1, 2], [0, 1, 2])


def combined_field(alpha: Complex, beta: Complex, rows: Complex) -> Complex:
    """F = Σ_i α_iq β_i(n) row_i: (plane, 2, detector, direction).

    Axis 1 is the polarisation of the field that leaves the plate.
    """
    return (alpha.mT[:, None] * rows.mT[:, :, None]) @ beta[:, None]


def field_products(field: Complex) -> Real:
    """The four real products of F's two polarisations: (plane, 4, detector, direction)."""
    x, y = field[:, 0], field[:, 1]
    cross = x * y.conj()
    return np.stack([x.real**2 + x.imag**2, y.real**2 + y.imag**2, 2 * cross.real, -2 * cross.imag], axis=1)


def detected_power(products: Real, coherence: Complex) -> Real:
    """F W_c F† for W_c (channel, 2, 2): (plane, channel, detector, direction)."""
    xx, yy, xy = coherence[:, 0, 0], coherence[:, 1, 1], coherence[:, 0, 1]
    mix = np.stack([xx.real, yy.real, xy.real, xy.imag], axis=1)
    return (mix @ products.reshape(len(products), 4, -1)).reshape(
        len(products), len(mix), *products.shape[2:]
    )


def synthesised_beam(
    instrument: Instrument,
    parameters: Parameters,
    directions: Real,
    channels: Modulation,
    planes: slice = slice(None),
    accuracy: float = ACCURACY,
) -> Real:
    """The power from a source in the far field, added over each detector's face and band.

    A horn whose α is zero counts as closed. Returns (plane, channel, detector, direction).
    """
    position, rows = parameters.horn_position, jones_rows(parameters)[planes]
    beams = replace(instrument, primary_fwhm=instrument.primary_fwhm[planes])
    wave, face = Reception(beams, position, directions), face_samples(instrument, accuracy)
    alpha, beta = parameters.alpha[planes], wave.beta
    products = np.zeros((len(alpha), 4, alpha.shape[-1], len(directions)))
    field = alpha * diagonal(parameters.horn_jones).T[planes, :, None]
    path = alpha_path(instrument, position, field) if instrument.bandwidth else 0.0
    for tone, share in zip(*band_samples(instrument, directions, accuracy), strict=True):
        at_tone = alpha, beta
        if tone:
            at_tone = alpha * np.exp(1j * tone * path), beta * np.exp(1j * tone * wave.phase)
        spots = across_face(instrument, position, face, tone) * np.sqrt(share * face.weights)
        for spot in np.moveaxis(spots, -1, 0):
            products += field_products(combined_field(at_tone[0] * spot, at_tone[1], rows))
    return detected_power(products, channels.coherence(parameters.hwp_jones))


def synthesised_images(instrument: Instrument, parameters: Parameters) -> Real:
    """S^I, S^Q and S^U of Eq. 35, each from a unit point source of that Stokes parameter at each pointing.

    Returns (plane, stokes, detector, pointing). The images of an extended sky are sums of these.
    """
    images = synthesised_beam(instrument, parameters, parameters.pointing_direction, _IMAGES)
    images[1, 1:] *= -1  # ε^y of Eq. 35
    return images
