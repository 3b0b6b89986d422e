"""What the residuals of readings say of their noise, where that is not given, and of glitches."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from fringecal.arrays import Real, ratio
from fringecal.data.interface import Noise
from fringecal.data.noise_levels import GEOMETRIC_MEAN, GLITCH_SIGMAS, variance_factor
from fringecal.data.readings.stored import ReadingData
from fringecal.errors import InputError
from fringecal.kernels.disk_backed import DiskBackedArray
from fringecal.unknowns.model import Model

_ROUNDS = 5
_LEAST_NOISE = 1e-8  # of a detector's brightest reading, so that noise-free data still get finite weights
_LEAST_FLOOR = 1e-3  # of the mean variance, for a reading with no open horn and no power


@dataclass(frozen=True)
class Misfit:
    """One pass over the residuals. square: each one's, over the share that its reading's γ leaves of it.

    power: the model's. brightest: (plane, detector), the largest of that.
    source: γ − 1. information: the data's on it. absorbed: the share of a datum that it takes. All
    (reading,).
    """

    square: DiskBackedArray
    power: DiskBackedArray
    brightest: Real
    source: Real
    information: Real
    absorbed: Real
    chi2: float

    @classmethod
    def of(cls, data: ReadingData, model: Model) -> Self:
        square, power, brightest = data.power.like(), data.power.like(), np.zeros(data.power.shape[1:])
        (sources, information, absorbed), chi2 = np.zeros((3, square.shape[0])), 0.0
        for block, weight, _, residual, total, slope, source in data.residuals(data.response(model)):
            run, own = block.run, total / source[:, None]
            parts = weight * (slope * own) ** 2
            sources[run], information[run] = source - 1, parts.sum(axis=(0, 2))
            taken = parts * data.weights.jitter**2 / (1 + data.weights.jitter**2 * information[run, None])
            square[run], power[run], absorbed[run] = (
                residual**2 / (1 - taken).clip(1e-12),
                own,
                taken.sum(axis=(0, 2)),
            )
            brightest = np.maximum(brightest, (abs(own) * (data.usable(run) > 0)).max(axis=1))
            chi2 += float(np.sum(weight * residual**2))
        return cls(square, power, brightest, sources, information, absorbed, chi2)


def _typical(data: ReadingData, misfit: Misfit, weight: DiskBackedArray) -> Real:
    """The variance of residual × √weight from its geometric mean, which glitches hardly move."""
    sums = np.zeros((2, *weight.shape[1:]))
    for run in weight.runs:
        square = misfit.square[run] * weight[run]
        sums += (
            np.log(square, out=np.zeros(square.shape), where=square > 0).sum(axis=1),
            (square > 0).sum(axis=1),
        )
    return np.exp(ratio(*sums)) / GEOMETRIC_MEAN**2


def estimated_noise(data: ReadingData, misfit: Misfit, dof: int, weight: DiskBackedArray) -> Noise:
    """Fills `weight`. The variance is a level for each detector, times one for each channel, times a sum of
    three terms that all share: a constant, the number of open horns, and the power. Raises InputError.
    """
    if dof < 1:
        raise InputError("there is no sigma, and too few data to estimate it from; add sigma")
    patterns, planes, n_c = data.weights.patterns, data.weights.planes, len(data.setup.modulation.weight)
    opened = patterns.horn_open.mean(axis=1)
    mean = sum(abs(misfit.power[run]).sum(axis=1, keepdims=True) for run in weight.runs) / len(patterns)
    least = (_LEAST_NOISE * np.where(misfit.brightest > 0, misfit.brightest, 1))[:, None] ** 2
    level = np.maximum(_typical(data, misfit, data.given)[:, None], least) * np.ones((n_c, 1))
    terms, scale = np.array([1.0, 0, 0]), data.weights.data_count() / dof

    def parts(run: slice) -> Real:
        power = ratio(abs(misfit.power[run]), mean)
        return np.stack(np.broadcast_arrays(1.0, opened[run, None] / opened.mean(), power))

    for number in range(_ROUNDS):
        sums, normal = np.zeros((2, *level.shape)), np.zeros((4, 4))
        for run in weight.runs:
            each, channel = parts(run), patterns.channel[run]
            shape = np.tensordot(terms, each, 1)
            square, used = scale * misfit.square[run] / (level[:, channel] * shape), data.usable(run) > 0
            if data.slack is not None:
                used &= square < GLITCH_SIGMAS**2
            sums += np.eye(n_c)[channel].T @ np.stack([used, used * square])
            rows = (np.concatenate([each / shape, square[None]]) * used).reshape(4, -1)
            normal += rows @ rows.T
        if number % 2:
            root = np.linalg.cholesky(normal[:3, :3] + 1e-9 * np.diag(normal.diagonal()[:3] + 1)).T
            terms = scipy.optimize.nnls(root, np.linalg.solve(root.T, normal[:3, 3]))[0]
            level = np.maximum(level * terms.sum(), least)
            terms = np.maximum(ratio(terms, terms.sum()), [_LEAST_FLOOR, 0, 0])
        else:
            level = np.maximum(level * variance_factor(*sums), least)
    for run in weight.runs:
        weight[run] = (data.usable(run) > 0) / (
            level[:, patterns.channel[run]] * np.tensordot(terms, parts(run), 1)
        )
    whole = np.ones((2, *level.shape[1:]))
    whole[planes] = np.sqrt(level)
    return Noise(whole, whole)


def without_glitches(
    data: ReadingData, misfit: Misfit, weight: DiskBackedArray, slack: float
) -> tuple[DiskBackedArray, bool, float]:
    """Takes them out of `weight`. slack: the share of a power by which the model may still be off.

    Returns the glitches, whether they are nearly those of before, and the slack, or zero if it had no effect.
    """
    scatter, glitches = np.maximum(_typical(data, misfit, weight), 1)[:, None], weight.like()
    count, changed, most = 0, 0, 0.0
    for run in weight.runs:
        values = weight[run]
        allowed = values * (slack * misfit.power[run]) ** 2
        found = misfit.square[run] * values > GLITCH_SIGMAS**2 * (scatter + allowed)
        changed += int(np.count_nonzero(found != (0 if data.glitches is None else data.glitches[run])))
        count, most = count + int(found.sum()), max(most, float(allowed.max()))
        weight[run], glitches[run] = values * ~found, found * 1.0
    return glitches, changed <= 2 + count / 50, slack if most > 0.3 else 0.0
