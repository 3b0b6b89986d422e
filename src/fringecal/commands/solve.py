"""Self-calibrate an observation, or fit the optics to the QUBIC collaboration's fringe files."""

import argparse
import sys
from typing import TYPE_CHECKING

from fringecal.errors import InputError, one_line

if TYPE_CHECKING:
    from fringecal.instrument.observation import Observation
    from fringecal.instrument.readings import Readings
    from fringecal.solver.solution import Solution


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("observation", nargs="+", metavar="OBS.nc", help="or any number of Fringes_*.fits")
    parser.add_argument("--out", required=True, metavar="SOLUTION.nc")
    parser.add_argument(
        "--report",
        nargs="?",
        const="",
        metavar="PAGE.html",
        help="write a page; by default beside the solution",
    )
    parser.add_argument("--config", metavar="F", help="a config, of which `solver` and `tolerances` are used")
    parser.add_argument(
        "--tolerances", metavar="lab|paper", help="by default `paper` for a file of version 1"
    )
    parser.add_argument("--source-distance-m", type=float, metavar="R", help="in place of the file's")
    parser.add_argument("--detector-width-m", type=float, metavar="W", help="in place of the file's")
    parser.add_argument("--frequency-ghz", type=float, metavar="F", help="in place of the file's, or of 150")
    parser.add_argument("--primary-beam", metavar="TABLE", help="FITS or CSV, in place of the file's beam")
    parser.add_argument(
        "--fit-optics",
        action="store_true",
        default=None,
        help="fit the focal length in place of a free alpha",
    )
    parser.add_argument("--loss", help="`squares`, or `robust` to leave out glitches")
    parser.add_argument("--pointing-search-deg", metavar="DEG", help="how far off a pointing may be")
    for flag, what in (
        ("beam-widths", "each horn's beam width"),
        ("source-power", "the power at each pointing"),
        ("offsets", "each detector's offset, in readings,"),
        ("baseline-power", "the optics, and a power for each baseline"),
    ):
        parser.add_argument(f"--fit-{flag}", action="store_true", default=None, help=f"fit {what} too")
    parser.add_argument("--quiet", action="store_true", help="print no progress")
    parser.add_argument("--verbose", action="store_true", help="print each stage and step of the fit")


def run(arguments: argparse.Namespace) -> int:
    from pathlib import Path

    from fringecal.files.atomic import check_outputs, write_text
    from fringecal.files.campaign.observations import open_observation
    from fringecal.files.results.solutions import save_solution
    from fringecal.files.settings.layers import load_with_inputs
    from fringecal.progress import progress_bar
    from fringecal.solver.solve import solve

    check_outputs([arguments.out])
    page = f"{Path(arguments.out).with_suffix('.html')}" if arguments.report == "" else arguments.report
    flags = {key: value for key, value in vars(arguments).items() if key in _SETTINGS and value is not None}
    overrides = {"solver": flags, "tolerances": arguments.tolerances}
    config, config_files = load_with_inputs(*filter(None, [arguments.config]), overrides=overrides)
    check_outputs([arguments.out, page], [*arguments.observation, arguments.primary_beam, *config_files])
    observation = _with_optics(open_observation(*arguments.observation), arguments)
    first, *others = arguments.observation
    more = f" and {len(others)} more" * bool(others)
    with progress_bar(arguments.quiet, arguments.verbose):
        try:
            solution = solve(observation, config.solver, config.tolerances)
        except InputError as error:
            raise InputError(f"{first}{more}: {error}") from None
    save_solution(solution, arguments.out)
    if page:
        from fringecal.report.solution_page import solution_page

        write_text(page, solution_page(observation, solution, Path(first).name + more))
    _summarise(solution)
    print(f"Wrote {' and '.join(map(one_line, filter(None, [arguments.out, page])))}.")
    return 0 if solution.converged else 1


_SETTINGS = (
    "loss",
    "pointing_search_deg",
    "fit_beam_widths",
    "fit_source_power",
    "fit_offsets",
    "fit_optics",
    "fit_baseline_power",
)


def _with_optics(
    observation: "Observation | Readings", arguments: argparse.Namespace
) -> "Observation | Readings":
    from dataclasses import replace

    import numpy as np

    from fringecal.files.instrument.primary_beams import read_profile
    from fringecal.instrument.images import FringeImages

    setup, instrument = observation.setup, observation.setup.instrument
    if (distance := arguments.source_distance_m) is not None:
        if not distance > 0:
            raise InputError(f"--source-distance-m is {distance:g}, but it should be positive, or inf")
        setup = replace(setup, source_distance=distance)
    if (width := arguments.detector_width_m) is not None:
        if not 0 <= width <= 0.1:
            raise InputError(f"--detector-width-m is {width:g}, outside 0 to 0.1; is it in another unit?")
        instrument = replace(instrument, detector_width=width)
        if isinstance(observation, FringeImages):
            observation = replace(observation, has_known_face=True)
    if (ghz := arguments.frequency_ghz) is not None:
        if not 1 <= ghz <= 10_000:
            raise InputError(f"--frequency-ghz is {ghz:g}, outside 1 to 10,000; is it in another unit?")
        instrument = replace(instrument, frequency=ghz * 1e9)
    if arguments.primary_beam:
        profile = read_profile(arguments.primary_beam, instrument.frequency)
        widths = np.full_like(instrument.primary_fwhm, profile.fwhm)
        instrument = replace(instrument, primary_profile=profile, primary_fwhm=widths)
    return replace(observation, setup=replace(setup, instrument=instrument))


def _summarise(solution: "Solution") -> None:
    from fringecal.report.solution_summary import class_rows, headline

    print(f"{headline(solution)}.")
    for row in class_rows(solution):
        print("  {:26}{:>13} {:>16}".format(*row))
    for note in filter(None, (*solution.notes, solution.assumptions)):
        print(f"Note: {note}")
    if not solution.converged:
        sys.stdout.flush()
        print(f"WARNING: {solution.status.upper().replace('_', ' ')}. {solution.advice}", file=sys.stderr)
