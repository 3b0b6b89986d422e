"""What every converged fit satisfies, whatever its data and its path. This is checked last.

The other tests of a fit look for a cause, and each sees only a part of it. These need no cause:

    χ² of the data and the priors together is at a minimum, and is one that noise can give;
    more than half of the data that were measured are in use;
    where the noise is estimated, so that χ² tests nothing, something else vouches for the fit.
"""

from dataclasses import replace

from fringecal.data.chance import chi2_is_tolerable
from fringecal.data.residual_sums import CHI2, SIGNAL
from fringecal.solver.descent.rounds import Fit
from fringecal.solver.verdict.findings import Cause, Fault, Status, Verdict

_CLOSE_FIT = 0.1  # the residuals' power over the fit's; in false fits of shuffled data it is above 1


def with_invariants(verdict: Verdict, fit: Fit, dof: int, measured: int) -> Verdict:
    """The verdict, or a poor fit if it says converged and breaks one. measured: how many data there were."""
    if verdict.status is not Status.CONVERGED:
        return verdict
    best = fit.minima[0]
    used = fit.data.weights.data_count(best.model.parameters.alpha.shape[-1])
    if not best.at_minimum or not chi2_is_tolerable(best.chi2, dof):
        cause = Cause(Fault.TOTAL_CHI2, level=best.chi2 / max(dof, 1))
    elif 2 * used <= measured:
        cause = Cause(Fault.MOSTLY_UNUSED)
    elif fit.data.noise is not None and not (_is_close(fit) or _is_as_designed(verdict, fit)):
        cause = Cause(Fault.UNTESTED)
    else:
        return verdict
    return replace(verdict, status=Status.POOR_FIT, cause=cause, scatter=None)


def _is_close(fit: Fit) -> bool:
    """Whether the fit explains nearly all of the data's power."""
    return fit.residuals is not None and fit.residuals.total[CHI2] < _CLOSE_FIT * fit.residuals.total[SIGNAL]


def _is_as_designed(verdict: Verdict, fit: Fit) -> bool:
    """Whether the instrument is one that its tolerances allow, with no switch stuck open."""
    stuck = None if fit.gains is None else fit.gains.stuck_open
    return not (verdict.contradicted or verdict.far or (stuck is not None and stuck.any()))
