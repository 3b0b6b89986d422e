"""The kinds of value that settings take, read as people type them."""

import re
import unicodedata
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

T = TypeVar("T")

MOST_ELEMENTS = {"horn": 2000, "detector": 10_000}


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    if isinstance(value, str) and "," in value:
        raise ValueError("a number is written with a decimal point and no comma, and a list in [brackets]")
    return value


def _whole_number(value: Any) -> Any:
    """Let 1e3 stand for 1000."""
    if isinstance(value, str) and re.fullmatch(r"\d+\.?\d*[eE]\+?\d\d?", value):
        return float(value)
    return _number(value)


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def listed(value: Any) -> Any:
    """Let a list be left empty, or be one bare value."""
    if value is None:
        return ()
    return value if isinstance(value, list | tuple) else (value,)


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sorted(set(values)))


def _gives_slope(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(values) == 1:
        raise ValueError("a slope needs two values; add one, or write [] to skip this sweep")
    return values


def _enough_horns(count: int) -> int:
    if count < 4:
        raise ValueError("self-calibration needs at least 4 horns")
    return count


def _enough_pointings(count: int) -> int:
    if count < 6:
        raise ValueError("at least 6 pointings are needed: one for the gain and five for the weak directions")
    return count


def _apart(positions: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    first: dict[tuple[float, float], int] = {}
    for number, (x, y) in enumerate(positions):
        if (other := first.setdefault((round(x, 7), round(y, 7)), number)) != number:
            raise ValueError(f"numbers {other} and {number}, counted from 0, lie in one place; drop one")
    return positions


def horn_array(positions: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if positions:
        _enough_horns(len(positions))
    return positions


def _already_read(name: str | None) -> None:
    if name:
        raise ValueError("only load_config reads files")


def folder_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name)
    if "\ufffd" in name:
        raise ValueError("its letters are not in UTF-8; save the file in that encoding")
    if not (name[:1].isalnum() and all(c.isalnum() or c in "_-. " for c in name) and len(name) <= 100):
        raise ValueError("a name starts with a letter or digit and holds up to 100 of those, spaces or _ - .")
    return name


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole_number)]
Horns = Annotated[Whole, Field(le=MOST_ELEMENTS["horn"]), AfterValidator(_enough_horns)]
Detectors = Annotated[Whole, Field(ge=1, le=MOST_ELEMENTS["detector"])]
Pointings = Annotated[Whole, Field(le=10_000), AfterValidator(_enough_pointings)]
Fraction = Annotated[Number, Field(gt=0, le=1)]
Seconds = Annotated[Number, Field(ge=1e-6, le=1e6)]
Realisations = Annotated[Whole, Field(ge=2, le=100_000)]
Values = Annotated[tuple[T, ...], BeforeValidator(listed), AfterValidator(_distinct)]
Sweep = Annotated[Values[T], AfterValidator(_gives_slope)]
Outline = Annotated[Literal["square", "round"], BeforeValidator(folded)]
Scheme = Annotated[Literal["paper", "linear", "elliptical"], BeforeValidator(folded)]
Objective = Literal[
    "all", "alpha", "pointing", "horn_position", "g", "e", "h", "xi", "epsilon", "rho", "r", "beam"
]
DataKind = Literal["fringes", "cycle", "pairs", "halves"]
Hours = Annotated[Number, Field(gt=0, le=1e6)]
SourceAngles = Annotated[Whole, Field(ge=1, le=8)]
Coordinate = Annotated[Number, Field(ge=-100, le=100)]
Positions = Annotated[
    tuple[tuple[Coordinate, Coordinate], ...], BeforeValidator(listed), AfterValidator(_apart)
]
LayoutFile = Annotated[str | None, AfterValidator(_already_read)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)
