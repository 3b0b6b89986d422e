"""From a minimum of χ² to parameters in the gauge, each with its σ or marked as unconstrained."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fringecal.arrays import Mask, Real
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.kernels.weights import Data, Weights
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.search import degrees_of_freedom
from fringecal.solver.solution import Solution, Status
from fringecal.solver.uncertainty.exact import Covariance, ExactCovariance
from fringecal.unknowns.gauge import GAUGE, Anchors
from fringecal.unknowns.model import Model, in_full_gauge
from fringecal.unknowns.nuisance import source_power, with_beams_and_power

CovarianceKind = Callable[[Model, Weights, Anchors], Covariance]


def with_uncertainties(data: Data, descent: Descent, kind: CovarianceKind) -> Solution:
    """Its status says only whether the descent finished."""
    weights, fitted = data.weights, descent.model.parameters
    seen = Anchors.of(weights.seen_alpha(fitted.alpha.shape[-1]))
    infinite = _infinite(fitted)
    anchors, model = seen, in_gauge(data, descent.model, seen)
    dof = degrees_of_freedom(data, model.nuisance)
    covariance: Covariance | None
    try:
        covariance = kind(model, weights, anchors)
        if (firm := _without_loose(seen, covariance)) is not seen:
            anchors, model, covariance = firm, in_gauge(data, descent.model, firm), None  # frees the first
            covariance = kind(model, weights, anchors)
    except np.linalg.LinAlgError:
        covariance, sigma = None, infinite
    else:
        # Without a detector to anchor it, a port has no 1 − g, and so no e.
        tied = replace(anchors, port=np.asarray(anchors.alpha.any(axis=2)))
        sigma = _where(tied, weights.seen_pointings, covariance.sigma(), infinite)
        dof += covariance.extra_degeneracies
    status = Status.CONVERGED if descent.at_minimum else Status.UNFINISHED
    return Solution(
        model.parameters,
        sigma,
        descent.chi2,
        dof,
        status,
        descent.iterations,
        covariance,
        anchors,
        model.setup,
        "; ".join([GAUGE, *model.nuisance.conventions]),
        _further(model, covariance, seen.port, weights.seen_pointings),
    )


def unconstrained(solution: Solution, given: Setup) -> Solution:
    """For a fit to noise, of which nothing is to be kept."""
    nominal, status = given.nominal(), Status.UNDERDETERMINED
    nothing = replace(solution, parameters=nominal, sigma=_infinite(nominal), covariance=None)
    return replace(nothing, setup=given, further={}, status=status)


def _infinite(like: Parameters) -> Parameters:
    return _shaped(np.full_like(_flat(like), np.inf), like)


def in_gauge(data: Data, model: Model, anchors: Anchors) -> Model:
    """What no datum sees goes back to its nominal value."""
    given, pointings = data.setup, data.weights.seen_pointings
    seen = Anchors.of(data.weights.seen_alpha(model.parameters.alpha.shape[-1]))
    model = in_full_gauge(given, model, anchors, pointings)
    setup = model.setup
    if model.nuisance:
        fwhm = np.where(seen.port, setup.instrument.primary_fwhm, given.instrument.primary_fwhm)
        setup = with_beams_and_power(setup, fwhm, np.where(pointings, source_power(setup), 1))
    return Model(setup, _where(seen, pointings, model.parameters, given.nominal()), model.nuisance)


def _further(model: Model, covariance: Covariance | None, ports: Mask, pointings: Mask) -> dict[str, Real]:
    if not model.nuisance:
        return {}
    relative = covariance.nuisance_sigma() if isinstance(covariance, ExactCovariance) else np.inf
    of_widths, of_power = np.split(np.where(np.r_[ports.ravel(), pointings], relative, np.inf), [ports.size])
    fwhm, power = model.setup.instrument.primary_fwhm, source_power(model.setup)
    further: dict[str, Real] = {}
    if model.nuisance.widths:
        further |= {"primary_fwhm": fwhm, "primary_fwhm_sigma": fwhm * of_widths.reshape(2, -1)}
    if model.nuisance.power:
        further |= {"source_power": power, "source_power_sigma": power * of_power}
    return further


def widened(data: Data, solution: Solution, minima: Sequence[Descent]) -> Parameters:
    """σ that also covers other minima: the rms distance to them, each weighted by its likelihood."""
    likelihood = np.exp([(solution.chi2 - minimum.chi2) / 2 for minimum in minima])
    variance = _flat(solution.sigma) ** 2
    for share, minimum in zip(likelihood / likelihood.sum(), minima, strict=True):
        other = in_gauge(data, minimum.model, solution.anchors).parameters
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
