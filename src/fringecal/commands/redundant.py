"""Redundant calibration of a radio array.

Fits a gain to each feed, or a Jones matrix to each antenna, at every time and channel of a UVH5, UVFITS,
Miriad or measurement-set file. Samples and antennas that cannot be calibrated are flagged in the output. The
status is 1 if more than 5% of the fits did not converge, if every gain is flagged, or if redundancy does not
describe the data.
"""

import argparse
import math
import re
import sys
from pathlib import Path

from fringecal.errors import InputError, one_line

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_OTHER_FORMATS = (".uvfits", ".uvh5", ".ms")


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 0.5")
    return number


def _antennas(text: str) -> list[int]:
    if not re.fullmatch(r"[0-9]{1,18}([\s,;]+[0-9]{1,18})*", text.strip(" ,;")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of antenna numbers, such as 11,24")
    return [int(number) for number in re.findall("[0-9]+", text)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("visibilities", metavar="VIS.uvh5", help="or UVFITS, or a Miriad or measurement-set folder")
    add("--out", required=True, metavar="GAINS.calh5", help="gains, flags and chi-square; or GAINS.calfits")
    add("--summary", metavar="CHI2.csv", help="chi-square per dof of each channel, the median over times")
    add("--antennas", metavar="ANTENNAS.csv", help="chi-square and flags of each antenna")
    add("--plot", metavar="FIGURE.png", help="gains and chi-square, as .png, .pdf or .svg")
    add("--jones", action="store_true", help="fit a 2 x 2 Jones matrix to all four polarisations")
    add(
        "--stokes",
        type=int,
        choices=range(1, 5),
        help="with --jones: the sky has the first so many of I, Q, U, V (4)",
    )
    add(
        "--tolerance",
        type=_positive,
        metavar="METRES",
        help="of a baseline from its group (chosen from the array and the wavelength)",
    )
    add(
        "--exclude",
        type=_antennas,
        nargs="+",
        action="extend",
        default=[],
        metavar="N",
        help="antennas to leave out",
    )
    add(
        "--keep-outliers",
        action="store_true",
        help="keep antennas, baselines and samples that fit far worse than the rest",
    )
    add("--max-chi2", type=_positive, metavar="LIMIT", help="flag samples above this chi-square per dof")
    add(
        "--x-orientation",
        type=str.lower,
        choices=("east", "north"),
        help="where the x feeds point, if the file does not say (east)",
    )


def _check(arguments: argparse.Namespace) -> None:
    from fringecal.files.atomic import check_outputs

    if arguments.stokes and not arguments.jones:
        raise InputError("--stokes belongs to the Jones fit; add --jones")
    if arguments.plot is not None and Path(arguments.plot).suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(f"{arguments.plot}: a figure's name must end in {', '.join(_FIGURE_SUFFIXES)}")
    check_outputs(
        [arguments.out, arguments.summary, arguments.antennas, arguments.plot], [arguments.visibilities]
    )
    if Path(arguments.out).suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{arguments.out}: the gains are written as CalH5 or calfits; end the name in .calh5 or .calfits"
        )


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)

    from fringecal.files.atomic import write_text
    from fringecal.files.radio.gains import prepare_gains, write_gains
    from fringecal.files.radio.visibilities import read_visibilities
    from fringecal.progress import progress_bar
    from fringecal.redundant import summary
    from fringecal.redundant.calibration import calibrate, flag_poor_fits
    from fringecal.redundant.observation import leave_out
    from fringecal.redundant.verdict import flag_junk, judge

    observation, header = read_visibilities(arguments.visibilities)
    file = prepare_gains(arguments.out, observation, header, arguments.jones, arguments.x_orientation)
    observation = leave_out(observation, [number for listed in arguments.exclude for number in listed])
    stokes = (arguments.stokes or 4) if arguments.jones else None
    with progress_bar():
        result = calibrate(observation, arguments.tolerance, stokes, not arguments.keep_outliers)
    if arguments.max_chi2:
        result = flag_poor_fits(result, arguments.max_chi2)
    verdict = judge(result)
    if not arguments.keep_outliers:
        result = flag_junk(result, verdict)
    notes = [f"note: {note}" for note in (*result.observation.notes, *file.notes)]
    warnings = [f"WARNING: {warning}" for warning in verdict.warnings]

    write_gains(result, file, notes + warnings)
    if arguments.summary:
        write_text(arguments.summary, summary.as_csv(summary.channel_table(result)))
    if arguments.antennas:
        write_text(arguments.antennas, summary.as_csv(summary.antenna_table(result)))
    if arguments.plot:
        from fringecal.report.figures.gains import gains_and_chi2
        from fringecal.report.figures.style import render

        render(lambda: gains_and_chi2(result), [arguments.plot])
    for line in (*summary.describe(result), *notes):
        print(one_line(line), flush=True)
    for line in warnings:
        print(one_line(line), file=sys.stderr)
    return int(verdict.failed)
