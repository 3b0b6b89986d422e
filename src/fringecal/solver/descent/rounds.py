"""Descending again whenever a fit changes the weights or the priors.

Each round divides the smearing by the face and the band out of the fringes at the latest model, and judges
every datum anew against a cut for glitches that starts wide and narrows as the fit improves.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fringecal.arrays import Mask, ratio
from fringecal.config import SolverConfig
from fringecal.data.chance import chi2_is_tolerable
from fringecal.data.interface import Data
from fringecal.data.readings import weighing
from fringecal.data.readings.residual_sums import tally_readings
from fringecal.data.readings.stored import ReadingData
from fringecal.data.residual_sums import CHI2, COUNT, SIGNAL, Tally, tally
from fringecal.data.stored import StoredData
from fringecal.data.weighing import reweighed, smeared_as
from fringecal.progress import Progress
from fringecal.solver.descent.approach import approached
from fringecal.solver.descent.contradictions import widened_priors
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.search import History, Search, degrees_of_freedom
from fringecal.solver.descent.stagnation import Stagnation
from fringecal.solver.linear.readings.iterative import ReadingSolver
from fringecal.solver.start.gains import Gains
from fringecal.solver.start.nominal import Start, rescanned
from fringecal.solver.start.plate_minima import has_several_minima
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_MOST_ROUNDS = 24
_UNMOVED = 1.0  # χ² that a descent gains, below which the smearing is as good as that of its end
# For readings, in χ² for every 100,000 values of α or fewer. Their faint modes bring back 1e-4 of it or less.
_UNMOVED_FOR_READINGS, _NEARLY_THERE = 1000.0, 20_000.0
_PATIENCE = 2  # rounds without progress: one with new weights, and one with a wider prior
_ROBUST_PATIENCE = 5  # rounds; the cut for glitches takes four to narrow, and χ² may not fall before that
_DETECTED = 50.0  # (signal/noise)² that the scan does not find in noise


@dataclass(frozen=True)
class Fit:
    """data: as they were weighted in the end. minima: the deepest first.
    stated: the unknowns as they were before any prior was widened.

    gains and residuals, the sums at the deepest minimum, are there for raw data.
    solver: for many readings, with the factor that it last used.
    """

    data: Data | ReadingData
    minima: list[Descent]
    stated: Unknowns
    gains: Gains | None = None
    residuals: Tally | None = None
    solver: ReadingSolver | None = None


def find_minima(start: Start, options: SolverConfig, progress: Progress) -> Fit:
    if isinstance(start.data, ReadingData):
        start, solver = approached(start, options, progress), ReadingSolver(progress)
        data, minima = _with_settled_weights(start, options, progress, solver)
        assert isinstance(data, ReadingData)
        progress("looking at the residuals")
        return Fit(
            data, minima, start.model.unknowns, start.gains, tally_readings(data, minima[0].model), solver
        )
    while True:
        data, minima = _with_settled_weights(start, options, progress)
        if start.gains is None:
            return Fit(data, minima, start.model.unknowns)
        assert isinstance(data, StoredData)
        progress("looking at the residuals")
        residuals = tally(data, minima[0].model.factors)
        if not (dark := _dark_pointings(residuals)).any():
            return Fit(data, minima, start.model.unknowns, start.gains, residuals)
        data = replace(data, dark=dark if data.dark is None else data.dark | dark)
        start = rescanned(replace(start, data=data), options)


def _with_settled_weights(
    start: Start, options: SolverConfig, progress: Progress, kept: ReadingSolver | None = None
) -> tuple[Data | ReadingData, list[Descent]]:
    """Fit, adapt the priors and the weights to that, and fit again, until that changes nothing."""
    data, model, history, settled = start.data, start.model, History(), False
    if has_several_minima(model) and not isinstance(data, ReadingData):
        model = Search(data, model.unknowns, options, progress, history).roughly(model)
        history.has_stagnated = False  # at the first plate, and with the nominal smearing
        if isinstance(data, StoredData) and data.smearing is not None:
            data = smeared_as(data, model.setup, model.parameters)
    stagnation = Stagnation(_ROBUST_PATIENCE if options.loss == "robust" else _PATIENCE, chi2_is_tolerable)
    for number in range(_MOST_ROUNDS + 1):
        search = Search(data, model.unknowns, options, progress, history, kept)
        # Readings are weighed anew in any case, and their passes are too dear to polish twice.
        size = max(1.0, model.parameters.alpha.size / 1e5) * isinstance(data, ReadingData)
        best = search.over_pointings(model, modest=_NEARLY_THERE * size * (number == 0))
        model = best.model
        stagnation.record(best.chi2, search.dof)
        if chi2_is_tolerable(best.chi2, search.dof) and not best.has_stagnated:
            history.has_stagnated = history.has_tried_plates = False  # a remedy has worked
        if number == _MOST_ROUNDS or stagnation.is_reached or not (best.has_ended or number == 0):
            break
        stored = data if isinstance(data, StoredData | ReadingData) and data.is_provisional else None
        unmoved = max(_UNMOVED, _UNMOVED_FOR_READINGS * size)
        is_done = stored is None or (settled and (not stored.holds_optics or best.gained < unmoved))
        # The first weights may be far too tight, and then the priors count for nothing.
        is_trusted = best.has_ended and not (stored and number == 0)
        seen = Anchors.seen(data.weights, model.parameters.alpha.shape[-1])
        wider = widened_priors(model, seen) if is_trusted else None
        if wider is not None and not history.has_tried_plates:  # a wrong minimum contradicts priors too
            deepest = search.over_plates(best)[0]
            if deepest.chi2 < best.chi2 - _UNMOVED:
                model = deepest.model
                continue
        if is_done and wider is None:
            break
        if wider is not None:
            progress("widening a prior that the data contradict")
            model = Model(wider, model.values)
        if stored is not None:
            progress("weighing the data anew")
            dof = partial(degrees_of_freedom, unknowns=model.unknowns)
            if isinstance(stored, ReadingData):
                data, model, settled = weighing.reweighed(stored, model, dof(stored))
            else:
                data, settled = reweighed(stored, model.setup, model.parameters, dof)
    return data, search.over_plates(best)


def _dark_pointings(residuals: Tally) -> Mask:
    """Those in which the fit finds no fringe, while it is plain in most: the source was off."""
    count, chi2, signal = residuals.by_pointing[[COUNT, CHI2, SIGNAL]]
    detected = ratio(signal, np.maximum(ratio(chi2, count), 1))
    return np.asarray(
        (count > 0) & (detected < _DETECTED) & (np.median(detected[count > 0]) > 20 * _DETECTED)
    )
