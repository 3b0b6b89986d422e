"""YAML as people type and save it, read as nested text with keys in lower case."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from fringecal.errors import InputError
from fringecal.files.text import TYPOGRAPHY, shown, unicode_encoding

MOST_BYTES = 1_000_000
_NOTHING = ("", "~", "null", "Null", "NULL")


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path}: a config may have at most {MOST_BYTES:,} bytes")
    try:
        # In a legacy code page only comments and names can hold other than ASCII, and names refuse U+FFFD.
        return parse_yaml(raw.decode(unicode_encoding(raw), errors="replace"), str(path))
    except UnicodeError:
        raise InputError(f"{path}: not a YAML text file; save it as UTF-8") from None


def parse_yaml(text: str, source: str) -> Any:
    try:
        return _plain(yaml.compose(text.translate(TYPOGRAPHY), yaml.BaseLoader), source, 0, count())
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        mend = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise InputError(f"{source}{line}: not valid YAML: {error.problem}{mend}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{source}: not a YAML text file; save it as UTF-8") from None


def _plain(
    node: yaml.Node | None, source: str, depth: int, seen: Iterator[int], into: tuple[yaml.Node, ...] = ()
) -> Any:
    """Values stay text until the schema types them: YAML's own rules read 010 as 8 and `no` as false.

    into: the mappings into which this one is being merged.
    """
    if node is None:
        return None
    if next(seen) > MOST_BYTES:
        raise InputError(f"{source}: its aliases stand for more than {MOST_BYTES:,} values; use fewer")
    if isinstance(node, yaml.ScalarNode):
        return None if node.value in _NOTHING else node.value
    if depth > 3:
        raise InputError(f"{source}, line {node.start_mark.line + 1}: nested deeper than any setting")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, source, depth + 1, seen) for item in node.value]
    mapping: dict[str, Any] = {}
    for key_node, value in node.value:
        key = str(_plain(key_node, source, depth + 1, seen)).strip().lower()
        if key in mapping:
            raise InputError(
                f"{source}, line {key_node.start_mark.line + 1}: {shown(key)} is set twice; keep one"
            )
        mapping[key] = value if key == "<<" else _plain(value, source, depth + 1, seen)
    # A mapping's own keys come before those that it merges, and an earlier merge before a later one.
    if merge := mapping.pop("<<", None):
        for other in merge.value if isinstance(merge, yaml.SequenceNode) else [merge]:
            if not isinstance(other, yaml.MappingNode) or other in into:
                raise InputError(
                    f"{source}, line {merge.start_mark.line + 1}: << should merge another set of keys, "
                    "as in `<<: *base`"
                )
            mapping = _plain(other, source, depth, seen, (*into, node)) | mapping
    return mapping
