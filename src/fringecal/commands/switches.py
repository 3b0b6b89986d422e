"""Turn a CSV or netCDF table of raw switch-state powers into fringes or readings."""

import argparse
from typing import TYPE_CHECKING

from fringecal.errors import one_line

if TYPE_CHECKING:
    from fringecal.arrays import Real


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE")
    parser.add_argument("--out", required=True, metavar="OBS.nc")
    instrument = parser.add_mutually_exclusive_group(required=True)
    instrument.add_argument("--config", metavar="F", help="take the instrument and the source from a config")
    instrument.add_argument(
        "--setup", metavar="SETUP.nc", help="or from an observation, with or without data"
    )
    parser.add_argument(
        "--readings", action="store_true", help="keep every power, and do not reduce four states to a fringe"
    )


def run(arguments: argparse.Namespace) -> int:
    from dataclasses import replace

    from fringecal.files.atomic import check_outputs
    from fringecal.files.campaign.observations import read_setup, save_observation
    from fringecal.files.settings.layers import load_with_inputs
    from fringecal.files.switches.columns import read_powers
    from fringecal.files.switches.powers import converted
    from fringecal.instrument.readings import Readings
    from fringecal.simulation.systematics import design_setup, pointed

    check_outputs([arguments.out], [arguments.table, arguments.setup])
    if arguments.setup:
        setup, version = read_setup(arguments.setup)
    else:
        config, config_files = load_with_inputs(arguments.config)
        check_outputs([arguments.out], config_files)
        setup = design_setup(config, config.base)
    table = read_powers(arguments.table, len(setup.instrument.horn_position), arguments.readings)
    observation = converted(table, setup, arguments.readings)
    if arguments.setup:
        is_from_lab = version > 1
    else:
        setup = pointed(observation.setup, observation.setup.pointing_direction, config.observing)
        is_from_lab = setup.has_lab_optics or config.tolerances.preset == "lab"
        observation = replace(observation, setup=setup)
    if isinstance(observation, Readings):
        written, notes = _of_readings(observation.power[:], table.columns["power"].size)
    else:
        observation = replace(observation, is_from_lab=is_from_lab)
        written, notes = _of_fringes(observation.fringe[:])
    save_observation(observation, arguments.out)
    if observation.sigma is None:
        notes.append("the table has no sigma, so `fringecal solve` will estimate the noise")
    print(f"Wrote {one_line(arguments.out)}: {written}.", *(f"Note: {note}." for note in notes), sep="\n")
    return 0


def _of_fringes(fringe: "Real") -> tuple[str, list[str]]:
    import numpy as np

    measured = np.isfinite(fringe)
    gaps = (~measured[:, measured.any(axis=(0, 2, 3, 4))]).sum()
    notes = [f"{gaps:,} more lack a reading in some state, and are NaN"] if gaps else []
    return f"{measured.sum():,} fringes on {len(measured)} baselines", notes


def _of_readings(power: "Real", rows: int) -> tuple[str, list[str]]:
    import numpy as np

    measured, notes = np.isfinite(power), []
    if empty := rows - measured.sum():
        notes.append(f"the power is empty in {empty:,} of the table's {rows:,} rows")
    if gaps := (~measured[:, measured.any(axis=0)]).any(axis=1).sum():
        notes.append(f"in {gaps:,} of the readings a detector that others have is missing, and is NaN")
    return f"{measured.sum():,} powers in {len(measured):,} readings", notes
