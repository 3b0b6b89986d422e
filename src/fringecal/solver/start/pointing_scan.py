"""Finding each pointing before the descent, which cannot cross a phase wrap.

An error of 1° is 17 rad on QUBIC's longest baseline, and the horn lattice gives the same phases again
every λ/spacing = 8.2°. So each pointing is looked for on a grid, with a compact group of horns. The best
peaks are refined, and the one with the lowest χ² wins: the beam's amplitude tells the aliases apart.
"""

import math

import numpy as np

from fringecal.arrays import Complex, Index, Real, blocks, ratio
from fringecal.config import SolverConfig
from fringecal.data.interface import FringeData
from fringecal.instrument.counts import baseline_count
from fringecal.instrument.layouts import centre_outwards, disc_grid
from fringecal.instrument.reception import Reception
from fringecal.unknowns.model import Model

_HORNS = 16  # enough to place a pointing well within one fringe of the whole array
_LEAST_BASELINES = 20  # at every pointing that has as many
_REFINEMENTS = 4
_MOST_GRID_STEPS = 200  # on each side of the nominal pointing


def scan_pointings(data: FringeData, model: Model, options: SolverConfig, gain_error: float) -> Model:
    """The model with each pointing moved to its best fit within about the search's radius of nominal.

    gain_error: how far the model's overall amplitude may be off. Between aliases whose amplitudes differ
    by less, the one nearer to the nominal pointing wins. With no such error, and a source whose power is
    fitted, each alias gets its own best power.
    """
    if not model.unknowns.is_fitted("pointing_direction"):
        return model
    fit, radius = _PointingFit(data, model), math.radians(options.pointing_search_deg)
    nominal = data.setup.pointing_direction
    found, power = nominal.copy(), np.ones(len(nominal))
    power_is_free = model.unknowns.is_fitted("source_power") and not gain_error
    offsets = fit.grid(radius)
    for block in blocks(len(nominal), len(offsets), budget=2**20):
        candidates = nominal[block, None] + fit.peaks(block, offsets, radius)
        for _ in range(_REFINEMENTS):
            candidates = candidates + fit.improvement(block, candidates)
        chi2, signal = fit.chi2(block, candidates)
        factor = ratio(signal - chi2, 2 * signal).clip(1e-3) if power_is_free else np.ones_like(chi2)
        chi2 = factor * (chi2 + (factor - 1) * signal)
        best_signal = np.take_along_axis(signal, chi2.argmin(axis=1)[:, None], axis=1)
        remoteness = ((candidates - nominal[block, None]) ** 2).sum(axis=-1) / (radius / 5) ** 2
        best = (chi2 + gain_error**2 * best_signal * remoteness).argmin(axis=1)
        found[block], power[block] = (values[np.arange(len(best)), best] for values in (candidates, factor))
    found = np.where(data.weights.seen_pointings[:, None], found, model.parameters.pointing_direction)
    found -= model.parameters.pointing_direction - model.value("pointing_direction")  # the mount's part
    return model.with_values(pointing_direction=found, **({"source_power": power} if power_is_free else {}))


def _compact_baselines(data: FringeData) -> tuple[Index, Index]:
    """The measured baselines among the most central horns; more horns where few baselines were measured."""
    measured = data.weights.measured
    order = centre_outwards(data.setup.instrument.horn_position)
    order = order[measured.max(axis=(1, 2))[order] > 0]
    in_all = np.count_nonzero(measured, axis=(0, 1)) // 2
    fraction = in_all[in_all > 0].mean() / baseline_count(len(order))
    count = math.ceil(_HORNS / math.sqrt(fraction))
    while True:
        horns = np.sort(order[:count])
        i, j = (horns[index] for index in np.triu_indices(len(horns), 1))
        enough = np.count_nonzero(measured[i, j], axis=0) >= np.minimum(in_all, _LEAST_BASELINES)
        if enough.all() or count >= len(order):
            seen = measured[i, j].any(axis=1)
            return i[seen], j[seen]
        count += count // 2


class _PointingFit:
    """χ² as a function of one pointing: Σ_b −4 Re(Y V) + 2 N |V|² + 2 Re(N' V²), plus a constant."""

    def __init__(self, data: FringeData, model: Model) -> None:
        self.model, self.instrument = model, model.setup.instrument
        self.i, self.j = _compact_baselines(data)
        horns, self._pairs = np.unique([self.i, self.j], return_inverse=True)
        position = model.parameters.horn_position
        self._few, self._position = self.instrument.of_horns(horns), position[horns]
        self.wave = self.instrument.wavenumber * (position[self.i] - position[self.j])
        lengths = np.linalg.norm(self.wave, axis=1)
        self.finest_fringe, self.widest_fringe = 2 * np.pi / lengths.max(), 2 * np.pi / lengths.min()
        self.y, self.n_plain, self.n_twice = data.correlate(model.factors, self.i, self.j)

    def grid(self, radius: float) -> Real:
        """Offsets (n, 2) that fill the disc of the search, four to the finest fringe."""
        spacing = min(max(self.finest_fringe / 4, radius / _MOST_GRID_STEPS), radius)
        return disc_grid(radius + spacing / 2, spacing)

    def peaks(self, block: slice, offsets: Real, radius: float) -> Real:
        """The separate offsets at which the phases agree best, as many as there can be aliases and more."""
        setup = self.model.setup
        phase = Reception(
            self._few, self._position, setup.pointing_direction[block], setup.source_distance
        ).phase
        nominal = np.exp(1j * (phase[self._pairs[0]] - phase[self._pairs[1]]))
        match = (self.y[..., block].sum(axis=0) * nominal).T
        twice = (self.n_twice[..., block].sum(axis=0) * nominal**2).T
        plain = self.n_plain[..., block].sum(axis=(0, 1))[:, None]
        score = np.empty((len(match), len(offsets)))
        for part in blocks(len(offsets), len(self.wave)):
            shift = np.exp(1j * self.wave @ offsets[part].T)
            norm = np.maximum(plain + (twice @ shift**2).real, 1e-6 * plain + np.finfo(float).tiny)
            score[:, part] = (match @ shift).real / np.sqrt(norm)
        peaks = []
        for _ in range(min(3 + math.ceil(np.pi * (radius / self.widest_fringe) ** 2), 64)):
            peaks.append(offsets[score.argmax(axis=1)])
            apart = ((offsets - peaks[-1][:, None]) ** 2).sum(axis=-1)
            score[apart < (0.75 * self.finest_fringe) ** 2] = -np.inf
        return np.stack(peaks, axis=1)

    def _v(self, candidates: Real) -> Complex:
        """(plane, baseline, pointing, candidate)."""
        beta = Reception(
            self._few, self._position, candidates.reshape(-1, 2), self.model.setup.source_distance
        ).beta
        beta = beta.reshape(2, len(self._position), *candidates.shape[:2])
        return beta[:, self._pairs[0]] * beta[:, self._pairs[1]].conj()

    def _terms(self, block: slice, candidates: Real) -> tuple[Complex, Real, Complex]:
        """Y V, N |V|² and N' V², summed over the planes: (baseline, pointing, candidate)."""
        v = self._v(candidates)
        return (
            (self.y[..., block, None] * v).sum(axis=0),
            (self.n_plain[..., block, None] * (v.real**2 + v.imag**2)).sum(axis=0),
            (self.n_twice[..., block, None] * v**2).sum(axis=0),
        )

    def chi2(self, block: slice, candidates: Real) -> tuple[Real, Real]:
        """χ² less its constant, and the model's own (signal/noise)²: each (pointing, candidate)."""
        match, plain, twice = self._terms(block, candidates)
        signal = 2 * (plain + twice.real).sum(axis=0)
        return signal - 4 * match.real.sum(axis=0), signal

    def improvement(self, block: slice, candidates: Real) -> Real:
        """A Gauss–Newton step on the phases alone, kept within the peak."""
        match, plain, twice = self._terms(block, candidates)
        gradient = (twice - match).imag.transpose(1, 2, 0) @ self.wave
        fisher = np.tensordot(plain - twice.real, self.wave[:, :, None] * self.wave[:, None], axes=(0, 0))
        ridge = 1e-6 * np.trace(fisher, axis1=-2, axis2=-1) + 1e-100
        step = np.linalg.solve(fisher + ridge[..., None, None] * np.eye(2), gradient[..., None])[..., 0]
        return step.clip(-self.finest_fringe / 4, self.finest_fringe / 4)
