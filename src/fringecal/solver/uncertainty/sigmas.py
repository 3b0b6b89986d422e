"""From a minimum of χ² to values in the gauge, each with its σ or marked as unconstrained."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fringecal.arrays import Array, real_parts
from fringecal.solver.covariance import Covariance
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.rounds import Fit
from fringecal.solver.descent.search import degrees_of_freedom
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import in_gauge
from fringecal.unknowns.kind import Values
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

RIVAL = 12.0  # a minimum within this χ² of the deepest cannot be ruled out


@dataclass(frozen=True)
class Estimate:
    """model: in the gauge, whose means run over `anchors`. seen: all that has data.

    sigmas: by name. covariance: None if it could not be had.
    rivals: the other minima that the σ cover, each with its share of the likelihood.
    """

    model: Model
    sigmas: dict[str, Array]
    dof: int
    covariance: Covariance | None
    anchors: Anchors
    seen: Anchors
    rivals: tuple[tuple[float, Model], ...] = ()

    def unconstrained(self) -> "Estimate":
        """For a fit to noise, of which nothing is to be kept."""
        unknowns = self.model.unknowns
        return replace(self, model=Model(unknowns, {}), sigmas=_infinite(unknowns), covariance=None)


def find_uncertainties(fit: Fit, exact_up_to: int, widen: bool) -> Estimate:
    """exact_up_to: the `matrix_size` beyond which they are estimated. widen: to cover rival minima."""
    weights, fitted = fit.data.weights, fit.minima[0].model
    unknowns, n_q = fitted.unknowns, fitted.parameters.alpha.shape[-1]
    kind = fit.strategy.covariance(fit.data, fitted, exact_up_to)
    kept = tuple(symmetry.convention for symmetry in unknowns.symmetries)
    anchors = seen = replace(
        Anchors.seen(weights, n_q), conventions=kept, source_distance=unknowns.given.source_distance
    )
    model, dof = as_reported(fitted, seen, anchors), degrees_of_freedom(fit.data, unknowns)
    covariance: Covariance | None
    try:
        covariance = kind(model, anchors)
        if (firm := _without_loose(seen, covariance)) is not seen:
            anchors, model, covariance = firm, as_reported(fitted, seen, firm), None  # frees the first
            covariance = kind(model, anchors)
    except np.linalg.LinAlgError:
        return Estimate(model, _infinite(unknowns), dof, None, anchors, seen)
    # Without a detector to anchor it, a port has no 1 − g, and so no e.
    tied = replace(anchors, port=np.asarray(anchors.alpha.any(axis=2)))
    sigmas = _where(unknowns, tied, covariance.sigma(), _infinite(unknowns))
    estimate = Estimate(model, sigmas, dof + covariance.extra_degeneracies, covariance, anchors, seen)
    return _widened(estimate, fit.minima) if widen and len(fit.minima) > 1 else estimate


def as_reported(model: Model, seen: Anchors, anchors: Anchors) -> Model:
    """In the gauge, and with what no datum sees back at its nominal value."""
    model = in_gauge(model, anchors)
    return model.with_values(**_where(model.unknowns, seen, model.values, model.unknowns.nominal))


def _widened(estimate: Estimate, minima: Sequence[Descent]) -> Estimate:
    """σ that also covers other minima: the rms distance to them, each weighted by its likelihood."""
    rivals = [minimum for minimum in minima if minimum.chi2 < minima[0].chi2 + RIVAL]
    likelihood = np.exp([(minima[0].chi2 - rival.chi2) / 2 for rival in rivals])
    others = [as_reported(rival.model, estimate.seen, estimate.anchors) for rival in rivals]
    sigmas = {}
    for name, sigma in estimate.sigmas.items():
        apart = np.array([real_parts(other.value(name) - estimate.model.value(name)) for other in others])
        variance = real_parts(sigma) ** 2 + np.average(apart**2, axis=0, weights=likelihood)
        sigmas[name] = np.sqrt(variance).view(sigma.dtype).reshape(sigma.shape)
    return replace(
        estimate, sigmas=sigmas, rivals=tuple(zip(likelihood / likelihood.sum(), others, strict=True))[1:]
    )


def _infinite(unknowns: Unknowns) -> dict[str, Array]:
    nominal = ((kind.name, unknowns.nominal[kind.name]) for kind in unknowns.reported)
    return {
        name: np.full(x.shape, complex(np.inf, np.inf) if np.iscomplexobj(x) else np.inf)
        for name, x in nominal
    }


def _without_loose(seen: Anchors, covariance: Covariance) -> Anchors:
    horn = seen.horn & ~covariance.loose_horns
    port = seen.port & ~covariance.loose_ports & horn
    alpha = seen.alpha & port[..., None] & ~covariance.loose_detectors[:, None]
    if np.array_equal(alpha, seen.alpha):
        return seen
    port, horn = port if port.any() else seen.port, horn if horn.sum() > 1 else seen.horn
    return replace(seen, alpha=alpha, port=port, horn=horn)


def _where(unknowns: Unknowns, kept: Anchors, chosen: Values, otherwise: Values) -> dict[str, Array]:
    """`otherwise` for what is neither kept nor bounded by a prior."""
    result = {}
    for kind in unknowns.reported:
        bounded = np.isfinite(unknowns.priors.get(kind.name, 0)) & kind.fitted(unknowns.nominal[kind.name])
        known = kept.over(kind.owner, len(kind.dims)) | bounded
        result[kind.name] = np.where(known, chosen[kind.name], otherwise[kind.name])
    return result
