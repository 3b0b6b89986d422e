"""Finding the deepest minimum of χ²: a descent, and more from wherever a better minimum may be."""

import math
from dataclasses import replace

import numpy as np

from fringecal.config import SolverConfig
from fringecal.data.interface import Data
from fringecal.progress import Progress
from fringecal.solver.descent.levenberg_marquardt import Descent, descend
from fringecal.solver.linear.choice import linear_solvers
from fringecal.solver.start.plate_minima import has_several_minima, other_minima
from fringecal.solver.start.pointing_scan import scan_pointings
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import in_gauge
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model, parameters_of

_PLATE = ("hwp_jones", "horn_jones")  # what differs between its minima
_RESCANS = 3
_STEPS_ON_TRIAL = 12  # for a linear solver that has a dearer one behind it


def degrees_of_freedom(data: Data, unknowns: Unknowns) -> int:
    n_q = len(data.setup.instrument.detector_position)
    return data.weights.data_count(n_q) - unknowns.rank(Anchors.seen(data.weights, n_q))


def fits(chi2: float, dof: float) -> bool:
    """Noise alone exceeds this bound once in 10⁹ fits or less (Laurent and Massart's tail, x = 21)."""
    return chi2 < max(dof, 0) + 2 * math.sqrt(21 * max(dof, 0)) + 42


class Search:
    def __init__(
        self, data: Data, unknowns: Unknowns, options: SolverConfig, progress: Progress, iterations: int = 0
    ) -> None:
        self._data, self._options, self._progress = data, options, progress
        self._instrument = data.setup.instrument
        self._dof = degrees_of_freedom(data, unknowns)
        self._n_q = len(self._instrument.detector_position)
        self._solvers = linear_solvers(options.method, data.weights, self._n_q)
        self.iterations = iterations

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

    def over_pointings(self, start: Model) -> Descent:
        """Descend, and do so again while another scan moves a pointing to another fringe."""
        best = self.descend(start)
        for _ in range(_RESCANS):
            if self._data.noise is None and fits(best.chi2, self._dof):
                break
            # The fitted model knows the horns' offsets from the lattice, which tell aliases apart.
            rescanned = scan_pointings(self._data, best.model, self._options, gain_error=0.0)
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
        minima = [first]
        if has_several_minima(first.model):
            model = in_gauge(first.model, Anchors.seen(self._data.weights, self._n_q))
            starts = other_minima(self._data.setup.modulation, parameters_of(model.values))
            for number, start in enumerate(starts, 2):
                self._progress(f"minimum {number} of {len(starts) + 1} of the plate")
                changed = {name: getattr(start, name) for name in _PLATE if model.unknowns.is_fitted(name)}
                minima.append(self.descend(model.with_values(**changed)))
        return sorted((replace(m, iterations=self.iterations) for m in minima), key=lambda m: m.chi2)
