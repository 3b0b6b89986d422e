"""Whether the residuals are worse than noise, and which fault they point to."""

import math

import numpy as np

from fringecal.arrays import Real, ratio
from fringecal.data.residual_sums import CHI2, COUNT, FOURTH, GLITCHES, SIGNAL, Tally
from fringecal.solver.descent.search import fits
from fringecal.solver.verdict.findings import Cause, Fault, Suspects

_TOLERATED = 1.1  # χ²/dof; nobody knows a real σ to better than 5%
_APART = 2.0  # a member's χ² over the upper quartile of its group
_GLITCHY = 12.0  # kurtosis, which is 3 for noise
_MOSTLY = 0.3  # of a member's data left out as glitches


def likely_cause(tally: Tally, dof: int, noise_is_known: bool) -> Cause | None:
    """Why the fit is poor, or nothing if it is not."""
    groups, chi2 = tally.groups(), tally.total[CHI2]
    for group in ("pointing", "horn", "detector", "channel"):
        sums = groups[group]
        if (lost := sums[GLITCHES] > _MOSTLY * (sums[COUNT] + sums[GLITCHES]) + 3).any():
            return Cause(Fault.LOST_TO_GLITCHES, (Suspects(group, lost),))
    if dof < 1:
        return None
    explained, faint = _drift_or_widths(tally)
    if chi2 < 0.5 * dof or (faint and noise_is_known and explained > (chi2 - dof) / 2):
        return faint
    return _cause_of_excess(tally, dof, noise_is_known, faint)


def _drift_or_widths(tally: Tally) -> tuple[float, Cause | None]:
    """The χ² that the likelier of the two explains, and that cause if noise cannot.

    Either can move the weak directions by tens of σ while χ²/dof is still near 1.
    """
    noise = 1.3 * max(1, tally.total[CHI2] / tally.total[COUNT], tally.patterned)
    drift, widths = (scores.sum() / noise - scores.size for scores in (tally.drift, tally.widths))
    scores = tally.drift if drift > widths else tally.widths
    if fits(scores.sum() / noise, scores.size):
        return 0.0, None
    fault, group = (Fault.DRIFT, "pointing") if drift > widths else (Fault.BEAM_WIDTHS, "horn")
    each = np.atleast_2d(scores).sum(axis=0)
    return scores.sum(), Cause(fault, (Suspects(group, np.arange(len(each)) == each.argmax()),))


def _cause_of_excess(tally: Tally, dof: int, noise_is_known: bool, otherwise: Cause | None) -> Cause | None:
    groups, (count, chi2) = tally.groups(), tally.total[[COUNT, CHI2]]
    mean, level = chi2 / count, chi2 / dof if noise_is_known else math.nan
    too_high = not fits(chi2 / _TOLERATED, dof)
    patterned = not fits(tally.patterned / mean * tally.patterns / 1.3, tally.patterns)
    if noise_is_known and not too_high:
        return otherwise
    if not patterned and min(_kurtosis_of_worst(sums) for sums in groups.values()) > _GLITCHY:
        return Cause(Fault.GLITCHES, level=level)
    excess = {group: _excess(sums, patterned) for group, sums in groups.items()}
    if patterned:
        del excess["channel"]  # a channel that should be dark makes any fault look like its own
    most = max(values.max() for values in excess.values())
    ranked = sorted(excess, key=lambda group: -excess[group].max())
    apart = (Suspects(group, excess[group] > max(_APART, most / 4)) for group in ranked)
    if suspects := tuple(one for one in apart if one.members.any()):
        return Cause(Fault.LOCAL, suspects[:2], level)
    if patterned or mean > 0.01 * np.mean((tally.sample[0] / tally.sample[2]) ** 2) > 10:
        return Cause(Fault.MODEL, level=level)
    return Cause(Fault.SIGMA, level=level) if too_high and not otherwise else otherwise


def _excess(sums: Real, patterned: bool) -> Real:
    """Each member's χ² over its group's upper quartile, where chance cannot explain it; 1 elsewhere.

    Noise adds to χ² by the datum, and a fault of the model by the signal.
    """
    mean = ratio(sums[CHI2], sums[SIGNAL if patterned else COUNT])
    relative = ratio(mean, np.quantile(mean[sums[COUNT] > 0], 0.75, method="lower"))
    return np.array([1.0 if fits(r * n, n) else r for r, n in zip(relative, sums[COUNT], strict=True)])


def _kurtosis_of_worst(sums: Real) -> float:
    count, chi2, fourth = sums[[COUNT, CHI2, FOURTH], sums[CHI2].argmax()]
    return float(count * fourth / chi2**2)


def is_noise(tally: Tally, dof: int) -> bool:
    """Whether the fit explains little more than its unknowns would explain of pure noise."""
    count, chi2, signal = tally.total[[COUNT, CHI2, SIGNAL]]
    return bool(dof > count / 2 and signal < 4 * (count - dof) * chi2 / dof)
