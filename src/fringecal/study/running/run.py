"""One run of the workflow: its validated config and its folder, and the frozen copy that its jobs read."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.files.atomic import write_text
from fringecal.files.provenance import PACKAGE
from fringecal.study.running.recipes import Recipe, digest, recipe

# The folder of the Snakefile: inside an installed wheel, and otherwise the top of the checkout.
HOME = PACKAGE / "bundle" if (PACKAGE / "bundle").is_dir() else PACKAGE.parents[1]
FROZEN = "frozen_run"  # the one key of a frozen config that is not a setting


def default_folder(config: Config) -> Path:
    try:
        os.fsencode(config.name)
    except UnicodeEncodeError:
        raise InputError(
            f"name is {config.name}, which this locale cannot spell as a folder; set LC_ALL=C.UTF-8"
        ) from None
    return Path("results", config.name)


@dataclass(frozen=True)
class Run:
    """redraw: the Monte Carlo's results are given, and everything after them is made again."""

    config: Config
    folder: Path
    redraw: bool = False
    on_cluster: bool = False
    home: Path = HOME

    def path(self, *names: str) -> str:
        return str(self.folder.joinpath(*names))

    def recipe(
        self, *scripts: str, uses: Iterable[str] | None = None, config: Config | None = None
    ) -> Recipe:
        """A rule's `params.recipe`. It changes with the code behind `scripts` and the settings in `uses`."""
        return recipe(config or self.config, self.home / "workflow" / "scripts", scripts, uses)

    def frozen(self) -> dict[str, Any]:
        """A Snakemake `config` that holds every setting and names no other file."""
        own = {"folder": str(self.folder), "redraw": self.redraw, "on_cluster": self.on_cluster}
        return json.loads(self.config.model_dump_json()) | {FROZEN: own}

    def freeze(self, working_folder: Path) -> Path:
        """Write the frozen config among Snakemake's notes, where a cluster's jobs can read it too.

        It is named by its content, so that a later run cannot change it.
        """
        path = working_folder.absolute() / ".snakemake" / "fringecal" / f"{digest(self.frozen())}.json"
        if not path.exists():
            write_text(path, json.dumps(self.frozen(), indent=2))
        return path

    @classmethod
    def thaw(cls, frozen: Mapping[str, Any], home: Path = HOME) -> Self:
        settings = dict(frozen)
        own = settings.pop(FROZEN)
        config = Config.model_validate_json(json.dumps(settings))
        return cls(config, Path(own["folder"]), own["redraw"], own["on_cluster"], home)
