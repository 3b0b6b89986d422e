"""The noise of data that have no autocorrelations to give it.

It comes from the differences between neighbouring times or channels. If the sky changes too fast for those,
the scatter within the groups is used, and χ²/dof is then near 1 by construction.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fringecal.arrays import Complex, Real
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.flagging.screening import median
from fringecal.redundant.observation import RadioObservation
from fringecal.redundant.solve import Calibration, solve_gains

_FIRST_GUESS = 0.01  # σ² over the median |V|²
_NEIGHBOURS = 4  # channels on each side that share in a channel's level
_PROBES = 2000  # baselines that suffice to check the noise
AGREEMENT = 1.2  # differences that exceed the fit's scatter by more hold some of the sky


def _typical(values: Real) -> float:
    return float(np.nan_to_num(median(values.ravel(), axis=0), nan=np.inf))


def _by_channel(values: Real) -> Real:
    """Medians of (time, channel, ...)."""
    return median(values.swapaxes(0, 1).reshape(values.shape[1], -1), axis=1)


def _from_differences(data: Complex, shape: Real) -> Real:
    """σ² over `shape` in each channel, from neighbouring times or channels, whichever differ less."""
    levels = [np.full(data.shape[1], np.nan)]
    for axis in (0, 1):
        if order := min(2, data.shape[axis] - 1):
            steps = abs(np.diff(data, order, axis)) ** 2
            windows = sliding_window_view(shape, order + 1, axis)
            level = _by_channel(steps / (windows @ ([1, 1], [1, 4, 1])[order - 1]))
            # The median of an exponential distribution is ln 2 of its mean.
            levels.append(np.pad(level, (order // 2, 1) if axis else 0, "edge") / np.log(2))
    return min(levels, key=_typical)


def seen_over_stated(observation: RadioObservation, pol: str) -> float:
    """σ² by the differences between neighbours, over the stated one. A changing sky raises it."""
    some = np.s_[..., :: 1 + len(observation.pairs) // _PROBES]
    data, variance = observation.cross[pol][some], observation.variance(pol)[some]
    usable = (data != 0) & (variance > 0) & (variance < np.inf)
    return _typical(_from_differences(np.where(usable, data, np.nan), variance))


def _from_scatter(groups: Groups, data: Complex, shape: Real, fit: Calibration) -> Real:
    """σ² over `shape` in each channel, from what the fit leaves."""
    gains, sky = np.where(fit.flags, np.nan, fit.gains), fit.visibilities[..., groups.group]
    model = gains[..., groups.antenna_i] * gains[..., groups.antenna_j].conj()
    model *= np.where(groups.reverse, sky.conj(), sky)
    chi2 = np.nansum((abs(data - model) ** 2 / shape)[..., ~fit.discordant], axis=-1)
    return _by_channel(np.where(fit.flags.all(axis=-1), np.nan, chi2 / fit.dof))


def _power(observation: RadioObservation, groups: Groups, pol: str) -> tuple[Real, bool]:
    """What stands in for the autocorrelations, and whether its level comes from the fit's own scatter.

    Each antenna's is in proportion to its |g|² in a first fit.
    """
    samples = observation.independent_samples[pol].astype(float)
    data = np.where((observation.cross[pol] != 0) & (samples > 0), observation.cross[pol], np.nan)
    guess = _FIRST_GUESS * _by_channel(abs(data) ** 2 * samples)[:, None] / samples
    fit = solve_gains(groups, data, guess, frequencies=observation.frequencies)
    sizes = np.where(fit.flags, np.nan, abs(fit.gains) ** 2).reshape(-1, len(groups.positions))
    own = np.nan_to_num(median(sizes, axis=0), nan=1)
    shape = own[groups.antenna_i] * own[groups.antenna_j] / samples
    differences, scatter = _from_differences(data, shape), _from_scatter(groups, data, shape, fit)
    from_fit = _typical(differences) > AGREEMENT * _typical(scatter)
    padded = np.pad(scatter if from_fit else differences, _NEIGHBOURS, constant_values=np.nan)
    level = median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)
    level = np.where(level > 0, level, np.nan_to_num(_by_channel(guess / shape), nan=1))
    return np.broadcast_to(np.sqrt(level)[:, None] * own, (*data.shape[:2], len(own))), from_fit


def with_noise(observation: RadioObservation, groups: Groups) -> RadioObservation:
    """The observation, with an estimate for each feed that has no usable autocorrelation at all."""
    for feed in observation.feeds:
        if (observation.power[feed] > 0).any():
            continue
        with np.errstate(all="ignore"):
            power, from_fit = _power(observation, groups, 2 * feed)
        source = (
            "the scatter within the groups, so chi2/dof is near 1 by construction"
            if from_fit
            else "the differences between neighbouring samples"
        )
        note = f"{2 * feed} has no usable autocorrelations; its noise is estimated from {source}"
        observation = replace(
            observation,
            power=observation.power | {feed: power},
            noise_from_fit=observation.noise_from_fit or from_fit,
            notes=(*observation.notes, note),
        )
    return observation
