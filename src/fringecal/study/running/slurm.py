"""What Snakemake's Slurm plugin needs of the login node."""

import os
import re
import shutil
import subprocess
from contextlib import suppress

from fringecal.errors import InputError
from fringecal.study.running.run import HOME

_INTERVALS_IN_MIN_JOB_AGE = 3  # the plugin trusts squeue if Slurm remembers a job for this many checks
_SCONTROL_SECONDS = 10  # the plugin waits as long for an answer


def path_with_sacct() -> dict[str, str]:
    """A PATH that ends with our stand-in for `sacct`, which the plugin calls even where there is none."""
    stand_in = HOME / "workflow" / "profiles" / "slurm" / "bin"
    return {"PATH": os.pathsep.join([*os.get_exec_path(), str(stand_in)])}


def check_programs() -> None:
    if not shutil.which("sbatch"):
        raise InputError("Slurm's sbatch is not on PATH; run this on a cluster's login node")


def falls_back_to_sacct(seconds_between_checks: float) -> bool:
    """Whether the plugin will ask `sacct` for the jobs' states, although told to use `squeue`."""
    if not shutil.which("sacct"):
        return False
    with suppress(OSError, subprocess.SubprocessError):
        command = ["scontrol", "show", "config"]
        shown = subprocess.run(command, capture_output=True, text=True, timeout=_SCONTROL_SECONDS).stdout
        if age := re.search(r"^MinJobAge *= *(\d+)", shown, re.MULTILINE):
            return int(age[1]) < _INTERVALS_IN_MIN_JOB_AGE * seconds_between_checks
    return True
