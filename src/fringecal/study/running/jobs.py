"""What the workflow's scripts share: a job's log, config, inputs and output."""

import gc
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fringecal.config import GridPoint
from fringecal.errors import InputError
from fringecal.files.netcdf.labelled import LabelledArrays
from fringecal.files.results.studies import open_result, stamp, write_result
from fringecal.study.design.grid import with_layout
from fringecal.study.running.job_log import logging_to
from fringecal.study.running.products import check_settings
from fringecal.study.running.recipes import script_digest
from fringecal.study.running.run import Run
from fringecal.surroundings import ending_cleanly

if TYPE_CHECKING:
    import xarray as xr


class Job:
    """A script's `snakemake`. `config` is the run's frozen config."""

    def __init__(self, snakemake: Any) -> None:
        self._snakemake = snakemake
        self._run = Run.thaw(snakemake.config)
        self.config = self._run.config
        self._settings = self.config.model_dump_json()
        self._recipe = snakemake.params.recipe
        if snakemake.output[0].endswith(".nc"):
            self._check_recipe()

    def _check_recipe(self) -> None:
        """A figure from newer code is only drawn again, but numbers from two versions must not be mixed."""
        recipe, snakemake = self._recipe, self._snakemake
        if script_digest(Path(snakemake.scriptdir).absolute(), recipe["scripts"]) != recipe["code"]:
            raise InputError("the code has changed since this run began; start the run again")
        if snakemake.wildcards.get("digest", recipe["digest"]) != recipe["digest"]:  # on a cluster's node
            raise InputError("the config or the code has changed since this run began; start the run again")

    def results(self) -> dict[str, "xr.Dataset"]:
        """The named inputs that are netCDF files."""
        paths = {name: path for name, path in self._snakemake.input.items() if str(path).endswith(".nc")}
        results = {name: open_result(path) for name, path in paths.items()}
        if not self._run.redraw:  # an archive may be from a release that had other settings
            for name, result in results.items():
                check_settings(paths[name], result.attrs["config"], self.config)
        return results

    def parts(self) -> Iterator["xr.Dataset"]:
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

    def save(self, result: "xr.Dataset | LabelledArrays") -> None:
        self._check_recipe()  # again, for modules that were imported meanwhile
        path, recipe = self._snakemake.output[0], {"recipe": self._recipe["digest"]}
        if isinstance(result, LabelledArrays):
            result.write(path, stamp(self._settings) | recipe)
        else:
            write_result(result.assign_attrs(recipe), path, self._settings)


class BatchJob(Job):
    """A job of `Parts`: the realisations `numbers` of one `point`. Its `config` has that point's layout."""

    def __init__(self, snakemake: Any) -> None:
        super().__init__(snakemake)
        batch = snakemake.params.batch
        self.config = with_layout(self.config, batch["horn_layout"])
        self.point = GridPoint(**batch["point"])
        self.numbers = range(*batch["range"])
        self.extras = batch["extras"]


@contextmanager
def running(snakemake: Any) -> Iterator[Job]:
    """A script's job. All that it prints goes to its log, which also names the cause of a failure."""
    gc.freeze()  # what has been imported is no garbage
    gc.enable()
    with ending_cleanly(), logging_to(snakemake.log[0]):
        yield BatchJob(snakemake) if hasattr(snakemake.params, "batch") else Job(snakemake)
    gc.freeze()  # Python's last collection would take longer than a small job's work
