"""From the nominal instrument to one that roughly gives the readings: gains, directions, and what is dead."""

import math
from dataclasses import replace

import numpy as np

from fringecal.arrays import Index, Mask, Real, ratio
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import ReadingData
from fringecal.solver.start.gains import Gains
from fringecal.solver.start.periodogram import Periodogram
from fringecal.unknowns.model import Model

_ALTERNATIONS = 4
_SAMPLE, _FOR_A_POINTING = 2000, 8  # readings
_CERTAIN = 6.0  # standard deviations of a correlation
_DARK = 0.15  # of the median pointing's amplitude
_BETTER = 0.7  # of the misfit at a nearer direction


def sample(data: ReadingData, count: int, at_least: int) -> Index:
    """About so many readings, with as many at each pointing; they owe nothing to the data."""
    groups, rng = data.weights.patterns.by_pointing(), np.random.default_rng(0)
    each = max(at_least, -(-count // len(groups)))
    return np.sort(
        np.concatenate([run.start + rng.permutation(run.stop - run.start)[:each] for _, run in groups])
    )


def _root(values: Real) -> Real:
    return np.sign(values) * np.sqrt(abs(values))


def _powers(data: ReadingData, model: Model) -> Real:
    return np.concatenate([lit.power for lit in data.response(model).roughly(0.1).lit()], axis=1)


def find_reading_gains(data: ReadingData, model: Model, options: SolverConfig) -> tuple[Model, Gains, Mask]:
    """The model with the data's directions, gains and any offsets; and the pointings without a source."""
    few, planes = data.some(sample(data, _SAMPLE, _FOR_A_POINTING)), data.weights.planes
    measured, used = few.power[:], few.usable(slice(None)) > 0
    if model.unknowns.is_fitted("detector_offset"):
        offset, ranked = (
            np.zeros_like(model.value("detector_offset")),
            np.sort(np.where(used, measured, np.inf), axis=1),
        )
        place = (used.sum(axis=1, keepdims=True) * (0.5 if data.weights.is_signed else 0.03)).astype(int)
        offset[planes] = np.nan_to_num(np.take_along_axis(ranked, place, 1)[:, 0], posinf=0)
        model, measured = model.with_values(detector_offset=offset), (measured - offset[planes, None]) * used
    model = _aligned(data, few, model, options)

    found, expected = _root(measured), _root(_powers(few, model)) * used
    pointing = few.weights.patterns.pointing
    gain = ratio(abs(found).sum(axis=1, keepdims=True), abs(expected).sum(axis=1, keepdims=True))
    found = ratio(found, gain).clip(-(most := 2 * abs(expected).max(axis=1, keepdims=True)), most)
    agreement, chance = _correlation(found, expected, used)
    silent, inverted = abs(agreement) < _CERTAIN * chance, agreement < -_CERTAIN * chance
    has_data = data.weights.seen_alpha(0)[planes].any(axis=1)
    is_constant = ~np.isfinite(chance) & (used.sum(axis=1) > _CERTAIN**2)
    if not np.median(agreement[has_data] / chance[has_data]) > 2 * _CERTAIN:  # then the test tells nothing
        silent, inverted = is_constant, np.zeros_like(inverted)
    silent &= has_data & (used.sum(axis=1) > 4 * _CERTAIN**2) | is_constant
    live = ~(silent | inverted)[:, None]
    sums = [
        np.bincount(pointing, (live * x * expected).sum(axis=(0, 2)), data.weights.n_p)
        for x in (found, expected)
    ]
    amplitude, seen = ratio(*sums), sums[1] > 0
    dark = seen & (abs(amplitude) < _DARK * np.median(amplitude[seen])) if seen.any() else seen

    alpha, whole = model.value("alpha").copy(), np.zeros((2, 2, len(has_data[0])), bool)
    alpha[planes] *= np.where(gain > 0, gain, np.median(gain[gain > 0]) if gain.any() else 1)
    whole[:, planes] = silent, inverted & ~silent
    if (whole.any(axis=0)[planes] | ~has_data).all():
        whole[:] = False
    gains = Gains(data.weights.seen_alpha(0), *whole, np.zeros(alpha.shape[:2], bool))
    return model.with_values(alpha=alpha), gains, dark


def _correlation(first: Real, other: Real, used: Mask) -> tuple[Real, Real]:
    """Over the readings, and its scatter by chance, which is infinite for a constant: (plane, detector)."""
    count = used.sum(axis=1)
    first, other = ((x - ratio(x.sum(axis=1), count)[:, None]) * used for x in (first, other))
    spread = np.sqrt((first**2).sum(axis=1) * (other**2).sum(axis=1))
    varies = (first**2).sum(axis=1) > 1e-20 * count
    return ratio((first * other).sum(axis=1), spread) * varies, np.where(
        varies, np.maximum(count, 1) ** -0.5, np.inf
    )


def _aligned(data: ReadingData, few: ReadingData, model: Model, options: SolverConfig) -> Model:
    """With each detector's α tilted, and each pointing moved, to where the data show them."""
    unknowns, instrument = model.unknowns, data.setup.instrument
    periodogram = Periodogram(data, model, math.radians(options.pointing_search_deg))
    width = np.max(unknowns.priors.get("pointing_direction", 0))

    def tilted(model: Model, tilts: Real) -> Model:
        phase = instrument.wavenumber * instrument.horn_position @ tilts.mT
        return model.with_values(alpha=model.value("alpha") * np.exp(1j * phase))

    is_tilted = False
    for number in range(2 * _ALTERNATIONS):
        if (number % 2 == 0) == (width < periodogram.fringe / 4):  # what is less well known goes first
            moves = periodogram.tilts(model)
            model, is_tilted = tilted(model, moves), is_tilted or moves.any()
        else:
            moves = periodogram.shifts(model)[:, 0] * (width > 0)
            model = model.with_values(pointing_direction=model.value("pointing_direction") + moves)
        if number and not moves.any():
            break
    if is_tilted:  # then phases cannot tell a common offset of the pointings, and nominal is the best guess
        offsets = model.value("pointing_direction") - unknowns.nominal["pointing_direction"]
        common = np.median(offsets[periodogram.pointings], axis=0)
        offsets[periodogram.pointings] -= common
        model = tilted(model, common[None, None]).with_values(
            pointing_direction=unknowns.nominal["pointing_direction"] + offsets
        )
    return model


def rescan_readings(data: ReadingData, model: Model, options: SolverConfig) -> Model:
    """The fitted model with each pointing moved to another peak near nominal, if the powers fit it far better."""
    if not model.unknowns.is_fitted("pointing_direction"):
        return model
    few, nominal = (
        data.some(sample(data, _SAMPLE, _FOR_A_POINTING)),
        model.unknowns.nominal["pointing_direction"],
    )
    centred = model.with_values(pointing_direction=nominal)
    shifts = Periodogram(data, centred, math.radians(options.pointing_search_deg)).shifts(centred)
    measured = _root(few.power[:] - model.value("detector_offset")[data.weights.planes, None])
    weight = few.weights.weight[:] > 0
    weight = ratio(weight * 1.0, (weight * measured**2).sum(axis=1, keepdims=True))

    def misfit(candidate: Model) -> Real:
        square = weight * (measured - _root(_powers(few, candidate))) ** 2
        return np.bincount(few.weights.patterns.pointing, square.sum(axis=(0, 2)), len(nominal))

    found, least = model.value("pointing_direction").copy(), misfit(model)
    for shift in np.unique(shifts, axis=1).swapaxes(0, 1):
        plain = {"pointing_direction": nominal + shift, "source_power": np.ones(len(nominal))}
        better = (other := misfit(model.with_values(**plain))) < _BETTER * least
        found[better], least[better] = (nominal + shift)[better], other[better] / _BETTER
    moved = (found != model.value("pointing_direction")).any(axis=1)
    power = (
        {"source_power": np.where(moved, 1, model.value("source_power"))}
        if model.unknowns.is_fitted("source_power")
        else {}
    )
    return replace(model.with_values(pointing_direction=found, **power))
