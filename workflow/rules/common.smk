"""The validated config, and the names that the rules share."""

import os
import sys
from pathlib import Path

from fringecal.errors import InputError
from fringecal.files.config_file import load_config
from fringecal.files.provenance import code_digest
from fringecal.study.grid import batches, ladder_batches, with_layout
from fringecal.study.jobs import PHYSICS, SKY, describe, settings
from fringecal.study.limits import check_size

try:
    STUDY = load_config(
        Path(workflow.basedir, "config.yaml"),
        *workflow.config_settings.configfiles,
        overrides=workflow.config_settings.config,
    )
    check_size(STUDY)
except InputError as error:
    print(error, file=sys.stderr, flush=True)
    os._exit(2)  # Snakemake would turn SystemExit into a traceback and status 1

OUT = f"results/{STUDY.name}"
BATCHES = {batch.name: batch for batch in batches(STUDY)}
RUNGS = {batch.name: batch for batch in ladder_batches(STUDY)}
LADDER = {"ladder": f"{OUT}/ladder.nc"} if RUNGS else {}
FIGURES = ["fig1", "fig2", "fig3", "fig4", "sweeps", *LADDER]

# A rule reruns when the library code that it calls has changed.
SOLVE_CODE = code_digest(
    "arrays.py",
    "polarimetry",
    "instrument",
    "kernels",
    "simulation",
    "solver",
    "analysis/leakage.py",
    "analysis/residuals.py",
    "study/grid.py",
    "study/realisations.py",
)
ANALYSIS_CODE = code_digest("analysis", "study")
REPORT_CODE = code_digest("report")
