"""Which tolerance causes how much of the beam's error, and whether the data improved on it.

If the truth lies a width from the centre of a prior, that prior pulls the fit away from it. The changes of
the beam that those pulls cause add in squares, and with the noise's they make up its whole error.
"""

import math
from typing import NamedTuple

import numpy as np

from fringecal.analysis.beam import ROUGH, Calibration
from fringecal.arrays import Real, real_parts
from fringecal.instrument.layouts import sunflower_directions
from fringecal.solver.solution import Solution
from fringecal.solver.uncertainty.pooled import PooledCovariance
from fringecal.solver.uncertainty.readings import FromModes
from fringecal.solver.verdict.priors import contradicted_priors
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_DETECTORS = 4
_PULLS = 16  # for each kind; one with more numbers than this gets random ones
_NUDGE = 1e-3


class Share(NamedTuple):
    """name: of a kind. width: its stated prior. sigma: the rms σ of its numbers, in the same unit.

    error: what it causes of the beam's error. is_contradicted: whether its prior had to be widened.
    """

    name: str
    width: float
    sigma: float
    error: float
    is_contradicted: bool


class Budget(NamedTuple):
    """Errors are the rms of a change of the beam over the rms of the beam, after one overall scale.

    before: of the nominal beam against the calibrated one. after: of the calibrated one. shares: largest
    first.
    """

    before: float
    after: float
    shares: list[Share]


class _Sky:
    """A few detectors and directions, which stand in for all."""

    def __init__(self, calibration: Calibration) -> None:
        instrument, self._calibration = calibration.model.unknowns.given.instrument, calibration
        seen = np.flatnonzero(calibration.seen.any(axis=(0, 1)))
        self._detectors = seen[
            np.unique(((np.arange(_DETECTORS) + 0.5) * len(seen) / _DETECTORS).astype(int))
        ]
        radius = min(float(np.median(instrument.primary_fwhm)), 1.0)
        self._directions = sunflower_directions(max(400, 8 * len(instrument.horn_position)), radius)
        self._beam = self._of(calibration.model)

    def _of(self, model: Model) -> Real:
        return np.nan_to_num(self._calibration.beam(model, self._directions, self._detectors, ROUGH)).ravel()

    def squared_error(self, model: Model) -> float:
        change, norm = self._of(model) - self._beam, self._beam @ self._beam
        return float(np.sum((change - self._beam * (change @ self._beam / norm)) ** 2) / norm)


def error_budget(solution: Solution) -> Budget | None:
    """None if the solution has no covariance."""
    calibration, model = Calibration.of(solution), solution.model
    if calibration.draws is None:
        return None
    sky, after = _Sky(calibration), 0.0
    for other, weight, size in calibration.draws.models(model):
        square = sky.squared_error(other) / size**2
        after += weight * square if math.isfinite(weight) or square > 1e-8 else 0
    shares = _shares(solution, sky) if model.unknowns.precision.any() else []
    return Budget(math.sqrt(sky.squared_error(calibration.nominal())), math.sqrt(after), shares)


def _shares(solution: Solution, sky: _Sky) -> list[Share]:
    model, rng, shares = solution.model, np.random.default_rng(0), []
    unknowns, weights = model.unknowns, solution.weights
    covariance = (
        solution.covariance if weights is None else PooledCovariance(model, weights, solution.anchors)
    )
    assert isinstance(covariance, PooledCovariance | FromModes)
    counted = unknowns.anchored(solution.seen) & (unknowns.precision > 0)
    contradicted = contradicted_priors(solution.stated, unknowns)
    for kind in unknowns.fitted:
        span = unknowns.spans[kind.name]
        if not (places := np.arange(span.start, span.stop)[counted[span]]).size:
            continue
        many = len(places) > _PULLS
        square, pull = 0.0, np.zeros(unknowns.size)
        for amounts in (
            rng.choice([-1, 1], (_PULLS, len(places))) / _PULLS**0.5 if many else np.eye(len(places))
        ):
            pull[places] = amounts / unknowns.widths[places]
            step = covariance.response(pull)
            square += (
                sky.squared_error(model.moved(Step(_NUDGE * step.alpha, _NUDGE * step.rest))) / _NUDGE**2
            )
        sigma = (
            solution.sigmas[kind.name] / model.value(kind.name)
            if kind.is_relative
            else solution.sigmas[kind.name]
        )
        typical = float(np.sqrt(np.mean(real_parts(sigma)[counted[span]] ** 2)))
        width = float(np.max(solution.stated.priors[kind.name]))
        shares.append(Share(kind.name, width, typical, math.sqrt(square), kind.name in contradicted))
    return sorted(shares, key=lambda share: -share.error)
