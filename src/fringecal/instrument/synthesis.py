"""What the detectors see with many horns open: the synthesised beam and images (Eq. 33 to 35)."""

import operator
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Complex, Real, as_real, blocks, phasor
from fringecal.instrument.measurement import Parameters, jones_rows
from fringecal.instrument.modulation import Modulation, demodulation
from fringecal.instrument.optics import Instrument
from fringecal.instrument.reception import Reception
from fringecal.instrument.smearing import (
    ACCURACY,
    Samples,
    across_face,
    alpha_path,
    band_samples,
    face_samples,
)
from fringecal.polarimetry.jones import diagonal

# Each term of Eq. 35 (constant, cos 4θ, sin 4θ), from a unit source of its own Stokes parameter.
_IMAGES = replace(demodulation((0, 4), np.zeros(4)), stokes=np.eye(3, 4))


class Wave(NamedTuple):
    """α and β at one point of the band and of the detectors' faces. α holds the root of that point's share.

    tone: ν/ν₀ − 1. offset: (detector, 2), that point's direction from the centre of each face.
    """

    alpha: Complex
    beta: Complex
    tone: float
    offset: Real


def combined_field(alpha: Complex, beta: Complex, rows: Complex) -> Complex:
    """F = Σ_i α_iq β_i(n) row_i: (plane, 2, detector, direction).

    Axis 1 is the polarisation of the field that leaves the plate.
    """
    if alpha.shape[-1] > beta.shape[-1]:  # the rows go into the smaller factor
        return alpha.mT[:, None] @ (rows.mT[..., None] * beta[:, None])
    return (rows.mT[..., None] * alpha[:, None]).mT @ beta[:, None]


def field_products(field: Complex) -> Real:
    """The four real products of F's two polarisations: (plane, 4, detector, direction)."""
    products = np.empty((len(field), 4, *field.shape[2:]))
    for some in blocks(field.shape[2], field[:, :, :1].size, budget=2**15):
        part, own = field[:, :, some], products[:, :, some]
        squares, cross = as_real(part) ** 2, part[:, 0].conj() * part[:, 1]
        np.add(squares[..., 0::2], squares[..., 1::2], out=own[:, :2])
        np.multiply(cross.real, 2, out=own[:, 2])
        np.multiply(cross.imag, 2, out=own[:, 3])
    return products


def product_weights(coherence: Complex) -> Real:
    """What turns `field_products` into the power F W_c F†, for W_c (channel, 2, 2): (channel, 4)."""
    xx, yy, xy = coherence[:, 0, 0], coherence[:, 1, 1], coherence[:, 0, 1]
    return np.stack([xx.real, yy.real, xy.real, xy.imag], axis=1)


def waves(
    instrument: Instrument,
    parameters: Parameters,
    directions: Real,
    face: Samples,
    band: Samples,
    planes: slice = slice(None),
) -> Iterator[Wave]:
    """Those from a source in the far field whose powers add up to what a detector records."""
    position = parameters.horn_position
    beams = replace(instrument, primary_fwhm=instrument.primary_fwhm[planes])
    wave = Reception(beams, position, directions)
    alpha, beta = parameters.alpha[planes], wave.beta
    if not instrument.is_smeared:
        yield Wave(alpha, beta, 0.0, face.offsets[:, 0])
        return
    field = alpha * diagonal(parameters.horn_jones).T[planes, :, None]
    path = alpha_path(instrument, position, field) if instrument.bandwidth else np.zeros(())
    for tone, share in zip(*band, strict=True):
        at_tone = alpha, beta
        if tone:
            at_tone = alpha * phasor(tone * path), beta * phasor(tone * wave.phase)
        spots = across_face(instrument, position, face, tone) * np.sqrt(share * face.weights)
        for spot, offset in zip(np.moveaxis(spots, -1, 0), face.offsets.swapaxes(0, 1), strict=True):
            yield Wave(at_tone[0] * spot, at_tone[1], tone, offset)


def added_products(parts: Iterable[Wave], rows: Complex) -> Real:
    """The sum of the waves' `field_products`."""
    return reduce(operator.iadd, (field_products(combined_field(w.alpha, w.beta, rows)) for w in parts))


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
    face, band = face_samples(instrument, accuracy), band_samples(instrument, directions, accuracy)
    products = added_products(
        waves(instrument, parameters, directions, face, band, planes), jones_rows(parameters)[planes]
    )
    mix = product_weights(channels.coherence(parameters.hwp_jones))
    return (mix @ products.reshape(len(products), 4, -1)).reshape(
        len(products), len(mix), *products.shape[2:]
    )


def synthesised_images(instrument: Instrument, parameters: Parameters) -> Real:
    """S^I, S^Q and S^U of Eq. 35, each from a unit point source of that Stokes parameter at each pointing.

    Returns (plane, stokes, detector, pointing). The images of an extended sky are sums of these.
    """
    images = synthesised_beam(instrument, parameters, parameters.pointing_direction, _IMAGES)
    images[1, 1:] *= -1  # ε^y of Eq. 35
    return images
