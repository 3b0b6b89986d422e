"""From the nominal instrument to one that roughly gives the readings: gains, offsets, and what is dead."""

import numpy as np

from fringecal.arrays import Mask, Real, ratio
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import ReadingData
from fringecal.errors import InputError
from fringecal.solver.start.direction_scores import Amplitudes
from fringecal.solver.start.directions import Aligner, sample
from fringecal.solver.start.gains import Gains
from fringecal.unknowns.model import Model

_SAMPLE = 2000  # readings
_CERTAIN = 6.0  # standard deviations of a correlation
_DARK = 0.15  # of the amplitude at the better pointings
_BRIGHTEST = 3.0  # times the mean amplitude, so that neither a peak nor a glitch decides


def find_reading_gains(data: ReadingData, model: Model, options: SolverConfig) -> tuple[Model, Gains, Mask]:
    """The model with the data's directions, gains and any offsets; and the pointings without a source."""
    if model.unknowns.is_fitted("detector_offset"):
        model = model.with_values(detector_offset=_offsets(data))
    aligner, planes = Aligner(data, model, options), data.weights.planes
    amplitudes = aligner.amplitudes
    if _is_upside_down(amplitudes):
        raise InputError("power falls where the source gets brighter, for every detector; change its sign")
    model = aligner.aligned(model)
    found, expected, used = amplitudes.measured, aligner.expected(model), amplitudes.used
    gain = ratio(abs(found).sum(axis=1, keepdims=True), abs(expected).sum(axis=1, keepdims=True))
    most = _BRIGHTEST * ratio(abs(expected).sum(axis=1, keepdims=True), used.sum(axis=1, keepdims=True))
    found, expected = ratio(found, gain).clip(-most, most), expected.clip(-most, most)

    silent, inverted = np.zeros((2, 2, used.shape[2]), bool)
    silent[planes], inverted[planes] = _faulty(found, expected, used)
    live = ~(silent | inverted)[planes, None]
    match, norm = (
        np.bincount(amplitudes.patterns.pointing, (live * x * expected).sum(axis=(0, 2)), data.weights.n_p)
        for x in (found, expected)
    )
    amplitude = ratio(match, norm)
    dark = (norm > 0) & (abs(amplitude) < _DARK * np.quantile(amplitude[norm > 0], 0.85))

    alpha = model.value("alpha").copy()
    alpha[planes] *= np.where(gain > 0, gain, np.median(gain[gain > 0]) if gain.any() else 1)
    gains = Gains(data.weights.seen_alpha(0), silent, inverted, np.zeros(alpha.shape[:2], bool))
    model = model.with_values(alpha=alpha)
    moved = (model.value("pointing_direction") != data.setup.pointing_direction).any(axis=1)
    if (doubted := moved & ~dark).any():
        model = aligner.rescanned(model, doubted)
    return model, gains, dark


def _offsets(data: ReadingData) -> Real:
    """A detector's faintest readings are nearly dark, and signed ones lie about zero."""
    few = data.some(sample(data, _SAMPLE, 1))
    used, offset = few.usable(slice(None)) > 0, np.zeros((2, data.power.shape[2]))
    ranked = np.sort(np.where(used, few.power[:], np.inf), axis=1)
    place = (used.sum(axis=1, keepdims=True) * (0.5 if data.weights.is_signed else 0.03)).astype(int)
    offset[data.weights.planes] = np.nan_to_num(np.take_along_axis(ranked, place, 1)[:, 0], posinf=0)
    return offset


def _is_upside_down(amplitudes: Amplitudes) -> bool:
    """Against the beam and the channels alone, which need no direction to be right."""
    level, used = (amplitudes.level * np.sign(amplitudes.channel))[..., None], amplitudes.used
    count = used.sum(axis=1, keepdims=True)
    found, expected = (
        (x - ratio((x * used).sum(axis=1, keepdims=True), count)) * used for x in (amplitudes.measured, level)
    )
    spread = np.sqrt(((found * expected) ** 2).sum(axis=1))
    return bool(
        spread.any() and (ratio((found * expected).sum(axis=1), spread)[spread > 0] < -_CERTAIN).all()
    )


def _faulty(found: Real, expected: Real, used: Mask) -> tuple[Mask, Mask]:
    """The detectors that do not follow the model, and those that do the opposite: (plane, detector)."""
    count = used.sum(axis=1)
    found, expected = ((x - ratio(x.sum(axis=1), count)[:, None]) * used for x in (found, expected))
    own, other = (found**2).sum(axis=1), (expected**2).sum(axis=1)
    is_constant = (own <= 1e-20 * other) & (count > 1)
    score = ratio((found * expected).sum(axis=1), np.sqrt(own * other)) * np.sqrt(count) * ~is_constant
    silent, inverted = is_constant, np.zeros_like(is_constant)
    if (typical := np.median(score[count > 0])) > 2 * _CERTAIN:  # or else the fault lies with the model
        could = typical * np.sqrt(count / np.median(count[count > 0])) > 2 * _CERTAIN
        silent, inverted = is_constant | (could & (abs(score) < _CERTAIN)), score < -_CERTAIN
    return silent & ~(silent | (count == 0)).all(), inverted
