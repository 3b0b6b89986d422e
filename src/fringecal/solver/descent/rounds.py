"""Descending again whenever the residuals change the weights: noise, glitches and dark pointings."""

from dataclasses import dataclass, replace

import numpy as np

from fringecal.arrays import Mask, ratio
from fringecal.config import SolverConfig
from fringecal.data.interface import Data
from fringecal.data.residual_sums import CHI2, COUNT, SIGNAL, Tally, tally
from fringecal.data.stored import StoredData
from fringecal.data.weighing import reweighed
from fringecal.progress import Progress
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.search import Search, degrees_of_freedom
from fringecal.solver.start.gains import Gains
from fringecal.solver.start.nominal import Start, rescanned

_MOST_ROUNDS = 12
_DETECTED = 50.0  # (signal/noise)² that the scan does not find in noise


@dataclass(frozen=True)
class Fit:
    """data: as they were weighted in the end. minima: the deepest first.

    gains and residuals, the sums at the deepest minimum, are there for raw data.
    """

    data: Data
    minima: list[Descent]
    gains: Gains | None = None
    residuals: Tally | None = None


def find_minima(start: Start, options: SolverConfig, progress: Progress) -> Fit:
    while True:
        data, minima = _with_settled_weights(start, options, progress)
        if start.gains is None:
            return Fit(data, minima)
        assert isinstance(data, StoredData)
        progress("looking at the residuals")
        residuals = tally(data, minima[0].model.factors)
        if not (dark := _dark_pointings(residuals)).any():
            return Fit(data, minima, start.gains, residuals)
        data = replace(data, dark=dark if data.dark is None else data.dark | dark)
        start = rescanned(replace(start, data=data), options)


def _with_settled_weights(
    start: Start, options: SolverConfig, progress: Progress
) -> tuple[Data, list[Descent]]:
    """Fit, weigh the data anew by their residuals and fit again, until that changes nothing."""
    data, model, iterations, settled = start.data, start.model, 0, False
    for number in range(_MOST_ROUNDS + 1):
        search = Search(data, model.unknowns, options, progress, iterations)
        best = search.over_pointings(model)
        if settled or number == _MOST_ROUNDS or not (best.at_minimum or number == 0):
            break
        if not (isinstance(data, StoredData) and data.is_provisional):
            break
        model, iterations = best.model, search.iterations
        progress("weighing the data by their residuals")
        data, settled = reweighed(
            data, model.factors, lambda new: degrees_of_freedom(new, start.model.unknowns)
        )
    return data, search.over_plates(best)


def _dark_pointings(residuals: Tally) -> Mask:
    """Those in which the fit finds no fringe, while it is plain in most: the source was off."""
    count, chi2, signal = residuals.by_pointing[[COUNT, CHI2, SIGNAL]]
    detected = ratio(signal, np.maximum(ratio(chi2, count), 1))
    return np.asarray(
        (count > 0) & (detected < _DETECTED) & (np.median(detected[count > 0]) > 20 * _DETECTED)
    )
