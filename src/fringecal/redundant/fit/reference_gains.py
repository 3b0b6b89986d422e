"""Smooth gains to which every sample's degeneracies are tied, so that flags and wraps make no jumps.

Each feed gets one amplitude, one phase and one delay. These have no degenerate part, so in a sample that
lacks no antenna the reference only says which way round each phase is counted, and Eq. 25 holds exactly.
"""

import numpy as np

from fringecal.arrays import Complex, Real, blocks
from fringecal.redundant.linear.degeneracies import Degeneracies
from fringecal.redundant.linear.phases import unit

_TEMPLATES, _JUDGES = 5, 16
_ROUNDS = 2


def _aligned(factors: Complex, template: Complex, free: Degeneracies) -> Complex:
    return factors * np.exp(-1j * free.phase_part(factors * template.conj()))


def _some(rows: Complex, count: int) -> Complex:
    return rows[np.unique(((np.arange(count) + 0.5) * len(rows) / count).astype(int))]


def _consensus(factors: Complex, free: Degeneracies) -> Complex:
    """The phases that rows share, up to degeneracies. Several rows are tried as a start: any may be bad."""
    factors = factors[factors.any(axis=1)]
    if not len(factors):
        return np.ones(factors.shape[1], complex)
    judges = _some(factors, _JUDGES)
    means = [_aligned(judges, template, free).sum(axis=0) for template in _some(factors, _TEMPLATES)]
    mean = _aligned(factors, max(means, key=lambda mean: abs(mean).sum()), free).sum(axis=0)
    return np.where(mean == 0, 1, unit(mean * np.exp(-1j * free.phase_part(mean))))


def _first_slopes(factors: Complex, offsets: Real, free: Degeneracies) -> Real:
    """Phase per unit of frequency, from neighbouring channels at the most common spacing."""
    order = np.argsort(offsets)
    gaps = np.diff(offsets[order])
    spacings, counts = np.unique(gaps[gaps > 0].round(9), return_counts=True)
    spacing = spacings[counts.argmax()]
    lower = np.flatnonzero(gaps.round(9) == spacing)
    steps = factors[:, order[lower + 1]] * factors[:, order[lower]].conj()
    return np.angle(_consensus(steps.reshape(-1, steps.shape[-1]), free)) / spacing


def _further_slopes(spectra: Complex, offsets: Real) -> Real:
    """The slope left in each column of `spectra` (channel, feed): a delay transform, then least squares."""
    reach = min(1 / np.diff(np.unique(offsets)).min(), 8 * len(offsets))
    trials = np.pi / 2 * np.arange(-int(2 * reach), int(2 * reach) + 1)
    trials = trials[np.argsort(abs(trials), kind="stable")]
    parts = blocks(len(trials), len(offsets))
    power = np.concatenate([abs(np.exp(-1j * np.outer(trials[part], offsets)) @ spectra) for part in parts])
    slopes = trials[power.argmax(axis=0)]
    left = spectra * np.exp(-1j * np.outer(offsets, slopes))
    weight, angle = abs(left), np.angle(left * left.sum(axis=0).conj())
    lever = offsets[:, None] - offsets @ weight / np.maximum(weight.sum(axis=0), 1e-12)
    return slopes + (weight * lever * angle).sum(axis=0) / np.maximum((weight * lever**2).sum(axis=0), 1e-12)


def _phases(factors: Complex, frequencies: Real, free: Degeneracies) -> Complex:
    feeds, span = factors.shape[-1], np.ptp(frequencies)
    offsets = ((frequencies - frequencies.min()) / (span or 1) - 0.5).round(12)
    slopes = _first_slopes(factors, offsets, free) if span else np.zeros(feeds)

    def with_slopes(slopes: Real) -> Complex:
        turns = np.exp(1j * np.outer(offsets, slopes))
        return turns * _consensus((factors * turns.conj()).reshape(-1, feeds), free)

    for _ in range(_ROUNDS if span else 0):
        model = with_slopes(slopes)
        slopes = slopes + _further_slopes(_aligned(factors, model, free).sum(axis=0) * model.conj(), offsets)
        slopes -= slopes @ free.phase @ free.phase.T
    return with_slopes(slopes)


def _amplitudes(gains: Complex, free: Degeneracies) -> Real:
    logs = np.ma.log(abs(gains[gains.any(axis=1)]))
    level = np.zeros(gains.shape[1])
    for _ in range(2 * _ROUNDS if len(logs) else 0):
        left = logs - level
        level = level + np.ma.median(left - free.amplitude_part(left.filled(0)), axis=0).filled(0)
    return np.exp(level - free.amplitude_part(level))


def smooth_reference(gains: Complex, frequencies: Real, free: Degeneracies) -> Complex:
    """(channel, feed) from gains (time, channel, feed), each sample in any gauge and zero where flagged."""
    return _amplitudes(gains.reshape(-1, gains.shape[-1]), free) * _phases(unit(gains), frequencies, free)
