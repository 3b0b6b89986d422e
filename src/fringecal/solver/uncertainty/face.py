"""What leaks and compressions owe to the horns' common scale, by way of the detectors' faces.

A face averages over the fitted horns' fringes, but a fit has no slope for that. Bright readings measure the
mean leak and compression far better than anything measures that scale, and so they make up for its error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fringecal.arrays import Real
from fringecal.instrument.combining import SmearingModes
from fringecal.kernels.response import Response
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_WIDER = 1e-3  # a face that is so much wider acts as horns do that are so much further apart
_ACCURACY = 1e-6


def through_the_face(
    fitted: Model, response: Response, moved: Callable[[Real], Step], solved: Callable[[Step], Step]
) -> Real:
    """A variance for each number of `Step.rest`.

    moved: the covariance on a pull on `Step.rest`. solved: the Fisher matrix's inverse on any gradient.
    """
    unknowns, instrument, weights = fitted.unknowns, fitted.setup.instrument, response.weights
    variance = np.zeros(unknowns.size)
    spans = [unknowns.spans[kind.name] for kind in unknowns.fitted if kind.acts_on == "readings"]
    if not (spans and instrument.detector_width and unknowns.is_fitted("horn_position")):
        return variance
    lever = Anchors.seen(weights, len(instrument.detector_position)).lever(instrument)
    pull = unknowns.step({"horn_position": lever / (np.sum(lever**2) or 1)}).rest
    scale = abs(float(pull @ moved(pull).rest)) ** 0.5

    wider = replace(instrument, detector_width=instrument.detector_width * (1 + _WIDER))
    smearing = SmearingModes.of(
        replace(fitted.setup, instrument=wider), fitted.parameters, weights.planes, _ACCURACY
    )
    gradient = fitted.pull_back(response.towards(smearing))
    shift = solved(gradient.plus(gradient, scale / _WIDER - 1)).rest
    for span in spans:
        variance[span] = shift[span] ** 2
    return variance
