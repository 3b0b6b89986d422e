"""A verdict in words: advice on what to do, and notes on what a user should know."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from fringecal.arrays import Mask, Real
from fringecal.data.residual_sums import GLITCHES
from fringecal.data.screening import Screening
from fringecal.instrument.observation import PLANES
from fringecal.solver.descent.rounds import Fit
from fringecal.solver.optics.fit import OpticsFit, focal_sigma_with
from fringecal.solver.start.gains import Gains
from fringecal.solver.uncertainty.estimated import EstimatedCovariance
from fringecal.solver.uncertainty.readings import SketchedCovariance
from fringecal.solver.uncertainty.sigmas import RIVAL, Estimate
from fringecal.solver.verdict.findings import Cause, Fault, Status, Suspects, Verdict
from fringecal.unknowns.catalogue import KEYS, TOLERANCES, in_si
from fringecal.unknowns.model import Model

_ODD_FOCAL_LENGTH = 0.05  # off nominal
ADVICE = {
    Status.CONVERGED: "χ² is at a minimum and agrees with the noise.",
    Status.POOR_FIT: "χ² is far above its degrees of freedom. A pointing may lie beyond "
    "solver.pointing_search_deg, the noise may be understated, or the model may not describe the data.",
    Status.UNFINISHED: "χ² was still falling. Raise solver.max_iterations.",
    Status.UNDERDETERMINED: "What was measured leaves α, a horn position or a pointing free. "
    "Measure more baselines, patterns of switches or pointings, or fit only the optics with `--fit-optics`.",
}
_MENDS = {
    "pointing": "The cause is not known. The source may lie beyond solver.pointing_search_deg from "
    "the nominal direction, or something may have happened during that pointing.",
    "horn": "The cause is not known. Its switch, its nominal position or its beam may be faulty.",
    "detector": "The cause is not known. It may be noisier than its sigma, nonlinear or inverted.",
    "channel": "The cause is not known. Its sigma, hwp_weight or source_stokes may be wrong.",
}
_BIAS = "That can move the pointings and the horns far beyond their sigma"
_CAUSES = {
    Fault.NO_FRINGE: "No fringe was found above the noise, so every value is nominal. Was the source on, and "
    "are the positions, the pointings and the frequency right?",
    Fault.LOST_TO_GLITCHES: "Much of {suspect} was left out as glitches. {mend}",
    Fault.GLITCHES: "A few data lie far from the rest, like glitches. Try `--loss robust`.",
    Fault.DRIFT: f"The source's power seems to vary, most at {{suspect}}. {_BIAS}: try `--fit-source-power`. "
    "With few pointings, a wrong form of the primary beam can look the same, and so can a pointing "
    "beyond solver.pointing_search_deg.",
    Fault.BEAM_FORM: "The fringes are off by a factor that is smooth over the sky, so the primary beam seems "
    "to have another form than the one given. Give its table, and try `--tolerances lab`.",
    Fault.BEAM_WIDTHS: f"The beams seem to differ from primary_fwhm, most for {{suspect}}. {_BIAS}: try "
    "`--fit-beam-widths`.",
    Fault.CONTRADICTIONS: "The fit matches the data only by taking several kinds of unknown more than ten "
    "tolerances from nominal, so it may be a false one. The cause is not known. If the instrument is really "
    "that far off, state wider tolerances.",
    Fault.MOUNT: "The pointings as a whole are shifted, turned or stretched against the horns or their "
    "beams, by more than the tolerances allow. The data cannot tell which is at fault, and the beam on the "
    "sky depends on it. State the tolerance that is really larger: pointing_zero_deg or pointing_scale for "
    "the mount, or common_beam_tilt_deg or horn_position_m.",
    Fault.LOCAL: "{level}, mostly from {suspects}",
    Fault.CHANNELS: "The misfit goes with the channel, and is alike for all baselines and pointings. It lies "
    "with the plate or the source's polarisation: check hwp_angle, hwp_weight and source_stokes, or try "
    "`--tolerances lab`.",
    Fault.POLARISATION: "The source's polarisation seems to change from one pointing to the next, as it does "
    "when the mount rolls. Give source_angle, or the mount's azimuth and elevation.",
    Fault.FACE: "The fringes are too weak or too strong by a factor that goes with the baseline's length, "
    "as they are when a detector adds power over its face. Check detector_width_m.",
    Fault.OFFSET: "The readings are off by a constant for each detector, as they are when the source is not "
    "chopped. Try `--fit-offsets`.",
    Fault.COMPRESSION: "The brightest readings are off, as they are for nonlinear detectors. Give "
    "tolerances.compression, or try `--tolerances lab`.",
    Fault.LEAK: "Closed switches seem to pass some field. Give tolerances.switch_leak, or try "
    "`--tolerances lab`.",
    Fault.JITTER: "The source's power seems to change from one reading to the next. Give "
    "tolerances.source_jitter, or try `--tolerances lab`.",
    Fault.DETECTORS_REVERSED: "The detectors seem to be listed in the reverse order of detector_position, or "
    "its frame is turned by 180° against the horns'.",
    Fault.DETECTORS_MISPLACED: "The detectors see the fringes of other places than theirs: detector_position "
    "is in another order than the data, or in another frame than the horns.",
    Fault.UNKNOWN: "{level}: what is left follows the fringes, so the model does not describe the "
    "data. The cause is not known. Check the source's distance, the beam, the detectors' width and "
    "linearity, the switches, the sign of the fringes and the frames of the positions, or try "
    "`--tolerances lab` or a wider solver.pointing_search_deg.",
    Fault.SIGMA: "{level}, evenly over all data. Sigma is probably {factor:.3g} times too small.",
    Fault.TOTAL_CHI2: "{level} with the priors: the fit follows the data only by taking the instrument far "
    "beyond its tolerances, so it may be a false one. The cause is not known. If the instrument is really "
    "that far off, state wider tolerances.",
    Fault.MOSTLY_UNUSED: "Half or more of the data were left out, so the fit to the rest may be a false one; "
    "see the notes. If those data are really dead or faulty, write NaN for them.",
    Fault.UNTESTED: "The fit leaves much of the data unexplained, and needs an instrument far from "
    "nominal; see the notes. Without sigma, a false fit cannot be told from noise. Give sigma, and check the "
    "order and the labels of the data.",
    Fault.EQUAL_BEAMS: "With the source's power fitted, only the differences between the horns' beams can "
    "measure the pointings' common offset and scale. Give each horn's own primary_fwhm, or add "
    "`--fit-beam-widths`; if the beams are truly equal, monitor the source's power and divide it out.",
    Fault.OPTICS: "{level}: ideal optics do not describe the data, so the focal length and the source's "
    "direction may be off by many sigma. Check --source-distance-m and the detectors' frame, and try "
    "`--fit-baseline-power`, `--tolerances lab` or a wider --pointing-search-deg. Otherwise the cause may be "
    "aberrations or unequal horns, which only a free α can follow. That solution gives the focal length too.",
    Fault.FEW_DETECTORS: "Most detectors do not show the fringes that were fitted, so those may be false. "
    "Check the detectors' frame, the horns' numbers, --frequency-ghz and the nominal focal length. If those "
    "detectors are really dead or inverted, mask them.",
    Fault.FOCAL_LENGTH: "The focal length is too far from nominal to be believed. Fringes measure only its "
    "ratio to the frequency, so check --frequency-ghz, and the unit of the detectors' positions.",
    Fault.FEW_BASELINES: "What was measured leaves the focal length or the source's direction free; see "
    "their sigma. Both need two baselines that are not parallel, on detectors across the focal plane.",
}


def listed(names: Iterable[object]) -> str:
    words = list(map(str, names))
    return ", ".join(words[:12]) + (f" and {len(words) - 12} more" if len(words) > 12 else "")


def _in_planes(mask: Mask) -> str:
    """Indices, marked with their plane unless they are in both."""
    both = np.asarray(mask.all(axis=0))
    return listed(
        f"{k}" if both[k] else f"{k} ({PLANES[mask[:, k].argmax()]})" for k in np.flatnonzero(mask.any(0))
    )


def _named(suspects: Suspects) -> str:
    group, members = suspects
    return f"{group} {_in_planes(members.reshape(2, -1)) if group == 'detector' else _indices(members)}"


def _indices(mask: Mask) -> str:
    return listed(np.flatnonzero(mask))


def _explained(cause: Cause) -> str:
    value = math.nan if cause.level is None else cause.level
    level = "The residuals are not noise" if math.isnan(value) else f"χ²/dof is {value:.4g}"
    named = [(_named(suspects), _MENDS[suspects.group]) for suspects in cause.suspects] or [("", "")]
    text = _CAUSES[cause.fault].format(
        level=level,
        factor=math.sqrt(value),
        suspect=named[0][0],
        mend=named[0][1],
        suspects=" Or look at ".join(f"{name}. {mend}" for name, mend in named),
    )
    return f"{level}. {text}" if cause.fault is Fault.GLITCHES and cause.level is not None else text


def advice(verdict: Verdict) -> str:
    if verdict.cause is None:
        return ADVICE[verdict.status]
    cause = _explained(verdict.cause)
    return f"{ADVICE[verdict.status]} {cause}" if verdict.status is Status.UNFINISHED else cause


def notes(verdict: Verdict, fit: Fit, estimate: Estimate) -> Iterator[str]:
    """Only raw data get any."""
    data = fit.data
    if fit.gains is None or fit.residuals is None or verdict.is_noise:
        return
    yield from _unused(fit.gains, estimate.seen.pointing, data.dark, bool(fit.stated.precision.any()))
    yield from (_contradiction(estimate.model, name, factor) for name, factor in verdict.contradicted.items())
    yield from fit.strategy.notes(data, fit.gains, verdict.is_aberrated)
    if isinstance(fit, OpticsFit):
        yield from _of_optics(fit, estimate.model, verdict.status)
    if fit.minima[0].has_stagnated and not fit.minima[0].at_minimum:
        yield (
            "The fit stopped short of a minimum, as χ² was too high and had all but stopped falling. The "
            "values are the best that it found, and their sigma does not cover the misfit."
        )
    if verdict.far:
        names = (
            f"{what} {_indices(mask)}" if mask.ndim else f"the {what}" for what, mask in verdict.far.items()
        )
        yield (
            f"Far from nominal: {'; '.join(names)}. Check the pointings, the labels of the planes, the "
            "plate's angles and the source's Stokes vector."
        )
    if verdict.free:
        free = ", ".join(f"{count} of the {size} in {name}" for name, (count, size) in verdict.free.items())
        yield (
            f"The data fix only combinations of some numbers: {free}. Their sigma is infinite, and their "
            "values only serve to reproduce the fringes."
        )
    if data.noise is not None:
        yield (
            "The observation has no sigma, so the noise was estimated from the residuals, with "
            f"{fit.strategy.noise_model}. χ²/dof therefore does not test the fit."
        )
    if verdict.scatter is not None:
        yield (
            f"The residuals scatter by {verdict.scatter:.3g} times sigma. The uncertainties are not rescaled."
        )
    if data.is_robust:
        yield f"The robust loss left out {fit.residuals.total[GLITCHES]:,.0f} data as glitches."
    if isinstance(estimate.covariance, EstimatedCovariance | SketchedCovariance):
        ending = "." if data.weights.is_exact else ", for the nearest weights that factorise."
        yield f"The uncertainties are estimates, good for each class as a whole{ending}"
    if len(fit.minima) > 1:
        yield (
            f"This source leaves the plate several minima of χ². Of {len(fit.minima)} found, "
            f"{len(estimate.rivals) + 1} ended within {RIVAL:g} of the deepest, and the "
            "uncertainties are widened to cover them. A source with some circular polarisation has one "
            "minimum."
        )


def screening_notes(screening: Screening) -> Iterator[str]:
    if count := int(screening.codes.sum()):
        yield (
            f"Left out, as no detector can measure a value such as {screening.example:.7g}: {count:,} of the "
            f"data, in detector {_in_planes(screening.codes > 0)}."
        )


def _of_optics(fit: OpticsFit, model: Model, status: Status) -> Iterator[str]:
    found = fit.found
    if (inverted := found.signs < 0).any():
        where = "" if inverted.all() else f" at pointing {_indices(inverted)}"
        yield f"The fringes have the opposite sign to the model's{where}, and were fitted with that sign."
    given, change = model.unknowns.given, model.value("focal_length") / model.unknowns.nominal["focal_length"]
    if status is not Status.UNDERDETERMINED and abs(change - 1) > _ODD_FOCAL_LENGTH:
        yield (
            f"The focal length is {change:.2f} times the nominal one. Fringes at "
            f"{given.instrument.frequency / change / 1e9:.0f} GHz would look the same; see --frequency-ghz."
        )
    yield from fit.strategy.notes_on_optics(fit.data, model)
    if found.aliased:
        first = found.aliased[0]
        chosen, *others = found.matches[first]
        apart = np.degrees(min(np.linalg.norm(other.offset - chosen.offset) for other in others))
        yield (
            "The data cannot tell the source's direction from its aliases at pointing "
            f"{listed(found.aliased)}. At pointing {first}, at least {len(others)} more fit as well, the "
            f"closest {apart:.2g}° away. The one nearest to nominal is given, and sigma is widened to cover "
            "them. If you know the direction better, narrow --pointing-search-deg."
        )
    if status is Status.CONVERGED and not model.unknowns.is_fitted("horn_position"):
        name, width = TOLERANCES["horn_position_m"]
        yield (
            f"With the horns' positions known to {1e3 * width:g} mm, as under `--tolerances lab`, the focal "
            f"length's sigma would be {1e3 * focal_sigma_with(fit, **{name: width}):.2g} mm."
        )


def _contradiction(model: Model, name: str, factor: Real) -> str:
    kind, key = model.unknowns.by_name[name], KEYS.get(name, name)
    offset = abs(kind.offset(model.value(name), model.unknowns.nominal[name])) / in_si(key)
    unit = {"deg": "°", "m": " m"}.get(key.rpartition("_")[2], "")
    start, end = (
        f"The data contradict the tolerance {key}",
        "Its prior was widened.",
    )
    if factor.min() > 1 and kind.owner:
        return f"{start}: the offsets from nominal are {np.sqrt(np.mean(offset**2)):.2g}{unit} rms. {end}"
    where = ""
    if group := next((dim for dim in kind.dims if dim in ("horn", "pointing", "step", "detector")), ""):
        apart = np.moveaxis(factor > 1, kind.dims.index(group), 0)
        where = f" at {group} {_indices(apart.reshape(len(apart), -1).max(axis=1))}"
    return f"{start}{where}: the offset from nominal reaches {offset.max():.2g}{unit}. {end}"


def _unused(gains: Gains, seen_pointings: Mask, dark: Mask | None, has_priors: bool) -> list[str]:
    dark = np.zeros_like(seen_pointings) if dark is None else dark
    planes = np.asarray(gains.measured.any(axis=(1, 2)))
    detectors, ports = (~gains.measured.any(axis=axis) & planes[:, None] for axis in (1, 2))
    kept = "nominal values, infinite sigma" + " unless a tolerance bounds it" * has_priors
    lists = {
        "No data in plane": listed(np.array(PLANES)[~planes]),
        "No data for horn": _in_planes(ports),
        "No data for detector": _in_planes(detectors),
        "No data for pointing": _indices(~seen_pointings & ~dark),
        "Left out, as it shows no fringe, pointing": _indices(dark),
        "Left out, as it shows no fringe, horn": _in_planes(gains.silent_ports),
        "Left out, as it shows no fringe, detector": _in_planes(gains.silent),
        "Left out, as its fringes have the wrong sign, detector": _in_planes(gains.inverted),
    }
    return [f"{what} {names}: {kept}." for what, names in lists.items() if names]
