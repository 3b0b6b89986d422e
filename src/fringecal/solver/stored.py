"""Fringes held in memory, behind the interface that the solver takes."""

import numpy as np

from fringecal.arrays import Complex, Index, as_complex, blocks
from fringecal.errors import InputError
from fringecal.instrument.measurement import Factors, rank_two_factors
from fringecal.instrument.observation import Observation
from fringecal.kernels.interface import Weights, on_pairs


class StoredData:
    """An observation held in memory."""

    def __init__(self, observation: Observation) -> None:
        _check(observation)
        self.setup = observation.setup
        # A fringe does not depend on its baseline's direction.
        self._i = np.minimum(observation.horn_i, observation.horn_j)
        self._j = np.maximum(observation.horn_i, observation.horn_j)
        missing = np.isnan(observation.fringe)
        self._measured = ~np.asarray(missing.all(axis=(1, 3, 4)))
        if np.count_nonzero(missing) != np.count_nonzero(~self._measured) * missing[0, :, 0].size:
            raise InputError("fringe may be NaN only for a whole baseline at a pointing")
        self._fringe = np.where(missing, 0.0, observation.fringe).swapaxes(0, 1)

        n_h = len(self.setup.instrument.horn_position)
        self._baseline = np.full((n_h, n_h), -1)
        self._baseline[self._i, self._j] = np.arange(len(self._i))
        if np.count_nonzero(self._baseline >= 0) < len(self._i):
            raise InputError("horn_i and horn_j list a baseline twice")
        self.weights = Weights(on_pairs(n_h, self._i, self._j, self._measured), observation.sigma**-2.0)

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """One pass over the data. Residuals are formed first, so that χ² suffers no cancellation."""
        chi2 = 0.0
        slopes = model.zeros()
        n_q, horns = model.alpha.shape[-1], np.arange(model.alpha.shape[1])[:, None]
        for block in blocks(len(self._i), self._fringe[:, 0].size):
            i, j = self._i[block], self._j[block]
            u, v, m = model.on_baselines(i, j)
            left, right = rank_two_factors(u, v, m)
            weight = (self._measured[block, :, None] * self.weights.channel).reshape(len(i), -1, 1)
            residual = left @ right.mT
            np.subtract(self._fringe[:, block].reshape(*left.shape[:-1], n_q), residual, out=residual)
            chi2 += float(np.einsum("ebkq,ebkq->bk", residual, residual).ravel() @ weight.ravel())

            by_u = u * as_complex(residual.mT @ (weight * left))[..., 0]
            by_vm = as_complex(weight * (residual @ right)).conj().reshape(*v.shape, -1)
            by_v = 2 * v * np.einsum("ebpc,ebc->ebp", by_vm, m)
            by_m = np.einsum("ebpc,ebp->ecb", by_vm, v)
            first, second = (horns == i).astype(float), (horns == j).astype(float)
            for total, by in ((slopes.alpha, by_u), (slopes.beta, by_v)):
                total += (first + second) @ by.real + 1j * ((first - second) @ by.imag)
            slopes.m[:, :, i, j], slopes.m[:, :, j, i] = by_m, by_m.conj()
        return chi2, slopes

    def correlate(self, model: Factors, i: Index, j: Index) -> Complex:
        u, _, m = model.on_baselines(i, j)
        fringe = self._fringe[:, self._baseline[i, j]]
        by_u = np.einsum("ebpcq,ebq->ebpc", fringe, u)
        return np.einsum("ebpc,ebc->ebp", by_u, m * self.weights.channel) * self.weights.measured[i, j]


def _check(observation: Observation) -> None:
    setup, i, j = observation.setup, observation.horn_i, observation.horn_j
    n_h, n_q = len(setup.instrument.horn_position), len(setup.instrument.detector_position)
    shape = (len(i), 2, len(setup.pointing_direction), len(setup.modulation.weight), n_q)
    if observation.fringe.shape != shape:
        raise InputError(
            f"fringe has shape {observation.fringe.shape}, but (baseline, plane, pointing, channel, detector)"
            f" is {shape}"
        )
    if np.isinf(observation.fringe).any():
        raise InputError("fringe holds an infinite value")
    if np.isnan(observation.fringe).all():
        raise InputError("fringe holds no measured value")
    sigma = observation.sigma
    if np.shape(sigma) != shape[3:4] or not np.all((sigma > 0) & np.isfinite(sigma)):
        raise InputError(f"sigma must hold one positive number for each of the {shape[3]} channels")
    if i.shape != j.shape or np.any((i == j) | (np.minimum(i, j) < 0) | (np.maximum(i, j) >= n_h)):
        raise InputError(f"horn_i and horn_j must pair different horns, numbered from 0 to {n_h - 1}")
