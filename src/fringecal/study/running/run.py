"""One run of the workflow: its resolved config and its folder, and the frozen copy that its jobs read."""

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
FROZEN_SUFFIX = ".frozen.json"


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
    home: Path = HOME

    def path(self, *names: str) -> str:
        return str(self.folder.joinpath(*names))

    def recipe(
        self, *scripts: str, uses: Iterable[str] | None = None, config: Config | None = None
    ) -> Recipe:
        """A rule's `params.recipe`. It changes with the code behind `scripts` and the settings in `uses`."""
        return recipe(config or self.config, self.home / "workflow" / "scripts", scripts, uses)

    def frozen(self) -> dict[str, Any]:
        return {"config": self.config.model_dump_json(), "folder": str(self.folder), "redraw": self.redraw}

    def freeze(self, folder: Path) -> Path:
        """Write the frozen copy. It is named by its content, so that a later run cannot change it."""
        path = folder.absolute() / (digest(self.frozen()) + FROZEN_SUFFIX)
        write_text(path, json.dumps(self.frozen()))
        return path

    @classmethod
    def thaw(cls, frozen: Mapping[str, Any], home: Path = HOME) -> Self:
        return cls(
            Config.model_validate_json(frozen["config"]), Path(frozen["folder"]), frozen["redraw"], home
        )
