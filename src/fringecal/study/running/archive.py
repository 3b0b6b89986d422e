"""An archived study: study.nc and its companions, from which the tables and figures can be made again."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.files.config_file import load_config
from fringecal.files.results import open_result
from fringecal.study.running.stages import archived_results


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
        for key in _differences(_settings(folder / name), settings):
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


def _differences(own: dict[str, Any], other: dict[str, Any]) -> Iterator[str]:
    """The keys of `own` that `other` has otherwise. An older companion lists only the keys that it used."""
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(other.get(key), dict):
            yield from (f"{key}.{inner}" for inner in _differences(value, other[key]))
        elif value != other.get(key):
            yield key
