"""The name and the unit of a table's column, from its heading."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fringecal.errors import InputError
from fringecal.files.text import TYPOGRAPHY, shown
from fringecal.files.units import LENGTH, is_unit, unit_name

# Only these take a unit from a suffix: `detector_K` is a temperature, and no index of a detector.
MEASURES = frozenset(
    {"x", "y", "n_x", "n_y", "pointing_x", "pointing_y", "power", "sigma", "t_b"}
    | {"angle", "hwp_angle", "source_angle", "source_angles"}
)
_SUFFIXED = re.compile(rf"({'|'.join(sorted(MEASURES))})_(?:in_)?(.+)")
_PLAIN_SUFFIXES = {*LENGTH, "rad", "deg", "arcmin"}


class Heading(NamedTuple):
    """units: each one that is stated. gives_way: to a plainer heading, as `power_dBm` does to `power`."""

    text: str
    name: str
    units: tuple[str, ...] = ()
    gives_way: bool = False

    def stating(self, unit: object) -> "Heading":
        """With a unit that the file gives elsewhere."""
        return self._replace(units=(*self.units, unit_name(unit))) if unit else self

    def unit(self, place: str) -> str:
        first, *others = dict.fromkeys(self.units or [""])
        if others and self.name in MEASURES:
            raise InputError(f"{place}: {shown(self.text)} has two units, {first} and {others[0]}; keep one")
        return first


def heading(text: str) -> Heading:
    """From a form such as `Horn I`, `x (mm)`, `x [mm]`, `x/mm` or `x_mm`."""
    text = unicodedata.normalize("NFKC", text.translate(TYPOGRAPHY)).strip("\ufeff#\u200b \t")
    name, unit = text.lower(), ""
    if bracketed := re.fullmatch(r"([^(\[/]*)(?:[(\[](.*)[)\]]|/(.*))", name):
        name, unit = bracketed[1].strip(), (bracketed[2] or bracketed[3] or "").strip()
    name = re.sub(r"[\s_-]+", "_", name)
    if (suffixed := _SUFFIXED.fullmatch(name)) and is_unit(suffix := unit_name(suffixed[2].replace("_", ""))):
        return Heading(text, suffixed[1], (suffix,), bool(unit) or suffix not in _PLAIN_SUFFIXES).stating(
            unit
        )
    return Heading(text, name).stating(unit)


def located(headings: Sequence[Heading], names: Iterable[str], place: str) -> dict[str, int]:
    """Which column has each of the names that are there. Raises InputError if two may have one."""
    found = {}
    for name in names:
        alike = [index for index, one in enumerate(headings) if one.name == name]
        plain = [index for index in alike if not headings[index].gives_way]
        if not plain and any(len(headings[index].units[0]) == 1 for index in alike):
            # Beside power_H, power_V is not in volts.
            alike += [index for index, one in enumerate(headings) if one.name[:-1] == f"{name}_"]
        if len(best := plain or alike) > 1:
            first, second = (shown(headings[index].text) for index in best[:2])
            raise InputError(f"{place}: two columns are called {name} ({first} and {second}); keep one")
        if best and (mask := f"{headings[best[0]].text}.mask") in (one.text for one in headings):
            raise InputError(f"{place}: {name} has a mask in {shown(mask)}; leave masked cells empty instead")
        if best:
            found[name] = best[0]
    return found
