"""A setting that the schema refuses, in words for the person who typed it."""

from typing import Any

from pydantic import ValidationError

from fringecal.config import Rung
from fringecal.config.study import LabDesign
from fringecal.files.text import shown

_CAUSES = {  # by the type of pydantic's error, and filled in from its context
    "value_error": "{error}",
    "greater_than": "it should be greater than {gt}",
    "greater_than_equal": "it should be greater than or equal to {ge}",
    "less_than": "it should be less than {lt}",
    "less_than_equal": "it should be less than or equal to {le}",
    "finite_number": "it should be a finite number",
    "literal_error": "it should be {expected}",
    "too_short": "it should list at least {min_length}",
}
_KINDS = {  # by the first word of that type
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "string": "one name",
    "tuple": "a list in [brackets]",
}
_ENTRIES = {  # by its key, what each entry of a list holds
    "rungs": ("{n_h: 16, n_q: 25, n_p: 20}", Rung.model_fields),
    "designs": ("{data: pairs, source_angles: 3}", LabDesign.model_fields),
}
_PAIRS = {"horn_positions_m": "[x, y]", "detector_positions_m": "[x, y]", "primary_profile": "[angle, power]"}


def first_problem(error: ValidationError) -> tuple[tuple[str, ...], str]:
    """The keys of the setting, and what is wrong with it."""
    problem = error.errors()[0]
    kind, steps, value = problem["type"], problem["loc"], problem["input"]
    keys = tuple(key for key in steps if isinstance(key, str))
    listed = keys[1] if len(steps) > 2 else ""
    if listed in _PAIRS and kind in ("missing", "too_long", "tuple_type"):
        return keys, f"{_place(steps[:3])} is {shown(value)}, but it should be written as {_PAIRS[listed]}"
    place, context = _place(steps), problem.get("ctx", {})
    if kind == "missing":
        return keys, f"{place} is missing"
    if listed in _ENTRIES and kind == "extra_forbidden":
        return keys, f"{place} is not a setting; choose from {', '.join(_ENTRIES[listed][1])}"
    if listed in _ENTRIES and kind == "model_type":
        return keys, f"{place} should be written as {_ENTRIES[listed][0]}"
    if kind == "too_long":
        count = context["actual_length"] or len(value)
        return keys, f"{place} has {count:,} entries, above the limit of {context['max_length']:,}"
    otherwise = f"it should be {_KINDS.get(kind.partition('_')[0], 'as the manual describes it')}"
    cause = _CAUSES.get(kind, otherwise).format(**{key: _written(x) for key, x in context.items()})
    return keys, f"{place} is {shown(value)}, but {cause}"


def _place(steps: tuple[int | str, ...]) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)[1:]


def _written(limit: Any) -> str:
    return repr(limit).removesuffix(".0") if isinstance(limit, float) else str(limit)
