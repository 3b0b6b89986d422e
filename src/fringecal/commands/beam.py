"""The calibrated synthesised beam: with its uncertainty beside the nominal one, or as a table of peaks."""

import argparse
import sys

from fringecal.errors import InputError, one_line

# Each output, and the flags that only it follows.
_FLAGS = {
    "out": ("directions", "detectors"),
    "qubicsoft": ("nside", "frequencies_ghz", "plane", "equal_gains"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("solution", metavar="SOLUTION.nc")
    parser.add_argument("--out", metavar="BEAM.nc", help="write the beam")
    parser.add_argument(
        "--directions", metavar="DIRECTIONS.csv", help="columns n_x and n_y; by default a grid"
    )
    parser.add_argument(
        "--detectors", nargs="+", type=int, metavar="Q", help="indices from 0; by default all"
    )
    parser.add_argument("--quiet", action="store_true", help="print no progress")
    peaks = parser.add_argument_group("the table of peaks that qubicsoft's map-maker reads")
    peaks.add_argument("--qubicsoft", metavar="PEAKS.fits", help="write it")
    peaks.add_argument("--nside", type=int, metavar="N", help="of the map that it is for")
    peaks.add_argument(
        "--frequencies-ghz", nargs="+", type=float, metavar="F", help="by default the observation's"
    )
    peaks.add_argument("--plane", choices=("x", "y"), help="by default the first that has data")
    peaks.add_argument(
        "--equal-gains", action="store_true", default=None, help="divide out the detectors' gains"
    )


def run(arguments: argparse.Namespace) -> int:
    from fringecal.files.atomic import check_outputs, replacing
    from fringecal.files.results.solutions import open_calibration

    _check_flags(arguments)
    check_outputs([arguments.out, arguments.qubicsoft], [arguments.solution, arguments.directions])
    calibration, table = open_calibration(arguments.solution), None
    notes: list[str] = []
    if arguments.qubicsoft is not None:
        from fringecal.files.qubicsoft.peak_tables import peak_table

        table, notes = peak_table(calibration, *(getattr(arguments, flag) for flag in _FLAGS["qubicsoft"]))
    if arguments.out is not None:
        notes += _write_beam(arguments)
    if table is not None:
        with replacing(arguments.qubicsoft) as temporary:
            table.writeto(temporary)
        sizes = (len(table[3].data), *table[2].data.shape[-2:])
        print(
            "Wrote {}: {} × frequency, {} × detector, {} × peak.".format(
                one_line(arguments.qubicsoft), *sizes
            )
        )
    for note in filter(None, (*notes, calibration.assumptions)):
        print(f"Note: {one_line(note)}")
    if not calibration.converged:
        sys.stdout.flush()
        print("WARNING: this solution did not converge, so do not use its beam.", file=sys.stderr)
    return 0 if calibration.converged else 1


def _check_flags(arguments: argparse.Namespace) -> None:
    given = {name for name, value in vars(arguments).items() if value is not None}
    if not given & _FLAGS.keys():
        raise InputError("name an output: --out BEAM.nc, --qubicsoft PEAKS.fits, or both")
    for output, flags in _FLAGS.items():
        if output not in given and (idle := [flag for flag in flags if flag in given]):
            raise InputError(f"--{idle[0].replace('_', '-')} is for --{output}; add that, or remove it")
    if "qubicsoft" in given and "nside" not in given:
        raise InputError("--qubicsoft needs --nside, since the values depend on the size of the map's pixels")


def _write_beam(arguments: argparse.Namespace) -> list[str]:
    """Returns its notes."""
    from fringecal.files.netcdf.datasets import write_netcdf
    from fringecal.files.results.beams import beam, read_directions
    from fringecal.progress import progress_bar

    directions = read_directions(arguments.directions) if arguments.directions else None
    with progress_bar(arguments.quiet):
        result = beam(arguments.solution, directions, arguments.detectors)
    write_netcdf(result, arguments.out)
    print(
        f"Wrote {one_line(arguments.out)}: "
        + ", ".join(f"{size} × {dim}" for dim, size in result.beam.sizes.items())
        + "."
    )
    return result.notes.split("\n")
