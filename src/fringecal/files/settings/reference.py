"""The config's JSON schema, and the manual's tables of settings, which are made from it: `make docs`."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from fringecal.config import Config
from fringecal.files.atomic import write_text

MARK = "<!-- `make docs` writes the rest of this page from src/fringecal/config/. -->"
# Pydantic leaves a limit under its own name where it follows a validator.
_KEYWORDS = {
    "ge": "minimum",
    "gt": "exclusiveMinimum",
    "le": "maximum",
    "lt": "exclusiveMaximum",
    "min_length": "minItems",
    "max_length": "maxItems",
}
_SIGNS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}

Schema = dict[str, Any]


def _standard(node: Any) -> Any:
    if isinstance(node, list):
        return [_standard(item) for item in node]
    if not isinstance(node, dict):
        return node
    if not isinstance(node.get("type"), str):
        return {key: _standard(value) for key, value in node.items()}
    return {_KEYWORDS.get(key, key): _standard(value) for key, value in node.items() if key != "title"}


def config_schema() -> Schema:
    head = {"$schema": GenerateJsonSchema.schema_dialect, "title": "fringecal config"}
    return head | _standard(Config.model_json_schema())


def _written(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, list) and value:
        return "see `config.yaml`" if isinstance(value[0], dict | list) else ", ".join(map(_written, value))
    if isinstance(value, bool | list):
        return f"`{json.dumps(value)}`"
    return f"`{value}`" if isinstance(value, str) else repr(value).removesuffix(".0")


def _limits(field: Schema) -> str:
    field = next(iter(field.get("anyOf", [field])))
    field = field.get("items", field)
    return ", ".join(f"{sign} {_written(field[key])}" for key, sign in _SIGNS.items() if key in field)


def _sections(model: Schema, models: Schema, keys: tuple[str, ...] = (), about: str = "") -> list[str]:
    rows, below = ["| Key | Default | Limits | Meaning |", "|---|---|---|---|"], []
    for key, field in model["properties"].items():
        if (inner := models.get(field.get("$ref", "").rpartition("/")[2], {})).get("properties"):
            below += _sections(inner, models, (*keys, key), field.get("description", ""))
            continue
        default = _written(field["default"]) if "default" in field else ""
        cells = (f"`{'.'.join((*keys, key))}`", default, _limits(field), field.get("description", ""))
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    heading = f"### `{'.'.join(keys)}`" if keys else "## Settings"
    return [*filter(None, [heading, about or model.get("description"), "\n".join(rows)]), *below]


def documents(folder: Path) -> dict[Path, str]:
    """What the schema and the page in the manual's folder should hold."""
    schema, page = config_schema(), folder / "configuration.md"
    by_hand = page.read_text(encoding="utf-8").partition(MARK)[0]
    return {
        folder / "config.schema.json": json.dumps(schema, indent=2, ensure_ascii=False) + "\n",
        page: by_hand + "\n\n".join([MARK, *_sections(schema, schema["$defs"])]) + "\n",
    }


if __name__ == "__main__":
    for path, text in documents(Path(sys.argv[1])).items():
        write_text(path, text)
