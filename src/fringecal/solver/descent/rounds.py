"""Descending again whenever a fit changes the weights or the priors.

Each round divides the smearing by the face and the band out of the fringes at the latest model, and judges
every datum anew against a cut for glitches that starts wide and narrows as the fit improves.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

from fringecal.data.chance import chi2_is_tolerable
from fringecal.data.interface import Data
from fringecal.data.residual_sums import Tally
from fringecal.solver.descent.contradictions import widened_priors
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.search import History, Search, degrees_of_freedom
from fringecal.solver.descent.stagnation import Stagnation
from fringecal.solver.descent.strategy import D, Strategy
from fringecal.solver.start.gains import Gains
from fringecal.solver.start.nominal import Start
from fringecal.solver.start.plate_minima import has_several_minima
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_MOST_ROUNDS = 24
_DEEPER = 1.0  # in χ², by which another minimum must be deeper to be tried before a prior is widened
_ROUGHLY = 100.0  # in χ², to which the first descent goes where the plate has several minima
_PATIENCE = 2  # rounds without progress: one with new weights, and one with a wider prior
_ROBUST_PATIENCE = 5  # rounds; the cut for glitches takes four to narrow, and χ² may not fall before that


@dataclass(frozen=True)
class Fit:
    """data: as they were weighted in the end. minima: the deepest first.
    stated: the unknowns as they were before any prior was widened.

    gains and residuals, the sums at the deepest minimum, are there for raw data.
    """

    strategy: Strategy[Any]
    data: Data
    minima: list[Descent]
    stated: Unknowns
    gains: Gains | None = None
    residuals: Tally | None = None


def find_minima(strategy: Strategy[D], start: Start[D]) -> Fit:
    while True:
        data, minima = _with_settled_weights(strategy, start)
        if start.gains is None:
            return Fit(strategy, data, minima, start.model.unknowns)
        strategy.progress("looking at the residuals")
        residuals = strategy.residuals(data, minima[0].model)
        if (again := strategy.restart(start, data, residuals)) is None:
            return Fit(strategy, data, minima, start.model.unknowns, start.gains, residuals)
        start = again


def _with_settled_weights(strategy: Strategy[D], start: Start[D]) -> tuple[D, list[Descent]]:
    """Fit, adapt the priors and the weights to that, and fit again, until that changes nothing."""
    data, model, history, settled = start.data, start.model, History(), False
    if has_several_minima(model):

        def rough_fit() -> Descent:
            search = Search(strategy, start.data, start.model.unknowns, history)
            return search.over_pointings(start.model, _ROUGHLY)

        data, model = strategy.near_deepest_plate(data, model, rough_fit)
        history.has_stagnated = False  # at the first plate, and with the nominal smearing
    tolerances = strategy.round_tolerances(model)
    stagnation = Stagnation(_ROBUST_PATIENCE if data.is_robust else _PATIENCE, chi2_is_tolerable)
    is_reweighed = True  # or else the round only moves to a deeper minimum
    for round_index in range(_MOST_ROUNDS + 1):
        search = Search(strategy, data, model.unknowns, history)
        best = search.over_pointings(model, min_actual_decrease=tolerances.first if round_index == 0 else 0.0)
        model = best.model
        if is_reweighed:  # the priors' share is left out, since wider ones can always remove it
            stagnation.record(best.chi2 - model.prior[0], search.dof)
        if chi2_is_tolerable(best.chi2, search.dof) and not best.has_stagnated:
            history.has_stagnated = history.has_tried_plates = False  # a remedy has worked
        if round_index == _MOST_ROUNDS or stagnation.is_reached or not (best.has_ended or round_index == 0):
            break
        is_unmoved = not data.holds_optics or best.gained < tolerances.unmoved
        is_done = not data.is_provisional or (settled and is_unmoved)
        # The first weights may be far too tight, and then the priors count for nothing.
        is_trusted = best.has_ended and not (data.is_provisional and round_index == 0)
        seen = Anchors.seen(data.weights, model.parameters.alpha.shape[-1])
        wider = widened_priors(model, seen) if is_trusted else None
        if wider is not None and not history.has_tried_plates:  # a wrong minimum contradicts priors too
            deepest = search.over_plates(best)[0]
            if deepest.chi2 < best.chi2 - _DEEPER:
                model, is_reweighed = deepest.model, False
                continue
        if is_done and wider is None:
            break
        is_reweighed = True
        if wider is not None:
            strategy.progress("widening a prior that the data contradict")
            model = Model(wider, model.values)
        if data.is_provisional:
            strategy.progress("weighing the data anew")
            dof = partial(degrees_of_freedom, unknowns=model.unknowns)
            data, model, settled = strategy.reweighed(data, model, dof)
    return data, search.over_plates(best)
