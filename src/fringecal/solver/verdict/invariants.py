"""What every converged fit satisfies, whatever its data and its path. This is checked last.

The other tests of a fit look for a cause, and each sees only a part of it. These two need no cause:

    χ² of the data and the priors together is one that noise can give;
    more than half of the data that were measured are in use.
"""

from dataclasses import replace

from fringecal.data.chance import chi2_is_tolerable
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.verdict.findings import Cause, Fault, Status, Verdict


def with_invariants(verdict: Verdict, best: Descent, dof: int, used: int, measured: int) -> Verdict:
    """The verdict, or a poor fit if it says converged and breaks one. used, measured: numbers of data."""
    if verdict.status is not Status.CONVERGED:
        return verdict
    if not best.at_minimum or not chi2_is_tolerable(best.chi2, dof):
        cause = Cause(Fault.TOTAL_CHI2, level=best.chi2 / max(dof, 1))
    elif 2 * used <= measured:
        cause = Cause(Fault.MOSTLY_UNUSED)
    else:
        return verdict
    return replace(verdict, status=Status.POOR_FIT, cause=cause, scatter=None)
