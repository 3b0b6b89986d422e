"""From a minimum of χ² to parameters in the gauge, each with its σ or marked as unconstrained."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fringecal.arrays import Mask, Real
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.kernels.interface import Data, Weights
from fringecal.solver.covariance import Covariance
from fringecal.solver.gauge import Anchors, fix_gauge
from fringecal.solver.iteration import Descent
from fringecal.solver.minimum import degrees_of_freedom
from fringecal.solver.model import Model
from fringecal.solver.solution import Solution, Status

CovarianceKind = Callable[[Model, Weights, Anchors], Covariance]


def with_uncertainties(data: Data, descent: Descent, kind: CovarianceKind) -> Solution:
    """Its status says only whether the descent finished."""
    setup, weights = data.setup, data.weights
    seen = Anchors.of(weights.seen_alpha(descent.parameters.alpha.shape[-1]))
    nominal, infinite = (
        setup.nominal(),
        _shaped(np.full_like(_flat(descent.parameters), np.inf), descent.parameters),
    )

    def in_gauge(anchors: Anchors) -> Parameters:
        fixed = fix_gauge(setup.instrument, descent.parameters, anchors)
        return _where(seen, weights.seen_pointings, fixed, nominal)

    anchors, parameters, dof = seen, in_gauge(seen), degrees_of_freedom(data)
    covariance: Covariance | None
    try:
        covariance = kind(Model(setup, parameters), weights, anchors)
        if (firm := _without_loose(seen, covariance)) is not seen:
            anchors, parameters, covariance = firm, in_gauge(firm), None  # frees the first
            covariance = kind(Model(setup, parameters), weights, anchors)
    except np.linalg.LinAlgError:
        covariance, sigma = None, infinite
    else:
        # Without a detector to anchor it, a port has no 1 − g, and so no e.
        tied = replace(anchors, port=np.asarray(anchors.alpha.any(axis=2)))
        sigma = _where(tied, weights.seen_pointings, covariance.sigma(), infinite)
        dof += covariance.extra_degeneracies
    status = Status.CONVERGED if descent.at_minimum else Status.UNFINISHED
    return Solution(parameters, sigma, descent.chi2, dof, status, descent.iterations, covariance, anchors)


def widened(setup: Setup, solution: Solution, minima: Sequence[Descent]) -> Parameters:
    """σ that also covers other minima: the rms distance to them, each weighted by its likelihood."""
    likelihood = np.exp([(solution.chi2 - minimum.chi2) / 2 for minimum in minima])
    variance = _flat(solution.sigma) ** 2
    for share, minimum in zip(likelihood / likelihood.sum(), minima, strict=True):
        other = fix_gauge(setup.instrument, minimum.parameters, solution.anchors)
        variance += share * (_flat(other) - _flat(solution.parameters)) ** 2
    return _shaped(np.sqrt(variance), solution.sigma)


def _flat(parameters: Parameters) -> Real:
    return np.concatenate([np.ascontiguousarray(v).view(float).ravel() for v in vars(parameters).values()])


def _shaped(numbers: Real, like: Parameters) -> Parameters:
    arrays = vars(like).values()
    parts = np.split(numbers, np.cumsum([array.nbytes // 8 for array in arrays])[:-1])
    return Parameters(*(part.view(a.dtype).reshape(a.shape) for part, a in zip(parts, arrays, strict=True)))


def _without_loose(seen: Anchors, covariance: Covariance) -> Anchors:
    horn = seen.horn & ~covariance.loose_horns
    port = seen.port & ~covariance.loose_ports & horn
    alpha = seen.alpha & port[..., None] & ~covariance.loose_detectors[:, None]
    if np.array_equal(alpha, seen.alpha):
        return seen
    return Anchors(alpha, port if port.any() else seen.port, horn if horn.sum() > 1 else seen.horn)


def _where(kept: Anchors, pointing: Mask, chosen: Parameters, otherwise: Parameters) -> Parameters:
    return Parameters(
        alpha=np.where(kept.alpha, chosen.alpha, otherwise.alpha),
        horn_position=np.where(kept.horn[:, None], chosen.horn_position, otherwise.horn_position),
        pointing_direction=np.where(
            pointing[:, None], chosen.pointing_direction, otherwise.pointing_direction
        ),
        horn_jones=np.where(kept.port.T[..., None], chosen.horn_jones, otherwise.horn_jones),
        hwp_jones=chosen.hwp_jones,
    )
