"""What the workflow's scripts share: a job's config, inputs and output."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from fringecal.config import GridPoint
from fringecal.errors import InputError
from fringecal.files.results import open_result, stamp, write_result
from fringecal.study.design.grid import with_layout
from fringecal.study.running.recipes import script_digest
from fringecal.study.running.run import Run


class Job:
    """Made first by every script, from its `snakemake`. `config` is the run's frozen config."""

    def __init__(self, snakemake: Any) -> None:
        self._snakemake = snakemake
        self.config = Run.thaw(snakemake.config).config
        self._settings = snakemake.config["config"]
        self._recipe = snakemake.params.recipe
        if snakemake.output[0].endswith(".nc"):
            self._check_code()

    def _check_code(self) -> None:
        """A figure from newer code is only drawn again, but numbers from two versions must not be mixed."""
        recipe, snakemake = self._recipe, self._snakemake
        code = script_digest(Path(snakemake.script).parent, recipe["scripts"])
        if code != recipe["code"] or snakemake.wildcards.get("digest", recipe["digest"]) != recipe["digest"]:
            raise InputError("the code has changed since this run began; start the run again")

    def results(self) -> dict[str, xr.Dataset]:
        """The named inputs that are netCDF files."""
        named = self._snakemake.input.items()
        return {name: open_result(path) for name, path in named if str(path).endswith(".nc")}

    def parts(self) -> Iterator[xr.Dataset]:
        """The inputs, one at a time. Refuses one that was not made by the recipe in its name."""
        for path in (path for path in self._snakemake.input if path.endswith(".nc")):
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
