"""What the workflow's scripts share: a job's config, inputs, output and log."""

import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from fringecal.config import GridPoint
from fringecal.errors import InputError, one_line
from fringecal.files.results import open_result, stamp, write_result
from fringecal.study.design.grid import with_layout
from fringecal.study.running.recipes import script_digest
from fringecal.study.running.run import Run

log = logging.getLogger("fringecal")


class Job:
    """Made first by every script, from its `snakemake`. `config` is the run's frozen config."""

    def __init__(self, snakemake: Any) -> None:
        self._snakemake = snakemake
        _start_log(snakemake.log[0], snakemake.output[0])
        threadpool_limits(snakemake.threads)
        self.config = Run.thaw(snakemake.config).config
        self._settings = snakemake.config["config"]
        self._recipe = snakemake.params.recipe
        if snakemake.output[0].endswith(".nc"):
            self._check_code()

    def _check_code(self) -> None:
        """A figure from newer code is only drawn again, but numbers from two versions must not be mixed."""
        recipe, snakemake = self._recipe, self._snakemake
        code = script_digest(Path(snakemake.scriptdir), recipe["scripts"])
        if code != recipe["code"] or snakemake.wildcards.get("digest", recipe["digest"]) != recipe["digest"]:
            raise InputError("the code has changed since this run began; start the run again")

    def results(self) -> dict[str, xr.Dataset]:
        """The named inputs that are netCDF files."""
        named = self._snakemake.input.items()
        return {name: open_result(path) for name, path in named if str(path).endswith(".nc")}

    def parts(self) -> Iterator[xr.Dataset]:
        """The inputs, one at a time. Refuses one that was not made by the recipe in its name."""
        for path in self._snakemake.input:
            try:
                part = open_result(path)
                if part.attrs.get("recipe") != path.split(".")[-2]:
                    raise InputError(f"{path} was made with other settings or other code")
            except InputError as error:
                raise InputError(f"{error}; delete it and run again") from None
            yield part

    def origin(self) -> str:
        """The attributes of a netCDF result as JSON, for results of other kinds."""
        return json.dumps(stamp(self._settings) | {"config": json.loads(self._settings)})

    def save(self, result: xr.Dataset) -> None:
        stamped = result.assign_attrs(recipe=self._recipe["digest"])
        write_result(stamped, self._snakemake.output[0], self._settings)


class BatchJob(Job):
    """A job of `Parts`: the realisations `numbers` of one `point`. Its `config` has that point's layout."""

    def __init__(self, snakemake: Any) -> None:
        super().__init__(snakemake)
        batch = snakemake.params.batch
        self.config = with_layout(self.config, batch["horn_layout"])
        self.point, self.numbers, self.extras = (
            GridPoint(**batch["point"]),
            range(*batch["range"]),
            batch["extras"],
        )


def _start_log(path: str, output: str) -> None:
    """Send messages and any traceback to the rule's log, and progress also to the terminal."""
    handler = logging.FileHandler(path, mode="w", encoding="utf-8")
    logging.basicConfig(handlers=[handler], format="%(asctime)s %(message)s")
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk would otherwise give a traceback for each message
    log.setLevel(logging.INFO)
    terminal = logging.StreamHandler()
    terminal.setFormatter(logging.Formatter("%(job)s %(message)s", defaults={"job": output}))
    logging.getLogger("fringecal.progress").addHandler(terminal)

    def report(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if isinstance(error, InputError | OSError):  # on the terminal too: a full disk has no room for a log
            print(one_line(error), file=sys.stderr)
            log.error("the job failed: %s", error)
        else:
            log.error("the job failed: %s", error, exc_info=(kind, error, trace))

    sys.excepthook = report
