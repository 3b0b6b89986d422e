"""The config's section `tolerances`: how well each of the fit's assumptions is known."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, ValidationError

from fringecal.config.values import Number, Section, folded
from fringecal.errors import InputError

Preset = Literal["auto", "paper", "lab"]

LAB = {
    "horn_position_m": 1e-4,
    "pointing_deg": 0.03,
    "pointing_zero_deg": 0.0,
    "pointing_scale": 0.0,
    "beam_width": 0.01,
    "common_beam_width": 0.02,
    "beam_ellipticity": 0.005,
    "common_beam_ellipticity": 0.02,
    "beam_tilt_deg": 0.1,
    "common_beam_tilt_deg": 0.3,
    "beam_skirt": 0.03,
    "source_distance": 0.005,
    "source_power": 0.01,
    "source_angle_deg": 0.1,
    "source_degree": 0.001,
    "plate": 0.02,
    "plate_step_deg": 0.1,
    "horn_e": 0.001,
    "switch_leak": 0.02,
    "compression": 0.05,
    "source_jitter": 0.001,
}
# The keys of `errors` that follow a tolerance unless they are set. The preset `paper` frees these tolerances.
OF_TABLE_1 = {
    "pointing_deg": "pointing_deg",
    "horn_position_m": "horn_position_m",
    "e": "horn_e",
    "h": "plate",
    "xi": "plate",
}


def _or_free(value: Any) -> Any:
    return math.inf if folded(value) in ("free", ".inf", "infinite") else value


def _usable(width: float) -> float:
    if math.isnan(width) or 0 < width < 1e-12:
        raise ValueError("a tolerance is 0, which holds its unknown, `free`, or a number from 1e-12 up")
    return width


def _bounded(jitter: float | None) -> float | None:
    if jitter is not None and jitter > 0.3:
        raise ValueError(
            "the jitter is at most 0.3, and cannot be free: the plate's steps are measured against it"
        )
    return jitter


Width = Annotated[Number, BeforeValidator(_or_free), Field(ge=0), AfterValidator(_usable)] | None


class TolerancesConfig(Section):
    """The standard deviation of each real number's prior. 0 holds an unknown and `free` frees it.
    A key that is not set follows the [preset](laboratory.md#tolerances), and
    `tolerances: lab` sets only that.
    """

    model_config = ConfigDict(allow_inf_nan=True, ser_json_inf_nan="strings")

    preset: Annotated[Preset, BeforeValidator(folded)] = Field(
        "auto",
        description="`lab`, `paper`, or `auto`: `lab` to solve a file of version 2, and otherwise `paper`",
    )
    horn_position_m: Width = Field(None, description="Each coordinate of each horn")
    pointing_deg: Width = Field(None, description="Each component of each pointing")
    pointing_zero_deg: Width = Field(
        None, description="The mount's zero: each component, shared by all pointings"
    )
    pointing_scale: Width = Field(None, description="Its scale, shear and turn: each entry of a 2 × 2 matrix")
    beam_width: Width = Field(None, description="Relative, for each horn and plane")
    common_beam_width: Width = Field(None, description="Relative, shared by all horns")
    beam_ellipticity: Width = Field(
        None, description="The ratio of the axes less 1: two numbers for each horn"
    )
    common_beam_ellipticity: Width = Field(None, description="The same, shared by all horns")
    beam_tilt_deg: Width = Field(None, description="Two numbers for each horn")
    common_beam_tilt_deg: Width = Field(None, description="The same, shared by all horns")
    beam_skirt: Width = Field(None, description="s, by which ln B changes by −4 ln2 s (θ/fwhm)⁴")
    source_distance: Width = Field(None, description="Relative")
    source_power: Width = Field(None, description="Relative, at each pointing")
    source_angle_deg: Width = Field(None, description="Of its polarisation")
    source_degree: Width = Field(None, description="Of its polarisation, relative")
    plate: Width = Field(None, description="Each real number of J_hwp")
    plate_step_deg: Width = Field(None, description="The angle of each step")
    horn_e: Width = Field(None, description="Each real number of each horn's cross-polarisation")
    switch_leak: Width = Field(
        None, description="For readings: each real number of the field that a closed switch passes"
    )
    compression: Width = Field(None, description="For readings: of each detector, at its brightest reading")
    source_jitter: Annotated[Width, AfterValidator(_bounded)] = Field(
        None, description="For readings: the source's relative power in each one, up to 0.3"
    )

    @classmethod
    def of(cls, given: "Self | str | None") -> Self:
        """From a preset's name, or nothing. Raises InputError."""
        try:
            return given if isinstance(given, cls) else cls.model_validate({"preset": given or "auto"})
        except ValidationError:
            raise InputError(
                f"tolerances is {given!r}, but it should be lab, paper or a config's section"
            ) from None

    def width(self, key: str) -> float:
        """The key's own value, or else its preset's. `auto` counts as `paper`."""
        if (own := getattr(self, key)) is not None:
            return own
        return LAB[key] if self.preset == "lab" else math.inf if key in OF_TABLE_1.values() else 0.0

    @property
    def is_papers(self) -> bool:
        return all(self.width(key) == type(self)().width(key) for key in LAB)

    def settled(self, otherwise: Preset) -> Self:
        """With a preset in place of `auto`."""
        return self.model_copy(update={"preset": otherwise}) if self.preset == "auto" else self
