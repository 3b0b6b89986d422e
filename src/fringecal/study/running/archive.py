"""An archived study: study.nc and its companions, from which the tables and figures can be made again."""

import json
from pathlib import Path
from typing import Any

from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.files.results.studies import open_result
from fringecal.files.settings.layers import load_config
from fringecal.study.running.products import archived_results, differences


def archived_config(folder: Path) -> Config:
    """The config in study.nc, or else in lab.nc. Refuses companions that are missing or from elsewhere."""
    main = "lab.nc" if (folder / "lab.nc").exists() and not (folder / "study.nc").exists() else "study.nc"
    if not (folder / main).exists():
        raise InputError(f"{folder / main} is missing; run the study first, or name the folder that holds it")
    settings = _settings(folder / main)
    try:
        config = load_config(overrides=settings)
    except InputError as error:
        raise InputError(str(error).replace("overrides", f"the config in {folder / main}", 1)) from None
    for name in archived_results(config)[1:]:
        if not (folder / name).exists():
            raise InputError(f"{folder / name} is missing; copy it from the study that made {main}")
        for key in differences(_settings(folder / name), settings):
            raise InputError(
                f"{folder / name} does not belong with {main}, for its {key} differs; "
                "take both from one study"
            )
    return config


def _settings(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(open_result(path).attrs["config"]))
    except (json.JSONDecodeError, TypeError):
        raise InputError(f"{path}: its attribute `config` is not a config in JSON") from None
