"""Bringing a model's detectors and pointings to the directions in which the readings show them.

A descent cannot cross a phase wrap, and real optics tilt a detector's α by radians. Whatever does not match
the data already gets candidates from `direction_scores`, and takes the one that matches best.
"""

import math

import numpy as np

from fringecal.arrays import Index, Mask, Real, blocks, ratio
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import ReadingData
from fringecal.solver.start.direction_scores import (
    PEAKS,
    Amplitudes,
    Grid,
    Periodogram,
    Scores,
    Templates,
    root,
)
from fringecal.unknowns.model import Model

_READINGS, _FOR_A_POINTING, _MOST_DATA = 6000, 60, 2**23
_ALTERNATIONS = 4
_MATCHING, _SURE = 0.7, 0.85  # correlations from which a descent is safe, for a detector and a pointing
_TIED = 0.02  # as aliases are
_CLEARLY = 5.0  # standard deviations by which a move must raise it
_BETTER = 0.7  # of the misfit at a nearer alias


def sample(data: ReadingData, count: int, at_least: int) -> Index:
    """About so many readings, with as many at each pointing; they owe nothing to the data."""
    groups, rng = data.weights.patterns.by_pointing(), np.random.default_rng(0)
    each = max(at_least, -(-count // len(groups)))
    return np.sort(
        np.concatenate([run.start + rng.permutation(run.stop - run.start)[:each] for _, run in groups])
    )


class Aligner:
    def __init__(self, data: ReadingData, model: Model, options: SolverConfig) -> None:
        each = min(_FOR_A_POINTING, max(4, _MOST_DATA // math.prod(data.power.shape[1:]) // data.weights.n_p))
        self.amplitudes = Amplitudes(data.some(sample(data, _READINGS, each)), model)
        self._grid = Grid(data.setup.instrument, math.radians(options.pointing_search_deg))
        self._scores: list[Scores] = [kind(self.amplitudes, self._grid) for kind in (Periodogram, Templates)]

    def expected(self, model: Model) -> Real:
        """The model's amplitudes."""
        parts = self.amplitudes.data.response(model).roughly(0.1).blocks()
        return root(np.concatenate([part.power for part in parts], axis=1)) * self.amplitudes.used

    def _match(self, model: Model, by_pointing: bool) -> tuple[Real, Real]:
        """The changes' correlation and its scatter by chance; by pointing, or unsigned by detector."""
        found, expected = self.amplitudes.changes, self.amplitudes.changes_of(self.expected(model))
        sums = np.array(
            [
                self._summed(x * y, by_pointing)
                for x, y in ((found, expected), (found, found), (expected, expected), (found**2, expected**2))
            ]
        )
        norm = np.sqrt(sums[1] * sums[2])
        return ratio(sums[0] if by_pointing else abs(sums[0]), norm), np.where(
            norm > 0, ratio(np.sqrt(sums[3]), norm), np.inf
        )

    def _summed(self, values: Real, by_pointing: bool) -> Real:
        if not by_pointing:
            return values.sum(axis=1, dtype=float)
        pointing, count = self.amplitudes.patterns.pointing, self.amplitudes.data.weights.n_p
        return np.bincount(pointing, values.sum(axis=(0, 2), dtype=float), count).astype(float)

    def _moved(self, model: Model, moves: Real, by_pointing: bool) -> Model:
        if by_pointing:
            return model.with_values(pointing_direction=model.value("pointing_direction") + moves)
        instrument, alpha = model.unknowns.given.instrument, model.value("alpha").copy()
        alpha[self.amplitudes.data.weights.planes] *= np.exp(
            1j * instrument.wavenumber * instrument.horn_position @ moves.mT
        )
        return model.with_values(alpha=alpha)

    def _of_pointings(self, scores: Scores, model: Model, pointings: Index) -> Real:
        moves = np.zeros((self.amplitudes.data.weights.n_p, PEAKS, 2))
        for pointing in pointings.tolist():
            moves[pointing] = self._grid.peaks(scores.of_pointing(model, pointing)[None], PEAKS)[0]
        return moves

    def _best_moves(self, model: Model, by_pointing: bool) -> Real:
        best, chance = self._match(model, by_pointing)
        first, moves = best, np.zeros((*best.shape, 2))
        for scores in self._scores:
            if not (astray := (best < (_SURE if by_pointing else _MATCHING)) & np.isfinite(chance)).any():
                break
            for candidates in self._candidates(scores, model, astray):
                match = self._match(self._moved(model, candidates, by_pointing), by_pointing)[0]
                is_clear = match > first + np.minimum(_CLEARLY * chance, (1 - first) / 2)
                better = astray & is_clear & (match > best + _TIED)
                moves[better], best = candidates[better], np.where(better, match, best)
        return moves

    def _candidates(self, scores: Scores, model: Model, astray: Mask) -> Real:
        """Sets of moves, the nearest first. astray: (pointing,) or (plane, detector)."""
        if astray.ndim == 1:
            return self._of_pointings(scores, model, np.flatnonzero(astray)).swapaxes(0, 1)
        moves, detectors = np.zeros((1, *astray.shape, 2)), np.flatnonzero(astray.any(axis=0))
        for run in blocks(len(detectors), len(astray) * len(self._grid.offsets), 2**22):
            peaks = self._grid.peaks(scores.of_detectors(model, detectors[run]), 1)
            moves[0][:, detectors[run]] = peaks.reshape(len(astray), -1, 2)
        return moves

    def aligned(self, model: Model) -> Model:
        """From the nominal model. Detectors and pointings take turns, the less well known first."""
        unknowns, is_tilted = model.unknowns, False
        width = np.max(unknowns.priors.get("pointing_direction", 0))
        turns = (
            [True, False][:: 1 if width > self._grid.fringe / 4 else -1] * _ALTERNATIONS if width else [False]
        )
        for number, by_pointing in enumerate(turns):
            if (moves := self._best_moves(model, by_pointing)).any():
                model, is_tilted = self._moved(model, moves, by_pointing), is_tilted or not by_pointing
            elif number:
                break
        if not is_tilted:
            return model
        # Phases cannot tell an offset of all pointings from one of all detectors, and the first is the less
        # likely.
        offsets = model.value("pointing_direction") - unknowns.nominal["pointing_direction"]
        seen = self.amplitudes.data.weights.seen_pointings
        common = np.median(offsets[seen], axis=0)
        return self._moved(self._moved(model, -np.outer(seen, common), True), common[None, None], False)

    def rescanned(self, model: Model, only: Mask | bool = True) -> Model:
        """The fitted model, with each pointing that fits poorly moved to a peak near nominal that fits far
        better, or is nearer and no worse. Amplitudes count here, and they tell the lattice's aliases apart.
        """
        measured, nominal = self.amplitudes.measured, model.unknowns.nominal["pointing_direction"]
        weight = ratio(np.ones(1), (measured**2).sum(axis=1, keepdims=True))

        def misfit(candidate: Model) -> Real:
            return self._summed(weight * (measured - self.expected(candidate)) ** 2, True)

        steady = model.with_values(source_power=np.ones(len(nominal)))
        found, least = (
            model.value("pointing_direction").copy(),
            misfit(model if model.unknowns.is_free("source_power") else steady),
        )
        relative, seen = ratio(least, self._summed(weight * measured**2, True)), least > 0
        poor = (
            np.flatnonzero(only & (relative > min(2 * np.median(relative[seen]), 0.02) + 1e-3))
            if seen.any()
            else np.zeros(0, int)
        )
        centred = steady.with_values(pointing_direction=nominal)
        match = self._match(model, True)[0]
        for scores in self._scores if len(poor) else ():
            for moves in np.unique(self._of_pointings(scores, centred, poor), axis=1).swapaxes(0, 1):
                candidate = self._moved(centred, moves, True)
                other, own = misfit(candidate), self._match(candidate, True)[0]
                is_nearer = (
                    np.linalg.norm(moves, axis=1)
                    < np.linalg.norm(found - nominal, axis=1) - self._grid.fringe
                )
                better = (other < least * np.where(is_nearer, 1 / _BETTER, _BETTER)) & (
                    own > match - 3 * _TIED
                )
                better &= np.isin(np.arange(len(nominal)), poor)
                found[better], least[better], match[better] = (
                    (nominal + moves)[better],
                    other[better],
                    own[better],
                )
        moved = (found != model.value("pointing_direction")).any(axis=1)
        power = np.where(moved, 1, model.value("source_power"))
        return model.with_values(
            pointing_direction=found,
            **({"source_power": power} if model.unknowns.is_fitted("source_power") else {}),
        )


def rescan_readings(data: ReadingData, model: Model, options: SolverConfig) -> Model:
    return (
        Aligner(data, model, options).rescanned(model)
        if model.unknowns.is_fitted("pointing_direction")
        else model
    )
