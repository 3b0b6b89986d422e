"""What the detectors see with many horns open: the synthesised beam and images (Eq. 33 to 35)."""

import numpy as np

from fringecal.arrays import Complex, Mask, Real
from fringecal.instrument.measurement import Parameters, jones_rows
from fringecal.instrument.modulation import Modulation, demodulation
from fringecal.instrument.optics import Instrument, horn_response

_TERMS = demodulation((0, 4), np.zeros(4))


def stokes_channels(terms: list[int], sources: list[int]) -> Modulation:
    """Channels that pair terms of Eq. 35 (0 constant, 1 cos 4θ, 2 sin 4θ) with unit I (0), Q (1) or U (2)."""
    return Modulation(_TERMS.angle, _TERMS.weight[terms], np.eye(4)[sources])


_IMAGES = stokes_channels([0, 1, 2], [0, 1, 2])


def combined_field(
    instrument: Instrument, parameters: Parameters, directions: Real, is_open: Mask | None = None
) -> Complex:
    """Σ_i α_iq β_i(n) row_i over the open horns (all by default): (plane, 2, detector, direction).

    Axis 1 is the polarisation of the field that leaves the plate.
    """
    beta = horn_response(parameters.horn_position, directions, instrument.primary_fwhm, instrument.wavenumber)
    rows = jones_rows(parameters).mT
    if is_open is not None:
        rows = rows * is_open
    return parameters.alpha.mT[:, None] @ (rows[..., None] * beta[:, None])


def detected_power(field: Complex, coherence: Complex) -> Real:
    """F W_c F† for a combined field F and W_c (channel, 2, 2): (plane, channel, detector, direction)."""
    x, y = field[:, 0], field[:, 1]
    cross = x * y.conj()
    products = np.stack([abs(x) ** 2, abs(y) ** 2, 2 * cross.real, -2 * cross.imag], axis=1)
    xx, yy, xy = coherence[:, 0, 0], coherence[:, 1, 1], coherence[:, 0, 1]
    mix = np.stack([xx.real, yy.real, xy.real, xy.imag], axis=1)
    return (mix @ products.reshape(len(field), 4, -1)).reshape(len(field), len(mix), *x.shape[1:])


def synthesised_beam(instrument: Instrument, parameters: Parameters, directions: Real) -> Real:
    """|Σ_i field_i|², n_h² at its ideal peak: (plane, detector, direction)."""
    return (abs(combined_field(instrument, parameters, directions)) ** 2).sum(axis=1)


def synthesised_images(instrument: Instrument, parameters: Parameters) -> Real:
    """S^I, S^Q and S^U of Eq. 35, each from a unit point source of that Stokes parameter at each pointing.

    Returns (plane, stokes, detector, pointing). The images of an extended sky are sums of these.
    """
    field = combined_field(instrument, parameters, parameters.pointing_direction)
    images = detected_power(field, _IMAGES.coherence(parameters.hwp_jones))
    images[1, 1:] *= -1  # ε^y of Eq. 35
    return images
