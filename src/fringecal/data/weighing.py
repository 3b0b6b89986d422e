"""Weights that have to be learnt from a fit: the noise, the cut for glitches, and the detectors' smearing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fringecal.arrays import Real
from fringecal.data.interface import Noise
from fringecal.data.noise_levels import GLITCH_SIGMAS, noise_factor, robust_scatter
from fringecal.data.residual_sums import tally
from fringecal.data.stored import Cut, Smearing, StoredData
from fringecal.errors import InputError
from fringecal.instrument.detection import Detection
from fringecal.instrument.measurement import Parameters, Setup, factorise
from fringecal.instrument.observation import Observation, measured_planes

_GROSS = 6.0  # times the fringes' own scatter: a glitch that shows without a model
_LEAST_NOISE = 1e-9  # of a detector's fringes, so that noise-free data still get finite weights
_SETTLED = 0.02  # relative change of the noise, and of the limit for glitches


def _untouched(observation: Observation, planes: slice) -> StoredData:
    ones = np.ones((2, *observation.fringe.shape[3:]))
    return StoredData(
        observation, noise=Noise(ones, ones) if observation.sigma is None else None, planes=planes
    )


def with_nominal_smearing(data: StoredData) -> StoredData:
    if not data.setup.instrument.is_smeared:
        return data
    return replace(data, smearing=Smearing(Detection(data.setup, data.setup.nominal(), data.planes), False))


def smeared_as(data: StoredData, setup: Setup, parameters: Parameters) -> StoredData:
    return replace(data, smearing=Smearing(Detection(setup, parameters, data.planes), True))


def first_weighed(observation: Observation, is_robust: bool) -> StoredData:
    """An observation that has passed its `check`, with such weights as can be had without a model."""
    data = untouched = with_nominal_smearing(_untouched(observation, measured_planes(observation.fringe)))
    if not untouched.survey.mean_square.any():
        raise InputError("fringe is zero wherever it was measured")
    if is_robust:
        data = replace(data, cut=Cut(None, _GROSS * _gross_scatter(untouched)))
    if data.noise is not None:
        amplitude = np.sqrt(data.survey.mean_square)[:, None]
        floor = _LEAST_NOISE * np.where(amplitude > 0, amplitude, 1) * data.noise.level
        data = _with_noise(data, Noise(floor, floor))
    return data


def reweighed(
    data: StoredData, setup: Setup, parameters: Parameters, dof: Callable[[StoredData], int]
) -> tuple[StoredData, bool]:
    """The data weighted by their residuals from a fit, and whether the noise and the cut stayed."""
    changes, noise, model = [], data.noise, factorise(setup, parameters)
    if data.smearing is not None:
        data = smeared_as(data, setup, parameters)
    if (cut := data.cut) is not None:
        least = 1.0 if noise is None else noise.floor / noise.level
        limit = GLITCH_SIGMAS * np.maximum(robust_scatter(data, model), least)
        data = replace(data, cut=Cut(model, limit))
        changes.append((limit / cut.limit)[:, data.weights.channel > 0])
    if noise is not None:
        if (freedom := dof(data)) < 1:
            raise InputError("there is no sigma, and too few data to estimate it from; add sigma")
        level = np.maximum(noise.level * noise_factor(tally(data, model), freedom), noise.floor)
        changes.append(level / noise.level)
        data = _with_noise(data, Noise(level, noise.floor))
    return data, all(abs(change - 1).max() < _SETTLED for change in changes)


def has_gross_glitches(data: StoredData) -> bool:
    """Whether it holds glitches that show without a model."""
    if data.cut is not None:
        return False
    untouched = with_nominal_smearing(_untouched(data.observation, data.planes))
    strict = replace(untouched, cut=Cut(None, _GROSS**2 * _gross_scatter(untouched)))
    return any(np.count_nonzero(block.glitches) for block in strict.blocks() if block.glitches is not None)


def _gross_scatter(untouched: StoredData) -> Real:
    """A channel's fringes may vanish by symmetry, so it is the detector's largest that counts."""
    scatter, weight = robust_scatter(untouched, None), untouched.weights.channel
    channel = np.sqrt(np.where(weight > 0, weight, weight.max()))[:, None]
    largest = (scatter / channel).max(axis=1, keepdims=True)
    return np.where(largest > 0, largest, 1) * channel


def _with_noise(data: StoredData, noise: Noise) -> StoredData:
    """The cut stays where it is in the data's unit."""
    assert data.noise is not None
    cut = data.cut and Cut(data.cut.model, data.cut.limit * (data.noise.level / noise.level))
    return replace(data, cut=cut, noise=noise)
