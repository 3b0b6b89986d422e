"""Finding the deepest minimum of χ²: a descent, and more from wherever a better minimum may be."""

import math
from dataclasses import replace

import numpy as np

from fringecal.config import SolverConfig
from fringecal.kernels.weights import Data
from fringecal.progress import Progress
from fringecal.solver.descent.levenberg_marquardt import Descent, descend
from fringecal.solver.linear.choice import linear_solvers, method_for
from fringecal.solver.start.plate_minima import is_ambiguous, other_minima
from fringecal.solver.start.pointing_scan import scan_pointings
from fringecal.unknowns.gauge import Anchors, fix_gauge
from fringecal.unknowns.model import Model
from fringecal.unknowns.nuisance import Nuisance

_RESCANS = 3
_STEPS_ON_TRIAL = 12  # for a linear solver that has a dearer one behind it


def degrees_of_freedom(data: Data, nuisance: Nuisance) -> int:
    """The data, less the unknowns that they see (Eq. 36), plus the directions of the gauge among those."""
    n_q = len(data.setup.instrument.detector_position)
    alpha = data.weights.seen_alpha(n_q)
    ports, horns, detectors = (alpha.any(axis=axis).sum() for axis in (2, (0, 2), 1))
    unknowns = 2 * (alpha.sum() + horns + data.weights.seen_pointings.sum()) + 4 * ports + 8
    unknowns += nuisance.rank(ports, int(data.weights.seen_pointings.sum()))
    return int(data.weights.data_count(n_q) - unknowns + detectors + 2 * ports + 7)


def fits(chi2: float, dof: float) -> bool:
    """Noise alone exceeds this bound once in 10⁹ fits or less (Laurent and Massart's tail, x = 21)."""
    return chi2 < max(dof, 0) + 2 * math.sqrt(21 * max(dof, 0)) + 42


class Search:
    def __init__(self, data: Data, options: SolverConfig, progress: Progress) -> None:
        self._data, self._options, self._progress = data, options, progress
        self._instrument = data.setup.instrument
        self._dof = degrees_of_freedom(data, Nuisance.of(options))
        self._n_q = len(self._instrument.detector_position)
        self._solvers = linear_solvers(method_for(options, data.weights, self._n_q), data.weights, self._n_q)
        self.iterations = 0

    def descend(self, start: Model) -> Descent:
        limit = self._options.max_iterations
        for solver in self._solvers:
            steps = limit if solver is self._solvers[-1] else min(limit, _STEPS_ON_TRIAL)
            descent = descend(self._data, start, solver, self._dof, steps, self._progress)
            self.iterations += descent.iterations
            start, limit = descent.model, limit - descent.iterations
            if descent.at_minimum or not limit:
                break
        return descent

    def over_pointings(self, start: Model, noise_is_known: bool = True) -> Descent:
        """Descend, and do so again while another scan moves a pointing to another fringe."""
        best, radius = self.descend(start), math.radians(self._options.pointing_search_deg)
        for _ in range(_RESCANS):
            if noise_is_known and fits(best.chi2, self._dof):
                break
            # The fitted model knows the horns' offsets from the lattice, which tell aliases apart.
            rescanned = scan_pointings(self._data, best.model, radius, gain_error=0.0)
            moved = abs(
                rescanned.parameters.pointing_direction - best.model.parameters.pointing_direction
            ).max()
            if moved * self._instrument.wavenumber * np.ptp(self._instrument.horn_position) < 1:
                break
            self._progress("a pointing fits better in another fringe")
            if not (other := self.descend(rescanned)).chi2 < best.chi2:
                break
            best = other
        return best

    def over_plates(self, first: Descent) -> list[Descent]:
        """All the minima that the source leaves to the plate, the deepest first."""
        modulation, minima = self._data.setup.modulation, [first]
        if is_ambiguous(modulation):
            anchors = Anchors.of(self._data.weights.seen_alpha(self._n_q))
            starts = other_minima(modulation, fix_gauge(self._instrument, first.model.parameters, anchors))
            for number, start in enumerate(starts, 2):
                self._progress(f"minimum {number} of {len(starts) + 1} of the plate")
                minima.append(self.descend(replace(first.model, parameters=start)))
        return sorted((replace(m, iterations=self.iterations) for m in minima), key=lambda m: m.chi2)
