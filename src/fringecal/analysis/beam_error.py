"""One number for the error of the synthesised beam, and its slopes by the unknowns.

It is the rms of model − true over that of the true beam, after one overall scale, for I = Q = 1.
The rms runs over the plate's steps, the model's detectors, and the sky within one primary width of the axis.
"""

import numpy as np
import scipy

from fringecal.analysis.beam import ROUGH
from fringecal.arrays import Real
from fringecal.instrument.layouts import sunflower_directions
from fringecal.instrument.modulation import Modulation, stepped
from fringecal.instrument.optics import Instrument
from fringecal.instrument.smearing import band_samples, face_samples
from fringecal.instrument.synthesis import synthesised_beam, waves
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_ROWS = 1024


def _directions(instrument: Instrument) -> Real:
    """They sample each peak of the beam a few times."""
    radius = min(float(np.median(instrument.primary_fwhm)), 1.0)
    if instrument.primary_profile is not None:
        radius = min(radius, instrument.primary_profile.reach)
    return sunflower_directions(max(400, 16 * len(instrument.horn_position)), radius)


def _channels(model: Model) -> Modulation:
    return stepped(model.setup.modulation.angle, (1, 1, 0, 0))


def beam_error(truth: Model, model: Model, planes: slice) -> float:
    sky = _directions(truth.unknowns.given.instrument)
    true, ours = (
        synthesised_beam(one.setup.instrument, one.parameters, sky, _channels(one), planes, ROUGH)
        for one in (truth, model)
    )
    return float(
        np.linalg.norm(ours * (np.vdot(ours, true) / np.vdot(ours, ours)) - true) / np.linalg.norm(true)
    )


def mixing(rows: int, count: int, rng: np.random.Generator) -> "scipy.sparse.csr_array":
    """(at most `rows`, count): it adds numbers with random signs, which keeps the mean of their squares' sum.

    A sum that is due to a single mode comes out with a relative scatter of √(2 / rows).
    """
    rows = min(rows, count)
    places = rng.permutation(count) % rows, np.arange(count)
    return scipy.sparse.csr_array((rng.choice([-1.0, 1.0], count), places), (rows, count))


def beam_slopes(model: Model, planes: slice) -> tuple[Unknowns, Step]:
    """A batch of gradients, whose squares on a small step add up to the square of its `beam_error`.

    They are laid out by the unknowns that come with them. The horns' own rows of J_horn are taken as ideal.
    """
    instrument, directions = model.setup.instrument, _directions(model.unknowns.given.instrument)
    sky = model.on_sky(directions, _channels(model))
    by, places = sky.derivatives, sky.unknowns.indices
    samples = face_samples(instrument, ROUGH), band_samples(instrument, directions, ROUGH)
    (_, n_h, n_q), n_c = model.parameters.alpha.shape, len(by.coherence)
    count, read = n_c * n_q * len(directions), range(2)[planes]
    mixes = mixing(_ROWS, len(read) * count, np.random.default_rng(0)).tocsc()
    rows = mixes.shape[0]
    slopes = Step(np.zeros((rows, 2, n_h, n_q), complex), np.zeros((rows, sky.unknowns.size)))
    beam, start = np.zeros(rows), 0
    for plane in read:
        parts = list(waves(instrument, model.parameters, directions, *samples, slice(plane, plane + 1)))
        strength = by.coherence[:, plane, plane].real
        for detector in range(n_q):
            # With ideal rows the beam is strength × power, and power changes by Re Σ_i by_log δ ln(α_i β_i).
            fields = (wave.beta[0].T * wave.alpha[0, :, detector] for wave in parts)
            by_log = np.asarray(sum(2 * each * each.sum(axis=1, keepdims=True).conj() for each in fields))
            power = by_log.real.sum(axis=1) / 2
            each = [mixes[:, start + len(power) * c : start + len(power) * (c + 1)] for c in range(n_c)]
            start += n_c * len(power)
            whole = sum(value * mix for value, mix in zip(strength, each, strict=True))
            beam += whole @ power
            slopes.alpha[:, plane, :, detector] = whole @ by_log.conj()
            for k, own in enumerate(places.own_beta[plane].T):
                slopes.rest[:, own] += whole @ (by_log * by.own_beta[plane, :, k].T).real
            slopes.rest[:, places.shared_beta] += (
                whole @ np.einsum("ni,ikn->nk", by_log, by.shared_beta[plane]).real
            )
            for c, mix in enumerate(each):
                crossed = by.own_rows[plane] @ by.coherence[c, :, plane]
                slopes.rest[:, places.rows[plane]] += ((mix @ by_log)[..., None] * crossed).real
                slopes.rest[:, places.coherence] += np.outer(
                    mix @ power, by.shared_coherence[:, c, plane, plane].real
                )
    unit, length = beam / np.linalg.norm(beam), np.linalg.norm(beam)
    alpha, rest = (
        (part - np.multiply.outer(unit, np.tensordot(unit, part, 1))) / length
        for part in (slopes.alpha, slopes.rest)
    )
    return sky.unknowns, Step(alpha, rest)
