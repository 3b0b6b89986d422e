"""The units that files may use, as factors to SI."""

import math
import re
import unicodedata

from fringecal.errors import InputError
from fringecal.files.text import shown

Units = dict[str, float]

LENGTH: Units = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
ANGLE: Units = {"rad": 1.0, "deg": math.pi / 180, "arcmin": math.pi / 10_800}
ANGLE |= {"arcsec": math.pi / 648_000, "mrad": 1e-3}
TIME: Units = {"s": 1.0, "ms": 1e-3}

_SPELLINGS = {
    "m": ("metre", "meter"),
    "cm": ("centimetre", "centimeter"),
    "mm": ("millimetre", "millimeter"),
    "um": ("micron", "micrometre", "micrometer"),
    "rad": ("radian",),
    "deg": ("degree", "°"),
    "s": ("sec", "second"),
    "w": ("watt",),
    "v": ("volt",),
}
_SHORT = {word + end: unit for unit, words in _SPELLINGS.items() for word in words for end in ("", "s")}
_OTHERS = re.compile(
    r"([afpnumk]?[wvk]|[fpnum]a|[nk]m|urad|us|[mk]?jy|db[cimw]?|adus?|counts?)(cmb|rj|rms)?"
    r"|a\.?u\.?|arb(\.|itrary)?( ?units?)?|in(ch|ches)?|percent|%"
)


def unit_name(unit: object) -> str:
    word = unicodedata.normalize("NFKC", str(unit)).strip().lower()
    word = re.sub("^[μ\ufffdæ](?=[a-z])", "u", word)  # the micro sign, also as legacy code pages leave it
    return _SHORT.get(word, word)


def is_unit(name: str) -> bool:
    """Whether a word from `unit_name` is a unit that a table might have, be it one that is taken or not."""
    return name in LENGTH or name in ANGLE or name in TIME or bool(_OTHERS.fullmatch(name))


def is_decibel(name: str) -> bool:
    return name.startswith(("db", "decibel"))


def to_si(unit: object, known: Units, place: str) -> float:
    if unit_name(unit) not in known:
        raise InputError(f"{place} has the unit '{shown(unit)}'; use one of {', '.join(known)}")
    return known[unit_name(unit)]
