"""Turn a CSV or netCDF table of raw switch-state powers into an observation."""

import argparse

from fringecal.errors import one_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE")
    parser.add_argument("--out", required=True, metavar="OBS.nc")
    instrument = parser.add_mutually_exclusive_group(required=True)
    instrument.add_argument("--config", metavar="F", help="take the instrument and the source from a config")
    instrument.add_argument(
        "--setup", metavar="SETUP.nc", help="or from an observation, with or without fringes"
    )


def run(arguments: argparse.Namespace) -> int:
    from dataclasses import replace

    import numpy as np

    from fringecal.files.atomic import check_outputs
    from fringecal.files.config_file import load_config
    from fringecal.files.observations import read_setup, save_observation
    from fringecal.files.switch_tables import read_switches
    from fringecal.simulation.systematics import design_setup, pointed

    check_outputs([arguments.out], [arguments.table, arguments.config, arguments.setup])
    if arguments.setup:
        setup, version = read_setup(arguments.setup)
    else:
        config = load_config(arguments.config)
        setup = design_setup(config, config.base)
    observation = read_switches(arguments.table, setup)
    if arguments.setup:
        observation = replace(observation, is_from_lab=version > 1)
    else:
        setup = pointed(observation.setup, observation.setup.pointing_direction, config.observing)
        is_from_lab = setup.has_lab_optics or config.tolerances.preset == "lab"
        observation = replace(observation, setup=setup, is_from_lab=is_from_lab)
    save_observation(observation, arguments.out)
    measured = np.isfinite(observation.fringe[:])
    print(f"Wrote {one_line(arguments.out)}: {measured.sum():,} fringes on {len(measured)} baselines.")
    if gaps := (~measured[:, measured.any(axis=(0, 2, 3, 4))]).sum():
        print(f"Note: {gaps:,} more lack a reading in some state, and are NaN.")
    if observation.sigma is None:
        print("Note: the table has no sigma, so `fringecal solve` will estimate the noise.")
    return 0
