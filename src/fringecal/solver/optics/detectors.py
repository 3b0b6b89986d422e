"""Each detector against a model of the optics: its gain, and whether it shows the fringes at all."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Mask, Real, ratio
from fringecal.data.chance import chi2_is_acceptable
from fringecal.data.readings.stored import ReadingData
from fringecal.data.stored import StoredData
from fringecal.instrument.measurement import predicted
from fringecal.unknowns.model import Model

_SIGNIFICANT = 1.0, 3.0  # standard deviations that a gain needs, where all are faint and where most are plain
_BY_CHANCE, _UNEXPLAINED = 1e-7, 0.1  # a χ² this unlikely, and this share of the data's power, is no noise
_FOLLOWING = 5.0  # standard deviations


class Detectors(NamedTuple):
    """Each is (plane, detector). field: the factor that α needs.

    silent: its data are noise, a constant, or far noisier than their σ. inverted: they have the wrong sign.
    has_fringe: whether all together show more than noise does.
    """

    field: Real
    measured: Mask
    silent: Mask
    inverted: Mask
    has_fringe: bool

    @property
    def left_out(self) -> Mask:
        return self.silent | self.inverted


def judged_detectors(data: StoredData | ReadingData, model: Model) -> Detectors:
    """From all of the data, so that a detector which was left out can come back."""
    from scipy.special import chdtri  # slow to import, and a study's jobs never need it

    count, total, y, m, power, overlap, norm, size, expected = _sums(data, model)
    measured, field = count > 0, np.sqrt(ratio(abs(overlap), norm))
    if isinstance(data, ReadingData):  # whose mean any constant would give
        whole, field, count = power, ratio(size, expected), count - 1
        power, overlap, norm = (
            x - ratio(a * b, total) for x, a, b in ((power, y, y), (overlap, y, m), (norm, m, m))
        )
        power, overlap = (x * (power > 1e-12 * whole) for x in (power, overlap))
    explained, dof = ratio(overlap**2, abs(norm)), np.maximum(count - 1, 1)
    left = np.maximum(power - explained, 1e-12 * power)
    noise, erratic = left / dof, np.zeros_like(measured)
    if isinstance(data, StoredData) and data.noise is None:
        noise = np.full_like(left, max(np.median((left / chdtri(dof, 0.5))[measured]), 1))
        erratic = measured & (left > noise * chdtri(dof, _BY_CHANCE)) & (left > _UNEXPLAINED * power)
        following = ratio(overlap, np.sqrt(power * norm / np.maximum(count, 1)))[erratic]
        # If they follow the model, the fault may lie with that, and only the robust loss leaves them out.
        if data.cut is None and following.sum() > _FOLLOWING * np.sqrt(erratic.sum()):
            erratic[...] = False
    score = np.sign(overlap) * np.sqrt(ratio(explained, noise))
    least = np.clip(np.median(abs(score[measured])) / 4, *_SIGNIFICANT)
    inverted = (score < -_SIGNIFICANT[1]) & ~erratic
    silent = measured & ~inverted & (erratic | (score < least))
    if not (measured & ~silent & ~inverted).any():
        silent = inverted = np.zeros_like(measured)
    has_fringe = not chi2_is_acceptable(
        float(np.sum(score[~erratic] ** 2)), float(np.sum(measured & ~erratic))
    )
    return Detectors(np.where(field > 0, field, 1), measured, silent, inverted, has_fringe)


def found_offsets(data: ReadingData, model: Model) -> Real:
    """Those with which each detector's readings have the model's ratio of the mean to the scatter."""
    _, total, y, m, power, _, norm, *_ = _sums(data, model, 1.0)
    gain = np.sqrt(ratio(abs(power - ratio(y * y, total)), abs(norm - ratio(m * m, total))))
    return ratio(y - gain * m, total)


def _sums(data: StoredData | ReadingData, model: Model, exponent: float = 0.5) -> Real:
    """The count, and then the weighted sums of 1, y, m, y², y m, m², |y| and |m| for data y and a model m."""
    sums, planes = np.zeros((9, *model.parameters.alpha.shape[::2])), data.weights.planes
    for y, m, weight in (
        _of_readings(data, model, exponent) if isinstance(data, ReadingData) else _of_fringes(data, model)
    ):
        axes, wy, wm = tuple(range(1, y.ndim - 1)), weight * y, weight * m
        terms = (weight > 0, weight, wy, wm, wy * y, wy * m, wm * m, abs(wy), abs(wm))
        sums[:, planes] += [term.sum(axis=axes) for term in terms]
    return sums


def _of_fringes(data: StoredData, model: Model) -> Iterator[tuple[Real, Real, Real]]:
    factors = model.factors.of_planes(data.planes)
    for i, j, fringe, weight, _ in replace(data, left_out=None).blocks():
        yield fringe, predicted(*factors.on_baselines(i, j)), np.broadcast_to(weight, fringe.shape)


def _of_readings(data: ReadingData, model: Model, exponent: float) -> Iterator[tuple[Real, Real, Real]]:
    """With the exponent ½ they are amplitudes, so that neither a peak of the beam nor a glitch decides."""
    response = data.response(model)
    for run, _, _, power in response.blocks():
        y, m = (np.sign(x) * abs(x) ** exponent for x in (data.power[run] - response.offset, power))
        yield y, m, 1.0 * (data.given[run] > 0)
