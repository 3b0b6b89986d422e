"""The leakage into B-modes, and the r that it mimics, without a calibration and with it."""

import argparse
import sys

from fringecal.errors import one_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("solution", metavar="SOLUTION.nc")
    parser.add_argument("--out", required=True, metavar="LEAKAGE.nc")
    parser.add_argument(
        "--config", metavar="F", help="a config, of which `cosmology` and `leakage.l_max` are used"
    )
    parser.add_argument("--observation", metavar="OBS.nc", help="what a solution of version 1 was made from")
    parser.add_argument("--quiet", action="store_true", help="print no progress")


def run(arguments: argparse.Namespace) -> int:
    from fringecal.files.atomic import check_outputs
    from fringecal.files.netcdf.datasets import write_netcdf
    from fringecal.files.results.leakage import leakage
    from fringecal.files.settings.layers import load_with_inputs
    from fringecal.progress import progress_bar
    from fringecal.report.leakage_summary import mimicked_rows

    config, config_files = load_with_inputs(*filter(None, [arguments.config]))
    check_outputs([arguments.out], [arguments.solution, arguments.observation, *config_files])
    with progress_bar(arguments.quiet):
        result = leakage(arguments.solution, config, arguments.observation)
    write_netcdf(result, arguments.out)
    print(f"The r that the leakage mimics at l = {result.pivot_l}:")
    for row in mimicked_rows(result):
        print("  {:17}{:21}{:>9}{:>9}{:>9}{:>9}{:>15}".format(*row))
    for note in filter(None, (*result.notes.split("\n"), result.assumptions)):
        print(f"Note: {one_line(note)}")
    print(f"Wrote {one_line(arguments.out)}.", flush=True)
    if not result.converged:
        print("WARNING: this solution did not converge, so do not quote its leakage.", file=sys.stderr)
    return 0 if result.converged else 1
