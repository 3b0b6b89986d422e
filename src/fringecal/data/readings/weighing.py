"""What has to be learnt from a fit to readings: the faint modes, the noise, the glitches and the jitter.

Modes of the face, the band and the polarisation with less than 10⁻⁵ of the power are held at the latest
model. With more than 3·10⁷ data × horns that becomes 10⁻³, the Fisher matrix leaves out up to 0.5%, and all
slopes are in single precision, as χ² is if its rounding allows. Both shares are smaller for large arrays and
for patterns that keep most horns open, whose steps would otherwise overshoot.
"""

from dataclasses import replace

import numpy as np

from fringecal.arrays import ratio
from fringecal.data.chance import chi2_is_acceptable
from fringecal.data.readings.noise import Misfit, estimated_noise, without_glitches
from fringecal.data.readings.stored import ReadingData
from fringecal.instrument.combining import Polarisation, ReadingOptics, SmearingModes
from fringecal.kernels.reading_weights import left_by_fit
from fringecal.unknowns.model import Model

_TEMPER = 0.03  # the relative error of a reading, to a start
_ROUGH_JITTER = 0.003
_FITTED_IF_FEW = 1e-5  # in place of `left_by_fit`
_FIRST_SLACK, _LAST_SLACK = 0.02, 1e-5
_SETTLED = 0.02  # relative change of the noise
_TOLERATED_JITTER = 0.2  # of the stated one
_ROUNDING = 4e-7  # of χ² in single precision, over the root of the weights' `signal`


def tempered(data: ReadingData, model: Model) -> ReadingData:
    """With weights that allow for a model that is still far off, and with that model's P_max.

    The few readings on a peak of the beam would outweigh all others and bend χ² into narrow valleys. These
    weights fit amplitudes in effect, and give a glitch no more pull than an error of 100%.
    """
    offset = model.value("detector_offset")
    sums, offset, weight = (
        np.zeros((2, *data.power.shape[1:])),
        offset[data.weights.planes, None],
        data.given.like(),
    )
    for run in weight.runs:
        used = data.usable(run) > 0
        sums += np.sum(used * np.sqrt(abs(data.power[run] - offset)), axis=1), used.sum(axis=1)
    level, signal, brightest = ratio(*sums)[:, None] ** 2, 0.0, np.full(sums.shape[1:], 1e-100)
    for run, _, _, power in data.response(model).roughly(0.1).blocks():
        given, size = data.usable(run), np.maximum(abs(data.power[run] - offset), abs(power))
        brightest = np.maximum(brightest, abs(power).max(axis=1))
        noise = 0 if data.noise else ratio(np.ones(1), given)
        weight[run] = values = ratio(given > 0, noise + _TEMPER**2 * level * (level + size))
        signal += float(np.sum(values * size**2))
    weights = replace(
        data.weights,
        weight=weight,
        jitter=max(data.stated_jitter, _ROUGH_JITTER),
        brightest=brightest,
        signal=signal,
    )
    return replace(
        data, weights=weights, dtype=weights.quick, slack=None if data.slack is None else 10 * _FIRST_SLACK
    )


def reweighed(
    data: ReadingData, model: Model, dof: int, is_first: bool = False
) -> tuple[ReadingData, Model, bool]:
    """The data weighted by their residuals from a fit; the same model, with κ referred to its own brightest
    readings; and whether the noise, the cut and the jitter stayed.

    is_first: the fit is one to `tempered` data, and says nothing of the jitter.
    """
    data, planes = _with_optics_of(data, model), data.weights.planes
    misfit = Misfit.of(data, model)
    brightest = np.where(misfit.brightest > 0, misfit.brightest, 1)
    compression = model.value("compression").copy()
    compression[planes] *= brightest / data.weights.brightest
    if model.unknowns.is_fitted("compression"):
        model = model.with_values(compression=compression)

    jitter = data.stated_jitter if is_first else _jitter(data, misfit, dof)
    settled, noise, weight = jitter == data.weights.jitter and not is_first, data.noise, data.given.like()
    if noise is None:
        for run in weight.runs:
            weight[run] = data.usable(run)
    else:
        noise = estimated_noise(data, misfit, dof, weight)
        assert data.noise is not None
        settled &= bool(abs(noise.level / data.noise.level - 1).max() < _SETTLED)
    slack, glitches = data.slack, None
    if slack is not None:
        slack = slack / 10 if slack > 5 * _LAST_SLACK else 0.0
        glitches, is_steady, slack = without_glitches(data, misfit, weight, slack)
        settled &= is_steady and not slack
    signal = sum(float(np.sum(weight[run] * misfit.power[run] ** 2)) for run in weight.runs)
    weights = replace(data.weights, weight=weight, jitter=jitter, brightest=brightest, signal=signal)
    is_rough_enough = _ROUNDING * signal**0.5 < 1e-8 * model.parameters.alpha.size
    dtype = weights.quick if is_rough_enough else np.complex128
    return (
        replace(data, weights=weights, noise=noise, dtype=dtype, slack=slack, glitches=glitches),
        model,
        settled,
    )


def _with_optics_of(data: ReadingData, model: Model) -> ReadingData:
    """The faint modes of the face and of the polarisation, as this model has them.

    What is left out of them altogether changes χ² by about 0.1.
    """
    weights = data.weights
    signal = sum(float(np.sum(data.usable(run) * data.power[run] ** 2)) for run in data.power.runs)
    accuracy = float(np.clip(0.3 / np.sqrt(weights.signal if data.noise else signal), 1e-12, 1e-6))
    every = SmearingModes.of(model.setup, model.parameters, weights.planes, accuracy)
    count = every.needed(left_by_fit(weights.patterns) if weights.is_large else _FITTED_IF_FEW)
    weights = replace(weights, smearing=every.part(slice(count)))
    state = model.setup, model.parameters, model.value("switch_leak"), weights.planes, weights.smearing
    fitted = replace(ReadingOptics.of(*state, weights.is_whole), dtype=weights.quick)
    faint = [replace(fitted, smearing=every.part(slice(count, None)))] if count < len(every.left) else []
    if not weights.is_whole:
        lacking = ReadingOptics.of(*state).polarisation.coherence - fitted.polarisation.coherence
        modes = [Polarisation.whole(part, slice(1)) for part in lacking]
        faint.append(
            replace(fitted, polarisation=Polarisation(*map(np.concatenate, zip(*modes, strict=True))))
        )
    if not faint:
        return replace(data, weights=weights, remainder=None)
    remainder, gain = data.power.like(), (abs(fitted.alpha) ** 2).mean(axis=1, keepdims=True)
    for number, optics in enumerate(faint):
        for run, power in replace(optics, alpha=optics.alpha / np.sqrt(gain)).powers(weights.patterns):
            remainder[run] = gain * power + (remainder[run] if number else 0)
    return replace(data, weights=weights, remainder=remainder)


def _jitter(data: ReadingData, misfit: Misfit, dof: int) -> float:
    """The one in use, unless the readings' own source powers scatter by more than it and the noise allow."""
    jitter, seen = data.weights.jitter, misfit.information > 0
    if not (jitter and seen.any()) or dof < 1:
        return jitter
    own = misfit.source[seen] * (1 + 1 / (misfit.information[seen] * jitter**2))  # without the prior
    noise = max(1.0, misfit.chi2 / max(dof - float(misfit.absorbed.sum()), 1)) / misfit.information[seen]
    share = jitter**2 / (jitter**2 + noise)
    scale = np.sum(share) / np.sum(share**2)
    is_stated = jitter == data.stated_jitter
    if is_stated and chi2_is_acceptable(scale * np.sum(share**2 * own**2) / jitter**2, scale * np.sum(share)):
        return jitter
    found = jitter
    for _ in range(30):  # the most likely
        weight = (found**2 + noise) ** -2.0
        found = float(
            np.clip(np.average(own**2 - noise, weights=weight), data.stated_jitter**2, 0.3**2) ** 0.5
        )
    return found if abs(found / jitter - 1) > (_TOLERATED_JITTER if is_stated else 2 * _SETTLED) else jitter
