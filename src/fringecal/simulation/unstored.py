"""A simulated observation that is never stored. docs/full-size.md says what is exact in it."""

import numpy as np

from fringecal.arrays import Complex, Index
from fringecal.data.chance import chi2_is_acceptable
from fringecal.data.interface import Fringes, Match
from fringecal.instrument.counts import unknown_count
from fringecal.instrument.measurement import Factors, Setup
from fringecal.kernels.misfit import misfit
from fringecal.kernels.weights import Weights
from fringecal.simulation.projected_noise import ProjectedNoise


class UnstoredData(Fringes):
    """The signal as its factors and the noise as its projections, behind the interface of stored data."""

    noise = None
    dark = None

    def __init__(self, setup: Setup, weights: Weights, signal: Factors, noise: ProjectedNoise) -> None:
        self.setup, self.weights = setup, weights
        self._signal, self._noise = signal, noise
        n_h, n_q = signal.alpha.shape[1:]
        # Eq. 36, and as many again for the beams' widths and the source's powers.
        self._most_unknowns = 2 * unknown_count(n_h, n_q, len(setup.pointing_direction))

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """χ² = |n|² + |d|² − 2 n·d for the noise n and d = model − signal, with n·d to first order.

        In that order (n·d)²/|d|² is at most a χ² with as many degrees of freedom as there are unknowns. Far
        from the truth, as at a pointing's mirror image, the expansion can exceed this and make a false
        minimum. There n·d is left out, since it is truly small beside |d|².
        """
        signal, pair_gain = _aligned(self._signal, model)
        chi2, slopes = misfit(model, signal, self.weights)
        noise = self._noise.slopes
        by_m = noise.m * pair_gain
        overlap = float(np.sum(by_m * (model.m - signal.m)).real)
        for of_noise, own, true in zip(noise.fields, model.fields, signal.fields, strict=True):
            factor = own / true  # its complex logarithm takes several times as long as the two parts
            overlap += float(np.sum(of_noise.real * np.log(abs(factor)) - of_noise.imag * np.angle(factor)))
        if not chi2_is_acceptable(overlap**2 / max(chi2, 1), self._most_unknowns):
            return self._noise.chi2 + chi2, slopes
        # The alignment follows the model. Its share keeps the slopes the exact gradient of this χ².
        by_gain, totals = 2 * (by_m * model.m).sum(axis=(1, 3)), []
        for slope, of_noise, own, true in zip(
            slopes.fields, noise.fields, model.fields, signal.fields, strict=True
        ):
            share = own * true.conj()
            totals.append(
                slope + of_noise + share * ((by_gain - of_noise.sum(axis=2)) / share.sum(axis=2))[..., None]
            )
        total = Factors(totals[0], totals[1], slopes.m + by_m)
        return self._noise.chi2 + (chi2 - 2 * overlap), total

    def correlate(self, model: Factors, i: Index, j: Index) -> Match:
        """Of the signal alone: this only chooses where a descent starts."""
        u, _, m = model.on_baselines(i, j)
        true_u, true_v, true_m = self._signal.on_baselines(i, j)

        def overlap(other_u: Complex, other_m: Complex) -> Complex:
            summed = (u * other_u).sum(axis=-1) * ((m * other_m)[:, :, 0] @ self.weights.channel)
            return summed[..., None] * self.weights.measured[i, j]

        y = overlap(true_u, true_m) * true_v + overlap(true_u.conj(), true_m.conj()) * true_v.conj()
        return Match(y, overlap(u.conj(), m.conj()).real, overlap(u, m))


def _unit(values: Complex) -> Complex:
    return np.exp(1j * np.angle(values))


def _aligned(signal: Factors, model: Factors) -> tuple[Factors, Complex]:
    """Factors of the same signal that are as near as can be to the model's, and what m was divided by.

    A phase for each detector and for each pointing is free, and so is a factor between a horn's α or β and m.
    The noise acts to first order in what is left, and that has to be far smaller than the weak directions.
    """
    fields, gains = [], []
    for own, true in zip(model.fields, signal.fields, strict=True):
        overlap = own * true.conj()
        brightest = overlap[..., abs(overlap).min(axis=(0, 1)).argmax(), None]
        phase = _unit((overlap * brightest.conj()).sum(axis=1, keepdims=True))
        gains.append(
            (overlap * phase.conj()).sum(axis=2, keepdims=True) / (abs(true) ** 2).sum(axis=2, keepdims=True)
        )
        fields.append(true * phase * gains[-1])
    gain = gains[0] * gains[1]
    pair_gain = (gain * gain.conj().mT)[:, None]
    return Factors(fields[0], fields[1], signal.m / pair_gain), pair_gain
