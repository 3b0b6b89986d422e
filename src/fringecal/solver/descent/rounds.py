"""Fitting data whose unit, gains, noise and faults are not known beforehand."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Real
from fringecal.config import SolverConfig
from fringecal.data.noise_levels import GLITCH_SIGMAS, noise_factor, robust_scatter
from fringecal.data.residual_sums import Tally, tally
from fringecal.data.stored import Cut, StoredData
from fringecal.errors import InputError
from fringecal.instrument.observation import Observation
from fringecal.progress import Progress
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.search import Search, degrees_of_freedom
from fringecal.solver.start.gains import find_gains, scanned
from fringecal.solver.verdict.judge import dark_pointings
from fringecal.unknowns.model import Model

_GROSS = 6.0  # times the fringes' own scatter: a glitch that shows without a model
_LEAST_NOISE = 1e-9  # of a detector's fringes, so that noise-free data still get finite weights
_MOST_ROUNDS = 12
_SETTLED = 0.02  # relative change of the noise, and of the limit for glitches


class MeasuredFit:
    """data: as they are weighted now. measured: (plane, horn, detector), the α that had data to begin with.

    noise: (plane, channel, detector), the σ in use if the observation has none.
    dark: (pointing,), those left out.
    """

    def __init__(self, observation: Observation, options: SolverConfig, progress: Progress) -> None:
        self._options, self._progress = options, progress
        self.noise: Real | None = None
        *_, n_c, n_q = observation.fringe.shape
        self.data, self.dark = StoredData(observation), np.zeros(observation.fringe.shape[2], bool)
        if observation.sigma is None:
            self._set_noise(np.ones((2, n_c, n_q)))
        self._untouched = self.data
        self.measured = self.data.weights.seen_alpha(n_q)
        if not self.data.survey.mean_square.any():
            raise InputError("fringe is zero wherever it was measured")
        if options.loss == "robust":
            self.data = replace(self.data, cut=Cut(None, _GROSS * self._gross_scatter()))
        if observation.sigma is None:
            amplitude = np.sqrt(self.data.survey.mean_square)[:, None]
            self._floor = _LEAST_NOISE * np.where(amplitude > 0, amplitude, 1) * np.ones((n_c, 1))
            self._set_noise(self._floor)
        progress("finding the gains and the pointings")
        self.gains = find_gains(self.data, options)
        if self.gains.left_out.any():
            self.data = replace(self.data, left_out=self.gains.left_out)

    def judged_minima(self) -> tuple[list[Descent], Tally]:
        """The minima, and the deepest one's residuals, once pointings that show no source are left out."""
        while True:
            minima = self._minima()
            self._progress("looking at the residuals")
            counted = tally(self.data, minima[0].model.factors)
            if not (dark := dark_pointings(counted)).any():
                return minima, counted
            self.dark = self.dark | dark
            self.data = replace(self.data, dark=self.dark)

    def _minima(self) -> list[Descent]:
        """Fit, weigh the data anew by their residuals and fit again, until that changes nothing."""
        start = scanned(self.data, self.gains.start, self._options)
        iterations, settled = 0, self.noise is None and self.data.cut is None
        for number in range(_MOST_ROUNDS + 1):
            search = Search(self.data, self._options, self._progress)
            search.iterations = iterations
            best = search.over_pointings(start, noise_is_known=self.noise is None)
            if settled or number == _MOST_ROUNDS or not (best.at_minimum or number == 0):
                break
            start, iterations = best.model, search.iterations
            self._progress("weighing the data by their residuals")
            settled = self._reweigh(start)
        return search.over_plates(best)

    def has_gross_glitches(self) -> bool:
        if self.data.cut is not None:
            return False
        strict = replace(self._untouched, cut=Cut(None, _GROSS**2 * self._gross_scatter()))
        return any(
            np.count_nonzero(block.glitches) for block in strict.blocks() if block.glitches is not None
        )

    def _gross_scatter(self) -> Real:
        """A channel's fringes may vanish by symmetry, so it is the detector's largest that counts."""
        scatter, weight = robust_scatter(self._untouched, None), self._untouched.weights.channel
        channel = np.sqrt(np.where(weight > 0, weight, weight.max()))[:, None]
        largest = (scatter / channel).max(axis=1, keepdims=True)
        return np.where(largest > 0, largest, 1) * channel

    def _set_noise(self, noise: Real) -> None:
        cut = self.data.cut
        if cut is not None and self.noise is not None:
            cut = Cut(cut.model, cut.limit * (self.noise / noise))
        observation = replace(self.data.observation, sigma=noise[None, :, None])
        self.data, self.noise = replace(self.data, observation=observation, cut=cut), noise

    def _reweigh(self, fitted: Model) -> bool:
        """Returns whether the weights stayed as they were."""
        model, changes = fitted.factors, []
        if (cut := self.data.cut) is not None:
            least = 1.0 if self.noise is None else self._floor / self.noise
            limit = GLITCH_SIGMAS * np.maximum(robust_scatter(self.data, model), least)
            self.data = replace(self.data, cut=Cut(model, limit))
            changes.append((limit / cut.limit)[:, self.data.weights.channel > 0])
        if self.noise is not None:
            if (dof := degrees_of_freedom(self.data, fitted.nuisance)) < 1:
                raise InputError("there is no sigma, and too few data to estimate it from; add sigma")
            noise = np.maximum(self.noise * noise_factor(tally(self.data, model), dof), self._floor)
            changes.append(noise / self.noise)
            self._set_noise(noise)
        return all(abs(change - 1).max() < _SETTLED for change in changes)
