"""The units that files may use, as factors to SI."""

import math
import unicodedata

from fringecal.errors import InputError
from fringecal.files.text import shown

Units = dict[str, float]

LENGTH: Units = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
ANGLE: Units = {"rad": 1.0, "deg": math.pi / 180, "arcmin": math.pi / 10_800}

_SPELLINGS = {
    "m": ("metre", "meter"),
    "cm": ("centimetre", "centimeter"),
    "mm": ("millimetre", "millimeter"),
    # U+FFFD is what the micro sign of a legacy code page is read as.
    "um": ("μm", "\ufffdm", "micron", "micrometre", "micrometer"),
    "rad": ("radian",),
    "deg": ("degree", "°"),
}
_SHORT = {word + end: unit for unit, words in _SPELLINGS.items() for word in words for end in ("", "s")}


def unit_name(unit: object) -> str:
    word = unicodedata.normalize("NFKC", str(unit)).strip().lower()
    return _SHORT.get(word, word)


def to_si(unit: object, known: Units, place: str) -> float:
    if unit_name(unit) not in known:
        raise InputError(f"{place} has the unit '{shown(unit)}'; use one of {', '.join(known)}")
    return known[unit_name(unit)]
