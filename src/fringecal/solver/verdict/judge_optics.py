"""The status of a fit of the optics."""

import math

import numpy as np

from fringecal.data.chance import chi2_is_acceptable
from fringecal.data.residual_sums import CHI2, Tally
from fringecal.solver.optics.fit import OpticsFit
from fringecal.solver.optics.scan import FOCAL_RANGE
from fringecal.solver.uncertainty.sigmas import Estimate
from fringecal.solver.verdict.causes import likely_cause
from fringecal.solver.verdict.findings import Cause, Fault, Status, Verdict
from fringecal.solver.verdict.priors import contradicted_priors, doubt

_LOOSE = 0.05  # the focal length's relative σ, beyond which it is not measured
_BY_CHANCE, _UNEVEN = 1e-4, 1.15
# Any other cause is named on the understanding that α is free to take up the optics.
_AS_THEY_ARE = (Fault.SIGMA, Fault.OFFSET, Fault.COMPRESSION, Fault.LEAK, Fault.JITTER)


def judge_optics(fit: OpticsFit, estimate: Estimate) -> Verdict:
    best, dof, model = fit.minima[0], estimate.dof, estimate.model
    if dof < 1:
        return Verdict(Status.UNDERDETERMINED, Cause(Fault.FEW_BASELINES))
    if not fit.has_fringe:
        return Verdict(Status.UNDERDETERMINED, Cause(Fault.NO_FRINGE))
    status = Status.CONVERGED if best.has_ended else Status.UNFINISHED
    contradicted = contradicted_priors(fit.stated, model.unknowns)
    cause = _cause(fit, estimate)
    if not cause and (fault := doubt(model, estimate.seen, contradicted)):
        cause = Cause(fault)
    if cause:
        return Verdict(Status.POOR_FIT if best.has_ended else status, cause, contradicted=contradicted)

    is_free = np.isinf(estimate.sigmas["pointing_direction"][estimate.seen.pointing])
    if not estimate.sigmas["focal_length"] < _LOOSE * model.value("focal_length") or is_free.mean() >= 0.5:
        status, cause = Status.UNDERDETERMINED, Cause(Fault.FEW_BASELINES)
    elif abs(math.log(model.value("focal_length") / model.unknowns.nominal["focal_length"])) > math.log(
        FOCAL_RANGE
    ):
        status, cause = Status.POOR_FIT, Cause(Fault.FOCAL_LENGTH)
    is_odd = fit.data.noise is None and not (
        chi2_is_acceptable(best.chi2, dof) and chi2_is_acceptable(dof, best.chi2)
    )
    return Verdict(
        status, cause, scatter=math.sqrt(best.chi2 / dof) if is_odd else None, contradicted=contradicted
    )


def _cause(fit: OpticsFit, estimate: Estimate) -> Cause | None:
    residuals, gains, dof, noise_is_known = fit.residuals, fit.gains, estimate.dof, fit.data.noise is None
    assert residuals is not None and gains is not None
    # Wrong optics give half of the detectors a positive gain, and their misfit can pass for noise.
    if (gains.silent | gains.inverted).sum() > gains.measured.any(axis=1).sum() / 2:
        return Cause(Fault.FEW_DETECTORS)
    cause = likely_cause(residuals, dof, noise_is_known, estimate.model.parameters.pointing_direction)
    if cause and cause.fault in (Fault.GLITCHES, Fault.LOST_TO_GLITCHES):
        return cause
    is_of_detectors = cause and cause.fault is Fault.LOCAL and cause.suspects[0].group == "detector"
    is_of_optics = cause and not (cause.fault in _AS_THEY_ARE or is_of_detectors)
    if is_of_optics or _baselines_disagree(residuals, dof):
        return Cause(Fault.OPTICS, level=fit.minima[0].chi2 / dof if noise_is_known else None)
    return cause


def _baselines_disagree(residuals: Tally, dof: int) -> bool:
    """Whether they would each take an amplitude and a phase of their own.

    That can move the optics by many σ while χ²/dof stays near 1.
    """
    from scipy.special import chdtrc  # slow to import, and a study's jobs never need it

    if (scores := residuals.scores.get("jones")) is None or dof <= 2 * scores.size:
        return False
    noise = max((residuals.total[CHI2] - scores.sum()) / (dof - scores.size), 1)
    return bool(chdtrc(scores.size, scores.sum() / (_UNEVEN * noise)) < _BY_CHANCE)
