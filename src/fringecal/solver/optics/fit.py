"""From the scan's start to the minimum and its uncertainties, with the weights and priors that suit it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fringecal.arrays import Real
from fringecal.config import SolverConfig
from fringecal.data import weighing
from fringecal.data.chance import chi2_is_tolerable
from fringecal.data.readings.stored import ReadingData
from fringecal.data.stored import StoredData
from fringecal.instrument.images import FringeImages
from fringecal.instrument.observation import Observation
from fringecal.solver.descent.contradictions import widened_priors
from fringecal.solver.descent.levenberg_marquardt import descend
from fringecal.solver.descent.rounds import Fit
from fringecal.solver.descent.search import degrees_of_freedom
from fringecal.solver.descent.stagnation import Stagnation, trial_patience
from fringecal.solver.descent.strategy import Strategy
from fringecal.solver.optics.detectors import found_offsets, judged_detectors
from fringecal.solver.optics.equations import TiedCovariance, TiedEquations
from fringecal.solver.optics.scan import Found, scan
from fringecal.solver.start.gains import Gains
from fringecal.solver.start.plate_minima import off_saddle
from fringecal.solver.uncertainty.sigmas import Estimate
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_MOST_ROUNDS = 24
_PATIENCE = 4  # rounds, after which the choice of detectors stays, and a fit without progress is given up
_UNMOVED = 1.0  # χ² that a descent gains, below which the weights are as good as those of its end


@dataclass(frozen=True, kw_only=True)
class OpticsFit(Fit):
    """found: by the scan, with its aliases. has_fringe: whether the data are more than noise."""

    found: Found
    has_fringe: bool


def fit_optics(strategy: Strategy[Any], data: StoredData | ReadingData, unknowns: Unknowns) -> OpticsFit:
    options, progress = strategy.options, strategy.progress
    progress("looking for the focal length and the source")
    data, model, found = _start(data, unknowns, options)
    detectors, stated = judged_detectors(data, model), model.unknowns
    data = strategy.without_detectors(data, detectors.left_out)
    model = _times(model, detectors.field)
    iterations, settled = 0, not data.is_provisional
    data = strategy.first_weights(data, model)
    stagnation, has_stagnated = Stagnation(_PATIENCE, chi2_is_tolerable), False
    for round_index in range(_MOST_ROUNDS):
        dof, is_rough = degrees_of_freedom(data, stated), round_index == 0 and strategy.has_rough_weights
        limit, patience = options.max_iterations, trial_patience(options.max_iterations, has_stagnated)
        best = descend(
            data, model, TiedEquations, dof, limit, progress, _UNMOVED * is_rough, patience=patience
        )
        has_stagnated |= best.has_stagnated
        model, iterations = best.model, iterations + best.iterations
        misfit = best.chi2 - model.prior[0]
        if not is_rough:  # whose weights are others
            stagnation.record(misfit, dof)
        if round_index == _MOST_ROUNDS - 1 or stagnation.is_reached or (round_index and not best.has_ended):
            break
        before, detectors = detectors, judged_detectors(data, model) if round_index < _PATIENCE else detectors
        changed = before.left_out != detectors.left_out
        # The first weights may be far too tight, and then the priors count for nothing.
        is_trusted = best.has_ended and not changed.any() and (round_index > 0 or not data.is_provisional)
        seen = Anchors.seen(data.weights, changed.shape[1])
        # Beyond a tolerable misfit the optics are at fault, and wider priors would only make up for them.
        wider = widened_priors(model, seen) if is_trusted and chi2_is_tolerable(misfit, dof) else None
        if is_trusted and settled and wider is None and (best.gained < _UNMOVED or not data.holds_optics):
            break
        model = _times(Model(wider or model.unknowns, model.values), np.where(changed, detectors.field, 1))
        data = strategy.without_detectors(data, detectors.left_out)
        if data.is_provisional:
            freedom = partial(degrees_of_freedom, unknowns=stated)
            data, model, settled = strategy.reweighed(data, model, freedom, is_rough)
    progress("looking at the residuals")
    residuals = strategy.residuals(data, model)
    shape = model.parameters.alpha.shape
    gains = Gains(
        np.broadcast_to(detectors.measured[:, None], shape),
        detectors.silent,
        detectors.inverted,
        np.zeros(shape[:2], bool),
    )
    minima = [replace(best, iterations=iterations, slopes=None)]
    return OpticsFit(
        strategy, data, minima, stated, gains, residuals, found=found, has_fringe=detectors.has_fringe
    )


def _start(
    data: StoredData | ReadingData, unknowns: Unknowns, options: SolverConfig
) -> tuple[StoredData | ReadingData, Model, Found]:
    versions, images = [data], data.observation if isinstance(data, StoredData) else None
    if isinstance(images, FringeImages) and images.may_be_of_points:
        versions.append(weighing.first_weighed(images.with_point_detectors(), options.loss == "robust"))
    radius = math.radians(options.pointing_search_deg) * unknowns.is_fitted("pointing_direction")
    found = scan(versions, radius, isinstance(images, FringeImages))
    data = versions[found.leader.version]
    given = replace(data.setup, baseline_power=_signs(found, images)) if found.signs.min() < 0 else data.setup
    values = {
        "focal_length": np.array(found.leader.focal_length),
        "pointing_direction": given.pointing_direction + found.offsets * (radius > 0),
    }
    model = off_saddle(Model(replace(unknowns, given=given), values))
    if isinstance(data, ReadingData) and unknowns.is_fitted("detector_offset"):
        model = model.with_values(detector_offset=found_offsets(data, model))
    return data, model, found


def _signs(found: Found, images: Observation | None) -> Real:
    """As `Setup.baseline_power`. Each of the collaboration's files has its own."""
    if not isinstance(images, FringeImages):
        return np.full((1, 1, 1), float(found.leader.sign))
    n_h, (baseline, pointing, channel) = len(images.setup.instrument.horn_position), images.images.T
    signs, i, j = np.ones((channel.max() + 1, n_h, n_h)), images.horn_i[baseline], images.horn_j[baseline]
    signs[channel, i, j] = signs[channel, j, i] = found.signs[pointing]
    return signs


def _times(model: Model, field: Real) -> Model:
    return model.with_values(alpha=model.value("alpha") * field[:, None])


def optics_estimate(fit: OpticsFit, options: SolverConfig) -> Estimate:
    """Every horn counts as seen by a detector that has data, since the optics give its α.

    σ covers the aliases, and is infinite for a pointing that is known no better than the search assumed.
    """
    model, weights = fit.minima[0].model, fit.data.weights
    shape = model.parameters.alpha.shape
    live = np.broadcast_to(weights.seen_alpha(shape[-1]).any(axis=1, keepdims=True), shape)
    seen = replace(Anchors.of(live, weights.seen_pointings), conventions=())
    covariance = TiedCovariance(model, weights)
    sigmas, (of_focal_length, of_pointings) = covariance.sigma(), fit.found.spread()
    sigmas["focal_length"] = np.sqrt(sigmas["focal_length"] ** 2 + of_focal_length)
    own = sigmas["pointing_direction"]
    is_loose = own > math.radians(options.pointing_search_deg)
    sigmas["pointing_direction"] = np.where(is_loose, np.inf, np.sqrt(own**2 + of_pointings))
    model = model.with_values(alpha=np.where(live, model.parameters.alpha, model.unknowns.nominal["alpha"]))
    dof = degrees_of_freedom(fit.data, model.unknowns) + covariance.extra_degeneracies
    return Estimate(model, sigmas, dof, covariance, seen, seen)


def focal_sigma_with(fit: OpticsFit, **priors: float) -> float:
    """The σ that the focal length would have with these priors as well."""
    model = fit.minima[0].model
    other = Model(model.unknowns.with_priors(**priors), model.values)
    return TiedCovariance(other, fit.data.weights).deviation({"focal_length": model.value("focal_length")})
