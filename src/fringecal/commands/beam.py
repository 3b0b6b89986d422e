"""The calibrated synthesised beam, with its uncertainty and beside the nominal one."""

import argparse
import logging
import sys

from fringecal.errors import one_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("solution", metavar="SOLUTION.nc")
    parser.add_argument("--out", required=True, metavar="BEAM.nc")
    parser.add_argument(
        "--directions", metavar="DIRECTIONS.csv", help="columns n_x and n_y; by default a grid"
    )
    parser.add_argument(
        "--detectors", nargs="+", type=int, metavar="Q", help="indices from 0; by default all"
    )
    parser.add_argument("--quiet", action="store_true", help="print no progress")


def run(arguments: argparse.Namespace) -> int:

    from fringecal.files.atomic import check_outputs
    from fringecal.files.beams import beam, read_directions
    from fringecal.files.netcdf import writing
    from fringecal.progress import printed

    check_outputs([arguments.out], [arguments.solution, arguments.directions])
    directions = read_directions(arguments.directions) if arguments.directions else None
    with printed(logging.WARNING if arguments.quiet else logging.INFO):
        result = beam(arguments.solution, directions, arguments.detectors)
    with writing(arguments.out) as temporary:
        result.to_netcdf(temporary, engine="netcdf4")
    print(
        f"Wrote {one_line(arguments.out)}: "
        + ", ".join(f"{size} × {dim}" for dim, size in result.beam.sizes.items())
        + "."
    )
    for note in filter(None, (*result.notes.split("\n"), result.assumptions)):
        print(f"Note: {one_line(note)}")
    if not result.converged:
        sys.stdout.flush()
        print("WARNING: this solution did not converge, so do not use its beam.", file=sys.stderr)
    return 0 if result.converged else 1
