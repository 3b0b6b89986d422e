"""A config from its layers: files, and the settings of a command or a program."""

import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from fringecal.config import LABORATORY, Config
from fringecal.config.values import MOST_ELEMENTS, folded
from fringecal.errors import InputError
from fringecal.files.fits import is_fits
from fringecal.files.instrument.layouts import Element, read_layout
from fringecal.files.instrument.primary_beams import read_profile
from fringecal.files.settings.problems import first_problem
from fringecal.files.settings.yaml_text import parse_yaml, read_yaml
from fringecal.files.text import shown

_DETECTORS = ("instrument", "detector_positions_m")


def load_config(*paths: str | PathLike[str], overrides: Mapping[str, Any] | None = None) -> Config:
    """The defaults, changed by each YAML file in turn and then by `overrides`. Raises InputError."""
    return load_with_inputs(*paths, overrides=overrides)[0]


def load_with_inputs(
    *paths: str | PathLike[str], overrides: Mapping[str, Any] | None = None
) -> tuple[Config, list[Path]]:
    """The same, with the files that no output may replace: the YAML files, and those that they name."""
    layers = [*((str(path), read_yaml(Path(path))) for path in paths), ("overrides", overrides or {})]
    return _merge(layers), [*map(Path, paths), *_named_files(layers)]


def load_mapping(paths: Iterable[str | PathLike[str]], settings: Mapping[str, Any], source: str) -> Config:
    """`load_config`, with the name that messages give to the `settings`."""
    return _merge([*((str(path), read_yaml(Path(path))) for path in paths), (source, settings)])


def load_typed(
    paths: Sequence[str | PathLike[str]], assignments: Iterable[str], flag: str
) -> tuple[Config, list[Path]]:
    """`load_with_inputs`, with the words of a command's `flag` on top: `base.n_h=16` or `base={n_h: 16}`."""
    layers = [(str(path), read_yaml(Path(path))) for path in paths]
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{flag}: {shown(assignment)} should be written as key=value")
        layers.append((flag, {key: parse_yaml(text, f"{flag} {shown(key)}")}))
    return _merge(layers), [*map(Path, paths), *_named_files(layers)]


def _merge(layers: list[tuple[str, Any]]) -> Config:
    merged: dict[str, Any] = {}
    origin: dict[tuple[str, ...], str] = {}
    detector_file = None
    for source, layer in layers:
        settings = _settings(layer, Config, source, ())
        if _DETECTORS in (replaced := settings | _layouts(settings, source)):
            name = settings.get(("instrument", "detector_file"))
            detector_file = _beside(source, name) if name else None
        _make_way(merged, settings)
        for keys, value in replaced.items():
            section = merged.setdefault(keys[0], {}) if len(keys) == 2 else merged
            section[keys[-1]], origin[keys] = value, source
    beam = merged.get("instrument", {}).pop("primary_beam_file", None)
    config = _validated(merged, origin)
    if detector_file and config.instrument.detector_order == "qubicsoft":  # which a later layer may have set
        if is_fits(detector_file):
            merged["instrument"][_DETECTORS[1]] = read_layout(detector_file, "detector", "qubicsoft").tolist()
            config = _validated(merged, origin)
        elif "detector_order" in merged["instrument"]:
            source = origin["instrument", "detector_order"]
            raise InputError(
                f"{source}: instrument.detector_order is for a preset or a FITS file, and {detector_file} "
                "is a table; remove the key, and list the rows in the order that you want"
            )
    if not beam:
        return config
    # It is replaced by its table at the config's frequency, so that a config stands alone.
    source = origin["instrument", "primary_beam_file"]
    if not isinstance(beam, str | PathLike):
        raise InputError(f"{source}: instrument.primary_beam_file should name one file")
    profile = read_profile(_beside(source, beam), config.instrument.frequency_ghz * 1e9)
    merged["instrument"]["primary_profile"] = np.column_stack(
        [np.degrees(profile.angle), profile.power]
    ).tolist()
    return _validated(merged, origin | {("instrument", "primary_profile"): source})


def _make_way(merged: dict[str, Any], settings: dict[tuple[str, ...], Any]) -> None:
    """The laboratory's preset and the tolerances change defaults, also where an earlier file repeats them."""
    names = ["errors"] if any(keys[0] == "tolerances" for keys in settings) else []
    if folded(settings.get(("instrument", "preset"))) == "laboratory":
        names = [*LABORATORY, "target"]
    for name in merged.keys() & names:
        default = Config.model_fields[name].default
        for key, value in list(merged[name].items()):
            with suppress(ValidationError):
                if type(default).model_validate({key: value}) == default:
                    del merged[name][key]


def _named_files(layers: list[tuple[str, Any]]) -> list[Path]:
    return [
        _beside(source, name)
        for source, layer in layers
        for keys, name in _settings(layer, Config, source, ()).items()
        if keys[-1].endswith("_file") and name and isinstance(name, str | PathLike)
    ]


def _beside(source: str, name: str | PathLike[str]) -> Path:
    """A file that a config names."""
    return Path(source).parent / os.path.expanduser(name)


def _validated(merged: dict[str, Any], origin: dict[tuple[str, ...], str]) -> Config:
    try:
        return Config.model_validate(merged)
    except ValidationError as error:
        keys, problem = first_problem(error)
        source = origin.get(keys[:2]) or next(own for near, own in origin.items() if near[0] == keys[0])
        raise InputError(f"{source}: {problem}") from None


def _layouts(settings: dict[tuple[str, ...], Any], source: str) -> dict[tuple[str, ...], Any]:
    """Layout files replaced by their positions, so that a config stands alone and changes when they do."""
    replaced: dict[tuple[str, ...], Any] = {}
    for element in get_args(Element):
        file, positions = ("instrument", f"{element}_file"), ("instrument", f"{element}_positions_m")
        if not (name := settings.get(file)):
            continue
        if settings.get(positions) or not isinstance(name, str | PathLike):
            raise InputError(f"{source}: {'.'.join(file)} should name one file, in place of {positions[1]}")
        path = _beside(source, name)
        if not len(layout := read_layout(path, element)):
            raise InputError(f"{path}: every {element} is marked as removed")
        if len(layout) > (most := MOST_ELEMENTS[element]):
            raise InputError(f"{path}: has {len(layout):,} {element}s, above the limit of {most:,}")
        replaced |= {file: None, positions: layout.tolist()}
    return replaced


def _settings(
    layer: Any, model: type[BaseModel], source: str, keys: tuple[str, ...]
) -> dict[tuple[str, ...], Any]:
    """Each setting in one layer, by its keys. Keys may be in any letter case, and joined by dots."""
    if layer is None:
        return {}
    if keys == ("tolerances",) and isinstance(layer, str):
        layer = {"preset": layer}
    if not isinstance(layer, Mapping):
        place = ".".join(keys) or "the file"
        raise InputError(f"{source}: {place} is {shown(layer)}, but it should hold lines of `key: value`")
    found: dict[tuple[str, ...], Any] = {}
    for typed, value in layer.items():
        key, dot, rest = (part.strip() for part in str(typed).lower().partition("."))
        if key not in model.model_fields:
            raise InputError(f"{source}: {_unknown((*keys, shown(key or typed)), model)}")
        section = _section(model, key)
        if dot and not section:
            place = ".".join((*keys, key))
            raise InputError(f"{source}: {place}.{shown(rest)} is not a setting; set {place} as a whole")
        inner = {rest: value} if dot else value
        own = _settings(inner, section, source, (*keys, key)) if section else {(*keys, key): value}
        if twice := own.keys() & found.keys():
            raise InputError(f"{source}: {'.'.join(min(twice))} is set twice; keep one")
        found |= own
    return found


def _section(model: type[BaseModel], key: str) -> type[BaseModel] | None:
    default = model.model_fields[key].default
    return type(default) if isinstance(default, BaseModel) else None


def _unknown(keys: tuple[str, ...], model: type[BaseModel]) -> str:
    """Suggest a key that is spelt alike, or the same key in another section."""
    meant = [
        ".".join((*keys[:-1], near)) for near in difflib.get_close_matches(keys[-1], model.model_fields, 1)
    ]
    meant += [
        f"{name}.{keys[-1]}"
        for name in Config.model_fields
        if (section := _section(Config, name)) and keys[-1] in section.model_fields
    ]
    mend = f"did you mean {' or '.join(meant)}?" if meant else f"choose from {', '.join(model.model_fields)}"
    return f"{'.'.join(keys)} is not a setting; {mend}"
