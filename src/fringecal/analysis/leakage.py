"""From an imperfect model of the instrument to the errors of I, Q and U in its maps (Eq. 41 to 46).

With all horns open, R[t, s] is the response of the term t of Eq. 35 (constant, cos 4θ or sin 4θ) to a unit
Stokes parameter s from one direction. Whoever makes maps with a model takes I from the constant term, and Q
and U from the other two, by least squares over all detectors and planes, and removes the mixing that the
model knows of. With M the model's R less its entries that join I or the constant term to the others, the
maps are (1 + Δ) times the sky, where

    (Σ M†R_model) Δ = Σ M†(R_true − R_model).

R is a mixture, which only the plate sets, of four products of the horns' combined field. So the sums need
only the products' 4 × 4 moments, whichever way the plate is demodulated.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fringecal.analysis.demodulation import demodulations
from fringecal.analysis.stand_ins import StandIns
from fringecal.arrays import Array, Complex, Real, blocks
from fringecal.instrument.layouts import disc_grid
from fringecal.instrument.measurement import Parameters, Setup, jones_rows
from fringecal.instrument.modulation import Modulation
from fringecal.instrument.optics import Instrument
from fringecal.instrument.smearing import Samples, band_samples, face_samples
from fringecal.instrument.synthesis import Wave, added_products, combined_field, field_products, waves
from fringecal.polarimetry.mueller import epsilon_rho
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

TERMS = ("epsilon", "rho")
TEMPERATURE_TERMS = ("delta_qi", "delta_ui")

_MOST_SKY_STEPS = 200  # on each side of the axis; the full instrument takes 35
_LEAST_STAND_INS = 64  # fewer would not average out what a coarse grid aliases into ε
_ROUGH_STAND_INS = 16  # for an error that is far above what they add; see docs/model.md
_SMEARING = 0.01  # the accuracy of the face and the band
_OWN = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]])[..., None]  # the entries of R that M keeps
# `product_weights` is the real part of this times (W_xx, W_xy, W_yx, W_yy).
_MIX_BY_COHERENCE = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 0, 0], [0, -1j, 0, 0]])


def sky_grid(instrument: Instrument, radius: float, samples_per_fringe: float) -> Real:
    """Directions within `radius` rad of the axis, on a square grid.

    A grid coarser than the finest fringe would take a shift of the synthesised beam for a change of ε.
    """
    position = instrument.horn_position
    diameter = 2 * np.linalg.norm(position - position.mean(axis=0), axis=1).max()
    spacing = 2 * np.pi / (instrument.wavenumber * diameter * samples_per_fringe)
    return disc_grid(np.sin(radius), max(spacing, np.sin(radius) / _MOST_SKY_STEPS))


def smearing(instrument: Instrument, directions: Real) -> tuple[Samples, Samples]:
    """Samples of the face and the band. They only weigh the errors, so they need to be exact only where the
    weight is: on the shorter half of the baselines, and in the inner half of the sky.
    """
    inner = replace(instrument, horn_position=instrument.horn_position / 2)
    return face_samples(inner, _SMEARING), band_samples(inner, directions / 2, _SMEARING)


class View:
    """The sky as a model's detectors see it, or at most `count` that stand in for them."""

    def __init__(
        self,
        instrument: Instrument,
        alpha: Complex,
        directions: Real,
        count: int,
        planes: slice = slice(None),
    ) -> None:
        self.stand_ins, self._planes = StandIns(instrument.detector_position, alpha, count), planes
        self._samples = smearing(instrument.of_detectors(self.stand_ins.chosen), directions)
        each = alpha.shape[1] + len(self.stand_ins.chosen) * len(self._samples[0].weights)
        self.patches = [directions[block] for block in blocks(len(directions), each)]

    def waves(self, instrument: Instrument, parameters: Parameters) -> Iterator[Iterator[Wave]]:
        """Of the model or of another instrument, for each patch of the sky."""
        few = instrument.of_detectors(self.stand_ins.chosen)
        pooled = replace(parameters, alpha=self.stand_ins.pooled(parameters.alpha))
        return (waves(few, pooled, patch, *self._samples, self._planes) for patch in self.patches)

    def products(self, instrument: Instrument, parameters: Parameters) -> Iterator[Real]:
        """Likewise their `field_products`: (plane, 4, detector, direction)."""
        rows = jones_rows(parameters)[self._planes]
        return (added_products(parts, rows) for parts in self.waves(instrument, parameters))


def moments(first: Real, second: Real) -> Real:
    """Of two sets of products, over all planes, detectors and directions: (4, 4)."""
    return (first.reshape(len(first), 4, -1) @ second.reshape(len(second), 4, -1).mT).sum(axis=0)


class Maps:
    """What a model's maps make of another instrument's data. Leading axes, if any, are Fourier modes.

    gram: (..., 4, 4), the moments of the model's products. mix: its `Demodulation.mix`.
    inverse: (..., 3, 3), of Σ M†R_model, which is the covariance of white noise in the maps.
    reading: (..., stokes, product × term), that inverse times M's mixture.
    """

    def __init__(self, gram: Array, mix: Real) -> None:
        self.gram, self.mix = gram, mix
        kept = (mix * _OWN).transpose(1, 2, 0).reshape(3, 12)
        self.inverse = np.linalg.inv(kept @ _mixed(gram, mix))
        self.reading = self.inverse @ kept

    def error(self, cross: Array, mix: Real) -> Array:
        """Δ, (..., 3, 3). cross: the moments of the model's products with the true ones less those."""
        return self.reading @ (_mixed(cross, mix) + _mixed(self.gram, mix - self.mix))


def _mixed(moment: Array, mix: Real) -> Array:
    """With each term's response in place of the second product: (..., product × term, stokes)."""
    return (moment.reshape(-1, 4) @ mix.reshape(9, 4).T).reshape(*moment.shape[:-2], 12, 3)


def terms_of(given: Modulation) -> tuple[str, ...]:
    """The numbers that sum up Δ for a plate demodulated as in Eq. 35. Only some steps leak temperature."""
    return TERMS + TEMPERATURE_TERMS * demodulations(given)["eq35"].is_aliased


def term_values(delta: Real) -> Real:
    """ε, ρ, Δ_QI and Δ_UI, on the last axis."""
    return np.concatenate([epsilon_rho(delta[..., 1:, 1:]), delta[..., 1:, 0]], axis=-1)


def _whole_view(instrument: Instrument, model: Parameters, directions: Real, roughly: bool = False) -> View:
    """Every detector, or with a face or a band as many as take the same time."""
    face, band = smearing(instrument, directions)
    if roughly and model.alpha.shape[-1] > _LEAST_STAND_INS:
        return View(instrument, model.alpha, directions, _ROUGH_STAND_INS)
    count = model.alpha.shape[-1] // (len(face.weights) * len(band.weights))
    return View(instrument, model.alpha, directions, max(count, _LEAST_STAND_INS))


def leakage(
    setup: Setup,
    truth: Parameters,
    model: Parameters,
    directions: Real,
    true_setup: Setup | None = None,
    demodulation: str = "eq35",
    roughly: bool = False,
) -> Real:
    """The `terms_of` the setup's plate, over the whole beam. true_setup: where it is not the model's.

    roughly: with a few stand-ins for many detectors. They suit a nominal model, whose error the
    detectors mostly share, but not a fitted one, where each detector's own noise makes much of ε.
    """
    true_setup, way = true_setup or setup, demodulations(setup.modulation)[demodulation]
    view, (gram, cross) = _whole_view(setup.instrument, model, directions, roughly), np.zeros((2, 4, 4))
    for assumed, actual in zip(
        view.products(setup.instrument, model), view.products(true_setup.instrument, truth), strict=True
    ):
        gram += moments(assumed, assumed)
        cross += moments(assumed, np.subtract(actual, assumed, out=actual))
    maps = Maps(gram, way.mix(setup.modulation, model.hwp_jones))
    delta = maps.error(cross, way.mix(true_setup.modulation, truth.hwp_jones))
    return term_values(delta)[: len(terms_of(setup.modulation))]


def leakage_gradients(model: Model, directions: Real, demodulation: str = "eq35") -> list[dict[str, Array]]:
    """The gradients of `leakage` by the true instrument's unknowns, where those equal the model's."""
    setup, parameters = model.setup, model.parameters
    way = demodulations(setup.modulation)[demodulation]
    view = _whole_view(setup.instrument, parameters, directions)
    gram = np.sum([moments(part, part) for part in view.products(setup.instrument, parameters)], axis=0)
    maps = Maps(gram, way.mix(setup.modulation, parameters.hwp_jones))
    # Each term of Δ is Σ weight × δR, with a weight that is a mixture (channel, 4) of the model's products.
    entries = term_values(np.eye(9).reshape(3, 3, 3, 3))[..., : len(terms_of(setup.modulation))]
    weights = np.einsum("abn,akt->ntbk", entries, maps.reading.reshape(3, 4, 3)).reshape(-1, 9, 4)

    few = model.of_detectors(view.stand_ins.chosen).with_values(alpha=view.stand_ins.alpha)
    channels, rows = way.channels(setup.modulation), jones_rows(parameters)
    totals: list[dict[str, Array]] = [{} for _ in weights]
    for patch, parts in zip(view.patches, view.waves(setup.instrument, parameters), strict=True):
        sky = few.on_sky(patch, channels)
        fields = [(wave, combined_field(wave.alpha, wave.beta, rows)) for wave in parts]
        products = sum(field_products(field) for _, field in fields)
        for total, weight in zip(totals, weights, strict=True):
            gradient = _gradient(sky, fields, np.asarray(products), weight, maps.mix.reshape(9, 4))
            for name in (kind.name for kind in sky.unknowns.reported if kind.is_on_sky):
                total[name] = total.get(name, 0) + sky.unknowns.view(gradient, name)
    return [total | {"alpha": view.stand_ins.spread(total["alpha"])} for total in totals]


def _by_field(hermitian: Real, field: Complex) -> Complex:
    """H F*, with H as its xx, its yy and the two parts of its xy: (plane, 4, detector, direction)."""
    result = np.empty_like(field)
    for some in blocks(field.shape[2], field[:, :, :1].size, budget=2**15):
        xx, yy, real, imaginary = hermitian[:, :, some].swapaxes(0, 1)
        (x, y), xy = field[:, :, some].conj().swapaxes(0, 1), real + 1j * imaginary
        result[:, 0, some], result[:, 1, some] = xx * x + xy * y, xy.conj() * x + yy * y
    return result


def _gradient(
    sky: Model, fields: list[tuple[Wave, Complex]], products: Real, weight: Real, mix: Real
) -> Step:
    """Of Σ (weight × products) R. R changes by 2 Re(δF W F†) + F δW F†, with F = Σ_i α_i β_i row_i."""
    rows, wavenumber = sky.derivatives.rows, sky.setup.instrument.wavenumber
    # The weights of the channels, times their W, add up to one Hermitian matrix for each direction.
    hermitian = (2 * mix.T @ weight @ products.reshape(len(products), 4, -1)).reshape(products.shape)
    totals: list[Array] = []
    for (alpha, beta, tone, offset), field in fields:
        by_field = _by_field(hermitian, field)
        per_detector = (beta[:, None] @ by_field.mT).swapaxes(1, 2)
        per_direction = (alpha[:, None] @ by_field).swapaxes(1, 2)
        by_alpha, by_beta = (
            factor * (rows[:, :, None] @ sums)[:, :, 0]
            for factor, sums in ((alpha, per_detector), (beta, per_direction))
        )
        if tone:  # a phase is a path, and scales with the frequency
            by_alpha.imag *= 1 + tone
            by_beta.imag *= 1 + tone
        by_position = -wavenumber * by_alpha.imag.sum(axis=0) @ offset  # across the face
        parts = [by_alpha, by_beta, (per_detector @ alpha[..., None])[..., 0], by_position]
        totals = [total + part for total, part in zip(totals, parts, strict=True)] if totals else parts
    by_coherence = weight @ moments(products, products) @ _MIX_BY_COHERENCE
    gradient = sky.gradient(totals[0], totals[1], totals[2], by_coherence.reshape(-1, 2, 2))
    sky.unknowns.view(gradient, "horn_position")[...] += totals[3]
    return gradient
