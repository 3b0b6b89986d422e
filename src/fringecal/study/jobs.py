"""What the workflow's scripts share: a job's settings and its log."""

import logging
import sys
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fringecal.config import Config
from fringecal.study.grid import Batch

PHYSICS = {"instrument": True, "errors": True, "observing": True, "solver": True, "seed": True}
SKY = {"leakage": {"sky_samples_per_fringe", "sky_radius_deg"}}


def settings(config: Config, *selections: dict[str, Any]) -> str:
    """The settings that a job depends on, as JSON: all of them if nothing is selected.

    A job gets these as its Snakemake `params`, so it reruns when one of them changes and not otherwise.
    """
    include = {key: value for selection in selections for key, value in selection.items()}
    return config.model_dump_json(include=include or None)


def describe(batch: Batch) -> dict[str, Any]:
    """A batch as plain values, for Snakemake to compare with those of the last run."""
    numbers = batch.realisations
    return {
        "point": batch.point.model_dump(),
        "range": [numbers.start, numbers.stop],
        "extras": list(batch.extras),
    }


def start_job(snakemake: Any) -> Config:
    """Send messages and any traceback to the rule's log, progress also to the terminal, and limit BLAS."""
    handler = logging.FileHandler(snakemake.log[0], mode="w", encoding="utf-8")
    logging.basicConfig(handlers=[handler], format="%(asctime)s %(message)s")
    logging.captureWarnings(True)
    log = logging.getLogger("fringecal")
    log.setLevel(logging.INFO)
    terminal = logging.StreamHandler()
    terminal.setFormatter(
        logging.Formatter("%(job)s %(message)s", defaults={"job": Path(snakemake.output[0])})
    )
    logging.getLogger("fringecal.progress").addHandler(terminal)
    sys.excepthook = lambda *error: log.error("the job failed", exc_info=error)
    threadpool_limits(snakemake.threads)
    return Config.model_validate_json(snakemake.params.settings)
