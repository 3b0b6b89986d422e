"""A fit's status, from its χ², its residuals and what it leaves free."""

import math

import numpy as np

from fringecal.arrays import Mask, Real, real_parts
from fringecal.config import SolverConfig
from fringecal.data.chance import chi2_is_acceptable
from fringecal.instrument.layouts import neighbour_distances
from fringecal.solver.descent.rounds import Fit
from fringecal.solver.uncertainty.sigmas import Estimate
from fringecal.solver.verdict.causes import is_noise, likely_cause
from fringecal.solver.verdict.detector_order import misplaced_detectors
from fringecal.solver.verdict.findings import Cause, Fault, Status, Verdict
from fringecal.solver.verdict.priors import contradicted_priors, doubt
from fringecal.unknowns.model import Model

# Jones matrices are left out: some schemes cannot measure all of the plate, and sigma says so.
_GEOMETRY = ("horn_position", "pointing_direction")


def judge(fit: Fit, estimate: Estimate, options: SolverConfig) -> Verdict:
    """Raw data are judged by their residuals. Any others must fit their σ and leave nothing free."""
    best, dof = fit.minima[0], estimate.dof
    status = Status.CONVERGED if best.has_ended else Status.UNFINISHED
    if fit.residuals is None:
        if best.has_ended and not chi2_is_acceptable(best.chi2, dof):
            return Verdict(Status.POOR_FIT)
        determined = all(np.isfinite(estimate.sigmas[name]).all() for name in _GEOMETRY)
        return Verdict(status if determined and estimate.anchors.alpha.all() else Status.UNDERDETERMINED)

    if is_noise(fit.residuals, dof) and not fit.strategy.hides_signal(fit.data):
        return Verdict(Status.UNDERDETERMINED, Cause(Fault.NO_FRINGE))
    free, noise_is_known = _free(estimate), fit.data.noise is None
    contradicted = contradicted_priors(fit.stated, best.model.unknowns)
    if cause := _cause(
        fit,
        likely_cause(fit.residuals, dof, noise_is_known, best.model.parameters.pointing_direction),
        estimate,
        contradicted,
    ):
        status = Status.POOR_FIT if best.has_ended else status
    elif _is_underdetermined(estimate, free):
        status, widths = Status.UNDERDETERMINED, estimate.model.setup.instrument.primary_fwhm
        if estimate.model.unknowns.is_free("source_power") and widths.std() < 1e-3 * widths.mean():
            cause = Cause(Fault.EQUAL_BEAMS)
    scatter = None
    if (
        noise_is_known
        and not cause
        and dof > 0
        and not (chi2_is_acceptable(best.chi2, dof) and chi2_is_acceptable(dof, best.chi2))
    ):
        scatter = math.sqrt(best.chi2 / dof)
    return Verdict(
        status,
        cause,
        _far(estimate.model, options),
        free,
        scatter,
        contradicted,
        _is_far_from_ideal(estimate),
    )


def _cause(
    fit: Fit,
    from_residuals: Cause | None,
    estimate: Estimate,
    contradicted: dict[str, Real],
) -> Cause | None:
    """Some faults pull a fit so far that its residuals hide them, or look like noise."""
    if fit.strategy.has_gross_glitches(fit.data, is_poor=from_residuals is not None):
        return Cause(Fault.GLITCHES)
    is_plain = from_residuals and from_residuals.fault in (Fault.GLITCHES, Fault.SIGMA)
    if (
        not is_plain
        and (from_residuals or _is_far_from_ideal(estimate))
        and (fault := misplaced_detectors(fit, estimate))
    ):
        return Cause(fault)
    if not from_residuals and (fault := doubt(estimate.model, estimate.seen, contradicted)):
        return Cause(fault)
    return from_residuals


def _is_far_from_ideal(estimate: Estimate) -> bool:
    """Whether α's phases are far from the design's."""
    relative = (
        estimate.model.value("alpha") * estimate.model.unknowns.nominal["alpha"].conj() * estimate.seen.alpha
    )
    return bool(relative.real.sum() < 0.9 * abs(relative).sum())


def _free(estimate: Estimate) -> dict[str, tuple[int, int]]:
    free = {}
    for kind in estimate.model.unknowns.reported:
        sigma = estimate.sigmas[kind.name]
        numbers = real_parts(sigma[np.broadcast_to(estimate.seen.over(kind.owner, sigma.ndim), sigma.shape)])
        if count := int(np.isinf(numbers).sum()):
            free[kind.name] = count, numbers.size
    return free


def _is_underdetermined(estimate: Estimate, free: dict[str, tuple[int, int]]) -> bool:
    """Whether most of what was measured is left free."""
    tied = estimate.anchors.alpha.sum() > estimate.seen.alpha.sum() / 2
    loose = any(count >= size / 2 for name, (count, size) in free.items() if name in _GEOMETRY)
    return estimate.dof < 1 or not tied or loose


def _far(model: Model, options: SolverConfig) -> dict[str, Mask]:
    """What a fit can reproduce the data with, but no instrument is likely to be."""
    nominal = model.unknowns.nominal
    off = {name: model.value(name) - nominal[name] for name in (*_GEOMETRY, "horn_jones", "hwp_jones")}
    off["horn_jones"] = abs(model.value("horn_jones")) - np.eye(2)  # aberrations give 1 − g any phase
    spacing, search = (
        neighbour_distances(nominal["horn_position"]).min(),
        math.radians(options.pointing_search_deg),
    )
    far = {
        "pointing": np.linalg.norm(off["pointing_direction"], axis=1) > search,
        "horn": (np.linalg.norm(off["horn_position"], axis=1) > spacing / 4)
        | (abs(off["horn_jones"]).max(axis=(1, 2)) > 0.5),
        "plate": np.asarray(abs(off["hwp_jones"]).max() > 0.5),
    }
    return {what: mask for what, mask in far.items() if mask.any()}
