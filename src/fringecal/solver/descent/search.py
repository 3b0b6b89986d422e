"""Finding the deepest minimum of χ²: a descent, and more from wherever a better minimum may be."""

from dataclasses import dataclass, replace

import numpy as np

from fringecal.config import SolverConfig
from fringecal.data.chance import fits
from fringecal.data.interface import Data
from fringecal.data.readings.stored import ReadingData
from fringecal.progress import Progress
from fringecal.solver.descent.levenberg_marquardt import Descent, descend
from fringecal.solver.descent.plate_search import likeliest_plate, other_plates
from fringecal.solver.descent.reading_plates import reading_plates
from fringecal.solver.descent.stagnation import PROGRESS, trial_patience
from fringecal.solver.linear.choice import linear_solvers, reading_solvers
from fringecal.solver.linear.readings.iterative import ReadingSolver
from fringecal.solver.start.directions import rescan_readings
from fringecal.solver.start.plate_minima import has_several_minima
from fringecal.solver.start.pointing_scan import scan_pointings
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_PLATE_SEARCHES = 4
_FEW_DESCENTS = 3
_DEEPER, _NEARLY, _AS_PROMISED, _ROUGHLY = 0.005, 0.3, 1.0, 100.0  # in χ²
_DEEPER_IF_DEAR = 6.0  # for many readings; σ covers a minimum that is less deep than that
_RESCANS = 3
_STEPS_ON_TRIAL = 12  # for a linear solver that has a dearer one behind it


def degrees_of_freedom(data: Data | ReadingData, unknowns: Unknowns) -> int:
    n_q = len(data.setup.instrument.detector_position)
    return data.weights.data_count(n_q) - unknowns.rank(Anchors.seen(data.weights, n_q))


@dataclass
class History:
    """What the searches of one fit have done so far. has_stagnated: in any descent.

    has_tried_plates: the plate's other minima were tried since then, and none was deeper.
    """

    iterations: int = 0
    has_stagnated: bool = False
    has_tried_plates: bool = False


class Search:
    """kept: a solver for many readings, which outlasts the search, as its history does."""

    def __init__(
        self,
        data: Data | ReadingData,
        unknowns: Unknowns,
        options: SolverConfig,
        progress: Progress,
        history: History | None = None,
        kept: ReadingSolver | None = None,
    ) -> None:
        self._data, self._options, self._progress = data, options, progress
        self._instrument = data.setup.instrument
        self.dof = degrees_of_freedom(data, unknowns)
        self._n_q = len(self._instrument.detector_position)
        self._solvers = (
            reading_solvers(options.method, unknowns, data.weights, kept or ReadingSolver(progress))
            if isinstance(data, ReadingData)
            else linear_solvers(options.method, data.weights, self._n_q)
        )
        self._history = history or History()

    @property
    def _patience(self) -> int:
        return trial_patience(self._options.max_iterations, self._history.has_stagnated)

    def descend(self, start: Model, enough: float = 0.0, modest: float = 0.0) -> Descent:
        limit = self._options.max_iterations
        for solver in self._solvers:
            steps = limit if solver is self._solvers[-1] else min(limit, _STEPS_ON_TRIAL)
            descent = descend(
                self._data, start, solver, self.dof, steps, self._progress, enough, modest, self._patience
            )
            self._history.iterations += descent.iterations
            start, limit = descent.model, limit - descent.iterations
            if descent.at_minimum or not limit:
                break
        self._history.has_stagnated |= descent.has_stagnated
        return descent

    def over_pointings(self, start: Model, enough: float = 0.0, modest: float = 0.0) -> Descent:
        """Descend, and do so again while another scan moves a pointing to another fringe."""
        best = self.descend(start, enough, modest)
        for _ in range(_RESCANS):
            if self._data.noise is None and fits(best.chi2, self.dof):
                break
            # The fitted model knows the horns' offsets from the lattice, which tell aliases apart.
            rescanned = (
                rescan_readings(self._data, best.model, self._options)
                if isinstance(self._data, ReadingData)
                else scan_pointings(self._data, best.model, self._options, gain_error=0.0)
            )
            moved = abs(
                rescanned.parameters.pointing_direction - best.model.parameters.pointing_direction
            ).max()
            if moved * self._instrument.wavenumber * np.ptp(self._instrument.horn_position) < 1:
                break
            self._progress("a pointing fits better in another fringe")
            if not (other := self.descend(rescanned, enough, modest)).chi2 < best.chi2:
                break
            best = other
        return best

    def roughly(self, start: Model) -> Model:
        """A start near the deepest minimum.

        The plate's long bent valleys are far cheaper on its own problem.
        """
        return likeliest_plate(self.over_pointings(start, _ROUGHLY), self._data.weights)

    def over_plates(self, best: Descent) -> list[Descent]:
        """The minima that the sources leave to the plate, the deepest first.

        Only that one is a minimum of the whole problem. The others are those of the reduced one.
        """
        first = best
        others: list[Descent] = []
        is_dear = isinstance(self._data, ReadingData) and self._data.weights.is_large and best.at_minimum
        worthwhile = _DEEPER_IF_DEAR if is_dear else _DEEPER
        for _ in range(_PLATE_SEARCHES if has_several_minima(best.model) else 0):
            if best.has_stagnated:
                worthwhile = max(worthwhile, PROGRESS * (best.chi2 - self.dof))
            self._progress("looking for the plate's other minima")
            others = self._other_plates(best)
            if not others or others[0].chi2 > best.chi2 - worthwhile:
                break
            if not (deeper := self.descend(others[0].model)).chi2 < best.chi2:
                others = [deeper, *others[1:]]
                break
            best, promised, others = deeper, others[0].chi2, [best, *others[1:]]
            if abs(deeper.chi2 - promised) < _AS_PROMISED:
                break
        self._history.has_tried_plates = self._history.has_stagnated and best is first
        others = [replace(other, chi2=max(other.chi2, best.chi2), slopes=None) for other in others]
        return [
            replace(best, iterations=self._history.iterations, slopes=None),
            *sorted(others, key=lambda m: m.chi2),
        ]

    def _other_plates(self, best: Descent) -> list[Descent]:
        """The deepest first. Readings have no reduced problem with each horn's own e. Where that could tell
        the minima apart, each gets a descent if those are cheap, and the likeliest do if the fit is poor.
        """
        if not isinstance(self._data, ReadingData):
            return other_plates(best, self._data.weights, self.dof, self._options.max_iterations)
        own, *others = reading_plates(best, self._data.weights)
        if fits(best.chi2, self.dof):
            count = 0 if self._data.weights.is_large else len(others)
        else:
            count = 0 if self._history.has_tried_plates else _FEW_DESCENTS
        found = [] if best.at_minimum else [Descent(own.model, best.chi2 - 1, 0, at_minimum=False)]
        for number, (chi2, model, doubt) in enumerate(others):
            if doubt > _AS_PROMISED and number < count:
                limit = min(self._options.max_iterations, _STEPS_ON_TRIAL)
                found.append(
                    descend(
                        self._data,
                        model,
                        self._solvers[-1],
                        self.dof,
                        limit,
                        self._progress,
                        _NEARLY,
                        0.0,
                        self._patience,
                    )
                )
            else:
                found.append(Descent(model, best.chi2 + chi2 - own.chi2, 0, at_minimum=True))
        return sorted(found, key=lambda other: other.chi2)
