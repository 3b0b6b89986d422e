"""Whether the residuals are worse than noise, and which fault they point to."""

import math
from collections.abc import Iterator

import numpy as np

from fringecal.arrays import Real, ratio
from fringecal.data.chance import chi2_is_acceptable, chi2_is_tolerable
from fringecal.data.residual_sums import CHI2, COUNT, FOURTH, GLITCHES, SIGNAL, Tally
from fringecal.solver.verdict.findings import Cause, Fault, Suspects

_APART = 2.0  # a member's χ² over the upper quartile of its group
_GLITCHY = 12.0  # kurtosis, which is 3 for noise
_MOST = 0.65  # of the misfit, which a pattern must explain to be named as its cause
_SMOOTH = 15.0  # the variance of each smooth term over that of the others
_UNEVEN = 1.3  # how much noisier than the mean a part of the data may be
_CORRELATED = 3.0  # and a sum over many baselines or channels, whose noise may be partly shared
_SHARED = {
    "face": Fault.FACE,
    "channels": Fault.CHANNELS,
    "polarisation": Fault.POLARISATION,
    "baselines": Fault.UNKNOWN,
}
# For readings, with the share of the misfit that each must explain. α hides most of the first three.
_OF_READINGS = {
    "compression": (Fault.COMPRESSION, 0.08),
    "offset": (Fault.OFFSET, 0.08),
    "leak": (Fault.LEAK, 0.08),
    "jitter": (Fault.JITTER, _MOST),
}
_MOSTLY = 0.3  # of a member's data left out as glitches


def likely_cause(tally: Tally, dof: int, noise_is_known: bool, pointings: Real) -> Cause | None:
    """Why the fit is poor, or nothing if it is not. pointings: their directions."""
    groups, chi2 = tally.groups(), tally.total[CHI2]
    for group in ("pointing", "horn", "detector", "channel"):
        sums = groups[group]
        if (lost := sums[GLITCHES] > _MOSTLY * (sums[COUNT] + sums[GLITCHES]) + 3).any():
            return Cause(Fault.LOST_TO_GLITCHES, (Suspects(group, lost),))
    if dof < 1:
        return None
    if chi2 < 0.5 * dof:  # the noise is overstated, so only what is plain against that counts
        return next((cause for _, cause in _patterns(tally, pointings, False)), None)
    is_high = not (noise_is_known and chi2_is_acceptable(chi2, dof))
    patterns, misfit = list(_patterns(tally, pointings, is_high)), _misfit(tally, dof, noise_is_known)
    named = next((cause for explained, cause in patterns if explained > _MOST * misfit), None)
    if named and named.fault is not Fault.UNKNOWN:
        return named
    if fault := _fault_of_readings(tally, misfit):
        return Cause(fault)
    return _cause_of_excess(tally, dof, noise_is_known, bool(patterns))


def _misfit(tally: Tally, dof: int, noise_is_known: bool) -> float:
    """The least χ² that is surely not noise's. What has no fringe's pattern gives the noise's level."""
    count, chi2 = tally.total[[COUNT, CHI2]]
    excess, within = chi2 - dof - 3 * math.sqrt(2 * dof) if noise_is_known else math.inf, 2 * tally.patterns
    if count > 1.2 * within and tally.has_whole_patterns:
        level = max((chi2 - within * tally.patterned) / (count - within), 0)
        chance = 3 * level * math.sqrt(2 * within * count / (count - within))
        excess = min(excess, within * (tally.patterned - level) - chance)
    return excess if math.isfinite(excess) else 0.0


def _patterns(tally: Tally, pointings: Real, is_high: bool) -> Iterator[tuple[float, Cause]]:
    """The patterns in the residuals that noise cannot explain, the simplest first, each with its χ².

    A drift or a width can move the weak directions by tens of σ while χ²/dof is still near 1.
    """
    noise = _UNEVEN * max(1, tally.total[CHI2] / tally.total[COUNT], tally.patterned)
    likelier = [(Fault.DRIFT, "pointing", tally.drift), (Fault.BEAM_WIDTHS, "horn", tally.widths)]
    for fault, group, scores in sorted(likelier, key=lambda one: one[2].size - one[2].sum() / noise):
        if not chi2_is_acceptable(scores.sum() / noise, scores.size):
            fault = (
                Fault.BEAM_FORM if fault is Fault.DRIFT and _is_smooth(tally.by_power, pointings) else fault
            )
            each = np.atleast_2d(scores).sum(axis=0)
            yield scores.sum(), Cause(fault, (Suspects(group, np.arange(len(each)) == each.argmax()),))
    for name, fault in _SHARED.items():
        if name in tally.scores and not chi2_is_acceptable(
            tally.scores[name].sum() / (_CORRELATED * noise), tally.scores[name].size
        ):
            yield tally.scores[name].sum(), Cause(fault)
    if (
        is_high
        and "jones" in tally.scores
        and not chi2_is_acceptable(tally.scores["jones"].sum() / noise, tally.scores["jones"].size)
    ):
        yield tally.scores["jones"].sum(), Cause(Fault.UNKNOWN)


def _fault_of_readings(tally: Tally, misfit: float) -> Fault | None:
    """Each pattern is held against the noise that it leaves, as it may be most of the residuals."""
    count, chi2 = tally.total[[COUNT, CHI2]]
    found = []
    for name, (fault, least) in _OF_READINGS.items():
        if name not in tally.scores:
            continue
        score, size = tally.scores[name].sum(), tally.scores[name].size
        noise = max(1, (chi2 - score) / max(count - size, 1))
        if (
            size < count
            and not chi2_is_acceptable(score / (_CORRELATED * noise), size)
            and score > least * misfit
        ):
            found.append((score - size * noise, fault))
    return next((fault for explained, fault in found if explained > _MOST * max(x for x, _ in found)), None)


def _is_smooth(by_power: Real, pointings: Real) -> bool:
    """Whether a few low terms over the sky give the pointings' factors, and far better than by chance."""
    overlap, signal = by_power[:, by_power[1] > 0]
    x, y = pointings[by_power[1] > 0].T / abs(pointings).max()
    squared = x * x + y * y
    terms = np.column_stack([x**0, x, y, x * x - y * y, x * y, squared, squared**2, squared**3])
    pulls = overlap / np.sqrt(signal)
    smooth = np.sum((np.linalg.qr(terms * np.sqrt(signal)[:, None])[0].T @ pulls) ** 2)
    spare = len(pulls) - terms.shape[1]
    # The fit itself takes up the first six terms of any factors, so two are what is left to tell by.
    return bool(spare >= 4 and smooth / 2 > _SMOOTH * (pulls @ pulls - smooth) / spare)


def _cause_of_excess(tally: Tally, dof: int, noise_is_known: bool, has_pattern: bool) -> Cause | None:
    """The allowance for σ holds only for residuals that do not follow the fringes."""
    groups, (count, chi2) = tally.groups(), tally.total[[COUNT, CHI2]]
    mean, level = chi2 / count, chi2 / dof if noise_is_known else math.nan
    too_high = not chi2_is_tolerable(chi2, dof)
    patterned = not chi2_is_acceptable(tally.patterned / mean * tally.patterns / _UNEVEN, tally.patterns)
    if noise_is_known and not (too_high or has_pattern or (patterned and not chi2_is_acceptable(chi2, dof))):
        return None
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
    if patterned or has_pattern or mean > 0.01 * np.mean((tally.sample[0] / tally.sample[2]) ** 2) > 10:
        return Cause(Fault.UNKNOWN, level=level)
    return Cause(Fault.SIGMA, level=level) if too_high else None


def _excess(sums: Real, patterned: bool) -> Real:
    """Each member's χ² over its group's upper quartile, where chance cannot explain it; 1 elsewhere.

    Noise adds to χ² by the datum, and a fault of the model by the signal.
    """
    if not sums[COUNT].any():  # no reading counts for a horn if none is ever closed
        return np.ones(sums.shape[1])
    mean = ratio(sums[CHI2], sums[SIGNAL if patterned else COUNT])
    relative = ratio(mean, np.quantile(mean[sums[COUNT] > 0], 0.75, method="lower"))
    return np.array(
        [1.0 if chi2_is_acceptable(r * n, n) else r for r, n in zip(relative, sums[COUNT], strict=True)]
    )


def _kurtosis_of_worst(sums: Real) -> float:
    count, chi2, fourth = sums[[COUNT, CHI2, FOURTH], sums[CHI2].argmax()]
    return float(ratio(count * fourth, chi2**2))


def is_noise(tally: Tally, dof: int) -> bool:
    """Whether the fit explains little more than its unknowns would explain of pure noise."""
    count, chi2, signal = tally.total[[COUNT, CHI2, SIGNAL]]
    return bool(dof > count / 2 and signal < 4 * (count - dof) * chi2 / dof)
