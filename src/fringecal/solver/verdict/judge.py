"""Judging a fit to measured data: whether it is poor, the likely cause, and what else a user should know."""

import math
from collections.abc import Iterable

import numpy as np

from fringecal.arrays import Index, Mask, Real, as_real, ratio
from fringecal.data.residual_sums import CHI2, COUNT, FOURTH, GLITCHES, SIGNAL, Tally
from fringecal.instrument.layouts import neighbour_distances
from fringecal.instrument.measurement import Setup
from fringecal.instrument.observation import PLANES
from fringecal.solver.descent.search import fits
from fringecal.solver.solution import Solution
from fringecal.solver.start.gains import Gains

_TOLERATED = 1.1  # χ²/dof; nobody knows a real σ to better than 5%
_APART = 2.0  # a member's χ² over the upper quartile of its group
_GLITCHY = 12.0  # kurtosis, which is 3 for noise
_MOSTLY = 0.3  # of a member's data left out as glitches
_DETECTED = 50.0  # (signal/noise)² that the scan does not find in noise
_MENDS = {
    "pointing": "The source may lie beyond solver.pointing_search_deg from the nominal direction, or its "
    "power may have changed: try `--fit-source-power`. Horns and detectors in different frames look alike.",
    "horn": "Its switch or nominal position may be faulty, or its primary_fwhm: try `--fit-beam-widths`.",
    "detector": "It may be noisier than its sigma, nonlinear, inverted, or listed at the wrong position.",
    "channel": "Its sigma, hwp_weight or source_stokes may be wrong.",
}
_CHECK_THE_MODEL = (
    "what is left follows the fringes, so the model does not describe the data. Check primary_fwhm, the "
    "steadiness of the source, the plate's angles, the sign of the fringes and the frames of the positions, "
    "or try `--fit-beam-widths`, `--fit-source-power` or a wider solver.pointing_search_deg."
)
POWER_AND_EQUAL_BEAMS = (
    "With the source's power fitted, only the differences between the horns' beams can measure the "
    "pointings' common offset and scale. Give each horn's own primary_fwhm, or add `--fit-beam-widths`; if "
    "the beams are truly equal, monitor the source's power and divide it out."
)
NO_FRINGE = (
    "No fringe was found above the noise, so every value is nominal. Was the source on, and are the "
    "positions, the pointings and the frequency right?"
)
GLITCHES_SEEN = "A few data lie far from the rest, like glitches. Try `--loss robust`."


def listed(names: Iterable[object]) -> str:
    words = list(map(str, names))
    return ", ".join(words[:12]) + (f" and {len(words) - 12} more" if len(words) > 12 else "")


def _in_planes(mask: Mask) -> str:
    """Indices, marked with their plane unless they are in both."""
    both = np.asarray(mask.all(axis=0))
    return listed(
        f"{k}" if both[k] else f"{k} ({PLANES[mask[:, k].argmax()]})" for k in np.flatnonzero(mask.any(0))
    )


def _members(group: str, members: Index, size: int) -> str:
    if group != "detector":
        return f"{group} {listed(members)}"
    return f"detector {_in_planes(np.isin(np.arange(size), members).reshape(2, -1))}"


def likely_cause(tally: Tally, dof: int, noise_is_known: bool) -> str:
    """Why the fit is poor, or nothing if it is not."""
    groups, chi2 = tally.groups(), tally.total[CHI2]
    for group in ("pointing", "horn", "detector", "channel"):
        sums = groups[group]
        if (lost := np.flatnonzero(sums[GLITCHES] > _MOSTLY * (sums[COUNT] + sums[GLITCHES]) + 3)).size:
            return f"Much of {_members(group, lost, sums.shape[1])} was left out as glitches. {_MENDS[group]}"
    if dof < 1:
        return ""
    explained, faint = _drift_or_widths(tally)
    if chi2 < 0.5 * dof or (faint and noise_is_known and explained > (chi2 - dof) / 2):
        return faint
    return _cause_of_excess(tally, dof, noise_is_known, faint)


def _drift_or_widths(tally: Tally) -> tuple[float, str]:
    """The χ² that the likelier of the two explains, and what to say if noise cannot.

    Either can move the weak directions by tens of σ while χ²/dof is still near 1.
    """
    noise = 1.3 * max(1, tally.total[CHI2] / tally.total[COUNT], tally.patterned)
    drift, widths = (scores.sum() / noise - scores.size for scores in (tally.drift, tally.widths))
    scores = tally.drift if drift > widths else tally.widths
    if fits(scores.sum() / noise, scores.size):
        return 0.0, ""
    bias = "That can move the pointings and the horns far beyond their sigma"
    if drift > widths:
        return scores.sum(), (
            f"The source's power seems to vary, most at pointing {scores.argmax()}. {bias}: try "
            "`--fit-source-power`. A pointing beyond solver.pointing_search_deg can look the same."
        )
    return scores.sum(), (
        f"The beams seem to differ from primary_fwhm, most for horn {scores.sum(axis=0).argmax()}. {bias}: "
        "try `--fit-beam-widths`."
    )


def _cause_of_excess(tally: Tally, dof: int, noise_is_known: bool, otherwise: str) -> str:
    groups, (count, chi2) = tally.groups(), tally.total[[COUNT, CHI2]]
    mean, level = chi2 / count, f"χ²/dof is {chi2 / dof:.4g}"
    too_high = not fits(chi2 / _TOLERATED, dof)
    patterned = not fits(tally.patterned / mean * tally.patterns / 1.3, tally.patterns)
    if noise_is_known and not too_high:
        return otherwise
    level = level if noise_is_known else "The residuals are not noise"
    if not patterned and min(_kurtosis_of_worst(sums) for sums in groups.values()) > _GLITCHY:
        return f"{level}. {GLITCHES_SEEN}"
    excess = {group: _excess(sums, patterned) for group, sums in groups.items()}
    if patterned:
        del excess["channel"]  # a channel that should be dark makes any fault look like its own
    most = max(values.max() for values in excess.values())
    suspects = []
    for group in sorted(excess, key=lambda group: -excess[group].max()):
        if (apart := np.flatnonzero(excess[group] > max(_APART, most / 4))).size:
            suspects.append(f"{_members(group, apart, len(excess[group]))}. {_MENDS[group]}")
    if suspects:
        return f"{level}, mostly from {' Or look at '.join(suspects[:2])}"
    if patterned or mean > 0.01 * np.mean((tally.sample[0] / tally.sample[2]) ** 2) > 10:
        return f"{level}: {_CHECK_THE_MODEL}"
    if too_high and not otherwise:
        return (
            f"{level}, evenly over all data. Sigma is probably {math.sqrt(chi2 / dof):.3g} times too small."
        )
    return otherwise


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


def dark_pointings(tally: Tally) -> Mask:
    """Those in which the fit finds no fringe, while it is plain in most: the source was off."""
    count, chi2, signal = tally.by_pointing[[COUNT, CHI2, SIGNAL]]
    detected = ratio(signal, np.maximum(ratio(chi2, count), 1))
    return np.asarray(
        (count > 0) & (detected < _DETECTED) & (np.median(detected[count > 0]) > 20 * _DETECTED)
    )


def is_noise(tally: Tally, dof: int) -> bool:
    """Whether the fit explains little more than its unknowns would explain of pure noise."""
    count, chi2, signal = tally.total[[COUNT, CHI2, SIGNAL]]
    return bool(dof > count / 2 and signal < 4 * (count - dof) * chi2 / dof)


def far_notes(given: Setup, solution: Solution) -> list[str]:
    """What a fit can reproduce the data with, but no instrument is likely to be."""
    fitted, nominal, horns = solution.parameters, given.nominal(), given.instrument.horn_position
    spacing = neighbour_distances(horns).min()
    search = math.radians(solution.options.pointing_search_deg)
    far = {
        "pointing": np.linalg.norm(fitted.pointing_direction - nominal.pointing_direction, axis=1) > search,
        "horn": (np.linalg.norm(fitted.horn_position - horns, axis=1) > spacing / 4)
        | (abs(fitted.horn_jones - nominal.horn_jones).max(axis=(1, 2)) > 0.5),
    }
    names = [f"{what} {listed(np.flatnonzero(mask))}" for what, mask in far.items() if mask.any()]
    names += ["the plate"] * bool(abs(fitted.hwp_jones - nominal.hwp_jones).max() > 0.5)
    check = (
        "Check the pointings, the labels of the planes, the plate's angles and the source's Stokes vector."
    )
    return [f"Far from nominal: {'; '.join(names)}. {check}"] if names else []


def unused_notes(measured: Mask, seen_pointings: Mask, gains: Gains, dark: Mask) -> list[str]:
    """measured: (plane, horn, detector), true for each α that has data."""
    planes = np.asarray(measured.any(axis=(1, 2)))
    detectors, ports = (~measured.any(axis=axis) & planes[:, None] for axis in (1, 2))
    kept = "nominal values, infinite sigma"
    lists = {
        "No data in plane": listed(np.array(PLANES)[~planes]),
        "No data for horn": _in_planes(ports),
        "No data for detector": _in_planes(detectors),
        "No data for pointing": listed(np.flatnonzero(~seen_pointings & ~dark)),
        "Left out, as it shows no fringe, pointing": listed(np.flatnonzero(dark)),
        "Left out, as it shows no fringe, horn": _in_planes(gains.silent_ports),
        "Left out, as it shows no fringe, detector": _in_planes(gains.silent),
        "Left out, as its fringes have the wrong sign, detector": _in_planes(gains.inverted),
    }
    return [f"{what} {names}: {kept}." for what, names in lists.items() if names]


def free_notes(solution: Solution, seen: Mask, seen_pointings: Mask) -> list[str]:
    """What has data, and an infinite σ nevertheless."""
    sigma = solution.sigma
    numbers = {
        "alpha": as_real(sigma.alpha[seen]),
        "horn_position": sigma.horn_position[seen.any(axis=(0, 2))],
        "pointing_direction": sigma.pointing_direction[seen_pointings],
        "horn_jones": as_real(sigma.horn_jones[seen.any(axis=2).T]),
        "hwp_jones": as_real(sigma.hwp_jones),
    }
    free = [
        f"{np.isinf(v).sum()} of the {v.size} in {name}" for name, v in numbers.items() if np.isinf(v).any()
    ]
    if not free:
        return []
    return [
        f"The data fix only combinations of some numbers: {', '.join(free)}. Their sigma is infinite, and "
        "their values only serve to reproduce the fringes."
    ]


def is_underdetermined(solution: Solution, seen: Mask, seen_pointings: Mask) -> bool:
    """Whether most of what was measured is left free. Some schemes always leave part of the plate free."""
    sigma = solution.sigma
    classes = (sigma.horn_position[seen.any(axis=(0, 2))], sigma.pointing_direction[seen_pointings])
    tied = solution.anchors.alpha.sum() > seen.sum() / 2
    return solution.dof < 1 or not tied or any(np.isinf(values).mean() >= 0.5 for values in classes)
