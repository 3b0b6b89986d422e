"""Every setting, with its type, default, limits and meaning. docs/configuration.md explains their use."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from fringecal.arrays import Real
from fringecal.config.study import (
    CosmologyConfig,
    FloorsConfig,
    LabConfig,
    LadderConfig,
    LeakageConfig,
    PlanConfig,
    RedundantConfig,
    SweepsConfig,
    TargetConfig,
)
from fringecal.config.study import Rung as Rung
from fringecal.config.tolerances import OF_TABLE_1, TolerancesConfig
from fringecal.config.values import (
    MOST_ELEMENTS,
    DataKind,
    Detectors,
    Fraction,
    Horns,
    LayoutFile,
    Number,
    Outline,
    Pointings,
    Positions,
    Realisations,
    Scheme,
    Seconds,
    Section,
    Values,
    Whole,
    folded,
    folder_name,
    horn_array,
    listed,
)
from fringecal.errors import InputError
from fringecal.instrument.profile import Profile
from fringecal.instrument.qubic import Order, qubic_detectors, qubic_horns

CONFIG_FORMAT_VERSION = 1
MOST_READINGS = 5_000_000
MOST_READINGS_TIMES = {"horn": 400_000_000, "detector": 2 * 10**9}
PLANE_SLICES = {"both": slice(0, 2), "x": slice(0, 1), "y": slice(1, 2)}
UNKNOWN_ERRORS = ("source_angle_deg", "source_degree", "source_drift", "unknown_beam")

# The demonstrator as it stands in the laboratory. The source's temperature only sets the noise:
# at t_b = 1 s it gives 1/30 of an ideal fringe.
LABORATORY: dict[str, dict[str, Any]] = {
    "instrument": {
        "planes": "x",
        "integrate_detector_area": True,
        "primary_fwhm_deg": 12.6,
        "detector_order": "qubicsoft",
    },
    "errors": {"primary_beam": 0.0},
    "observing": {
        "scheme": "linear",
        "plate_steps_deg": (0, 15, 30, 45, 60, 75, 90),
        "source_distance_m": 11.4,
        "source_elevation_deg": 50.0,
        "pointing_radius_deg": 10.0,
        "source_temperature_k": 0.165,
    },
    "tolerances": {"preset": "lab"},
    "base": {"n_p": 24},
    "plan": {"schemes": ("linear",), "optimise": "beam"},
}


def _known_version(version: int) -> int:
    if version > CONFIG_FORMAT_VERSION:
        raise ValueError(f"this fringecal reads configs up to version {CONFIG_FORMAT_VERSION}; upgrade it")
    return version


def _profile(table: tuple[tuple[float, float], ...]) -> Profile | None:
    return (
        Profile.of(np.radians([row[0] for row in table]), np.array([row[1] for row in table]))
        if table
        else None
    )


def _a_beam(table: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    _profile(table)
    return table


class InstrumentConfig(Section):
    """A real layout (`preset`, a file or positions) takes the place of the lattices.

    The counts of `base` and `target` then default to all of it, and a smaller count takes its centre.
    """

    preset: Annotated[Literal["none", "demonstrator", "laboratory", "full"], BeforeValidator(folded)] = Field(
        "none",
        description="QUBIC's horns and detectors: `demonstrator`, `full` or `none`. "
        "[`laboratory`](laboratory.md#the-preset) also sets the demonstrator's optics",
    )
    horn_file: LayoutFile = Field(None, description="FITS or CSV file of horns, from the config's folder")
    detector_file: LayoutFile = Field(None, description="The same for the detectors of one focal plane")
    detector_order: Annotated[Order, BeforeValidator(folded)] = Field(
        "rows",
        description="Of a preset or a FITS file: by the `rows` of the file's image, or as "
        "[`qubicsoft`](qubicsoft.md#the-order-of-the-detectors) has them",
    )
    horn_positions_m: Annotated[Positions, AfterValidator(horn_array)] = Field(
        (), max_length=MOST_ELEMENTS["horn"], description="Each horn's [x, y]. `horn_file` fills this in"
    )
    detector_positions_m: Positions = Field(
        (),
        max_length=MOST_ELEMENTS["detector"],
        description="Each detector's [x, y]. `detector_file` fills this in",
    )
    frequency_ghz: Number = Field(150.0, ge=1, le=10_000, description="Centre of the band")
    focal_length_m: Number = Field(0.3, gt=0, description="Focal length of the beam combiner")
    primary_fwhm_deg: Number = Field(13.0, gt=0, le=90, description="Beam of a horn on the sky")
    secondary_fwhm_deg: Number = Field(13.0, gt=0, le=90, description="Beam of a horn on the focal plane")
    horn_layout: Outline = Field("square", description="Outline of the horn array: `square` or `round`")
    horn_spacing_m: Number = Field(0.014, gt=0, le=1, description="Pitch of the horn lattice")
    horn_rotation_deg: Number = Field(45.0, description="Angle of the horn lattice to the detector grid")
    focal_plane_width_m: Number = Field(0.1, gt=0, description="Side of the square that the detectors fill")
    detector_width_m: Number = Field(0.0027, gt=0, le=0.1, description="Side of one detector")
    integrate_detector_area: bool = Field(False, description="Add power over each detector's face")
    relative_bandwidth: Number = Field(0.25, gt=0, le=1, description="Δν/ν of the top-hat band")
    integrate_bandwidth: bool = Field(False, description="Add power over the band")
    primary_beam_file: LayoutFile = Field(
        None, description="FITS or CSV table of a horn's power against angle"
    )
    primary_profile: Annotated[
        tuple[tuple[Number, Number], ...], BeforeValidator(listed), AfterValidator(_a_beam)
    ] = Field(
        (),
        description="Each [angle in deg, power], in place of `primary_fwhm_deg`. "
        "`primary_beam_file` fills this in",
    )
    planes: Annotated[Literal["both", "x", "y"], BeforeValidator(folded)] = Field(
        "both", description="The focal planes that are read: `both`, `x` or `y`"
    )

    @property
    def read_planes(self) -> slice:
        return PLANE_SLICES[self.planes]

    def profile(self) -> Profile | None:
        return _profile(self.primary_profile)

    def real_layouts(self) -> dict[str, Real]:
        """The positions that are given and not left to a lattice, under `n_h` and `n_q`."""
        layouts = {}
        if self.preset != "none":
            size: Literal["full", "demonstrator"] = "full" if self.preset == "full" else "demonstrator"
            layouts = {"n_h": qubic_horns(size), "n_q": qubic_detectors(size, self.detector_order)}
        given = {"n_h": self.horn_positions_m, "n_q": self.detector_positions_m}
        return layouts | {count: np.array(positions) for count, positions in given.items() if positions}


class ErrorsConfig(Section):
    """Table 1: the standard deviation of each real number. The fit does not know the last four errors."""

    pointing_deg: Number = Field(1.0, ge=0, le=10, description="Each component of each pointing")
    horn_position_m: Number = Field(1e-4, ge=0, le=0.01, description="Each coordinate of each horn")
    detector_position_m: Number = Field(1e-6, ge=0, le=0.01, description="Each coordinate of each detector")
    detector_gain: Number = Field(0.01, ge=0, le=0.2, description="g_q, for each detector")
    primary_beam: Number = Field(0.01, ge=0, le=0.15, description="Relative width, for each horn and plane")
    secondary_beam: Number = Field(0.01, ge=0, le=0.2, description="B_sec, for each detector and plane")
    g: Number = Field(1e-4, ge=0, le=0.2, description="Horn gains")
    e: Number = Field(1e-4, ge=0, le=0.2, description="Horn cross-polarisation")
    h: Number = Field(0.01, ge=0, le=0.2, description="Diagonal terms of the plate")
    xi: Number = Field(0.01, ge=0, le=0.2, description="Off-diagonal terms of the plate")
    unknown_beam: Number = Field(0.0, ge=0, le=0.15, description="Relative width that the fit is not told of")
    source_angle_deg: Number = Field(
        0.0, ge=0, le=10, description="The source's angle is off by exactly this"
    )
    source_degree: Number = Field(
        0.0, ge=0, le=0.5, description="Its polarisation is lower by exactly this share"
    )
    source_drift: Number = Field(0.0, ge=0, le=0.2, description="Its relative power, for each pointing")

    @property
    def is_plates_angle(self) -> bool:
        """Whether the plate's angle is almost all of an uncalibrated ρ."""
        return self.xi > 10 * self.e and self.xi > 10 * math.radians(self.source_angle_deg)


class ObservingConfig(Section):
    scheme: Scheme = Field(
        "elliptical", description="Source and harmonics: `paper`, `linear` or `elliptical`"
    )
    plate_steps_deg: Values[Annotated[Number, Field(ge=-360, le=360)]] = Field(
        (), max_length=64, description="Angles of a stepped plate, one channel each, in place of harmonics"
    )
    source_angles_deg: Values[Annotated[Number, Field(ge=-360, le=360)]] = Field(
        (), max_length=16, description="Angles to which the source is turned; each has all the channels"
    )
    source_distance_m: Annotated[Number, Field(ge=0.1)] | None = Field(
        None, description="From the horns to the source; none is the far field"
    )
    source_elevation_deg: Annotated[Number, Field(ge=-80, le=80)] | None = Field(
        None, description="With this, an azimuth–elevation mount turns the source's polarisation"
    )
    pitch_deg: Number = Field(0.0, ge=-360, le=360, description="That mount's turn about the optical axis")
    pointing_radius_deg: Number = Field(5.0, gt=0, le=45, description="Pointings are uniform within this")
    pointing_pattern: Annotated[Literal["stratified", "independent"], BeforeValidator(folded)] = Field(
        "stratified", description="One pointing in each ring of equal area (`stratified`), or `independent`"
    )
    net_uk_sqrt_s: Number = Field(300.0, gt=0, description="Noise-equivalent temperature of a detector")
    source_temperature_k: Number = Field(100.0, gt=0, description="Temperature of the calibration source")
    noise_formula: Annotated[Literal["paper", "switching"], BeforeValidator(folded)] = Field(
        "paper", description="Variance ∝ 6 n_h − 10 (`paper`, Eq. 39) or 4 n_h − 4 (`switching`)"
    )
    data: Annotated[DataKind, BeforeValidator(folded)] = Field(
        "fringes",
        description="What is simulated: `fringes`, or [readings](own-data.md#simulated-readings) in "
        "QUBIC's `cycle` of six, with `pairs` of horns closed, or with random `halves` closed",
    )
    closed_horns: Annotated[Whole, Field(ge=0)] | None = Field(
        None, description="For `halves`: how many are closed in each reading; none is half of them"
    )
    readings: Annotated[Whole, Field(ge=1, le=MOST_READINGS)] | None = Field(
        None, description="How many, over all pointings and channels; none is as many as the fringes take"
    )
    scan_readings: Whole = Field(
        0, ge=0, le=MOST_READINGS, description="Further readings, with all horns open"
    )
    photon_net_uk_sqrt_s: Number = Field(
        0.0,
        ge=0,
        description="For readings: the NET of the source's photons, at the power that one horn passes on "
        "the axis. Its square grows with the power",
    )

    @field_validator("closed_horns", "readings", "scan_readings", "photon_net_uk_sqrt_s")
    @classmethod
    def _suits_the_data(cls, value: float | None, info: ValidationInfo) -> float | None:
        data = info.data.get("data")
        if info.field_name == "closed_horns" and value is not None and data not in (None, "halves"):
            raise ValueError(f"it is for `data: halves`, and observing.data is {data}; change one of them")
        if value and data == "fringes":
            raise ValueError("it is for readings; remove it, or set observing.data to cycle, pairs or halves")
        return value


class SolverConfig(Section):
    pointing_search_deg: Number = Field(
        5.5, gt=0, le=45, description="How far from its nominal value each pointing is looked for"
    )
    method: Annotated[Literal["auto", "direct", "iterative"], BeforeValidator(folded)] = Field(
        "auto", description="Linear solver: `direct`, `iterative`, or by size (`auto`)"
    )
    max_iterations: Whole = Field(100, ge=1, le=10_000, description="Steps allowed in one descent")
    loss: Annotated[Literal["squares", "robust"], BeforeValidator(folded)] = Field(
        "squares", description="For measured data: `robust` leaves out glitches. A study has none"
    )
    fit_beam_widths: bool = Field(False, description="Take each horn's width in each plane as an unknown")
    fit_source_power: bool = Field(
        False, description="Take the source's power at each pointing as an unknown"
    )
    fit_offsets: bool = Field(
        False, description="For readings: fit each detector's offset, as a source that is not chopped needs"
    )
    fit_optics: bool = Field(False, description="[Fit the optics](optics.md) in place of a free α")
    fit_baseline_power: bool = Field(
        False, description="For fringes: fit the optics, with a power for each baseline"
    )


class GridPoint(Section):
    n_h: Horns = Field(9, description="Horns")
    n_q: Detectors = Field(9, description="Detectors in each focal plane")
    n_p: Pointings = Field(10, description="Pointings")
    baseline_fraction: Fraction = Field(1.0, description="Share of the baselines measured at each pointing")
    t_b: Seconds = Field(1.0, description="Seconds on each baseline at each pointing")


class Physics(Section):
    """The settings that decide what one simulated observation holds and how it is solved."""

    instrument: InstrumentConfig = InstrumentConfig()
    errors: ErrorsConfig = ErrorsConfig()
    observing: ObservingConfig = ObservingConfig()
    solver: SolverConfig = SolverConfig()
    tolerances: TolerancesConfig = TolerancesConfig()

    @model_validator(mode="before")
    @classmethod
    def _under_the_laboratory(cls, settings: Any) -> Any:
        """That preset changes the defaults of other keys."""
        instrument = settings.get("instrument") if isinstance(settings, dict) else None
        if not (isinstance(instrument, dict) and folded(instrument.get("preset")) == "laboratory"):
            return settings
        sections = {name: settings.get(name, {}) for name in LABORATORY if name in cls.model_fields}
        return settings | {
            name: LABORATORY[name] | own for name, own in sections.items() if isinstance(own, dict)
        }

    @model_validator(mode="after")
    def _errors_follow_tolerances(self) -> Self:
        """Settled here, so that a stored config draws the same instruments as the one that was typed."""
        unset = OF_TABLE_1.keys() - self.errors.model_fields_set
        widths = {key: self.tolerances.width(OF_TABLE_1[key]) for key in unset}
        if finite := {key: width for key, width in widths.items() if math.isfinite(width)}:
            object.__setattr__(self, "errors", self.errors.model_copy(update=finite))  # it is frozen
        return self

    @property
    def is_papers(self) -> bool:
        """Whether the data and the fit are the paper's: fringes in two planes, no mount and no tolerances."""
        return (
            self.tolerances.is_papers
            and self.instrument.planes == "both"
            and self.observing.source_elevation_deg is None
            and self.observing.data == "fringes"
        )

    def detectors_of(self, n_q: int) -> str:
        """In words, for so many in each plane."""
        return f"{'2 × ' * (self.instrument.planes == 'both')}{n_q} detectors"

    def changed(self, **sections: dict[str, Any]) -> Self:
        """With other values for some keys of some sections. They are not checked."""
        return self.model_copy(
            update={name: getattr(self, name).model_copy(update=keys) for name, keys in sections.items()}
        )

    def check_for(self, what: str) -> None:
        """Refuse the settings that only `solve` follows. Raises InputError."""
        for key in ("fit_optics", "fit_baseline_power"):
            if getattr(self.solver, key):
                raise InputError(f"solver.{key} is for `solve`, and {what} cannot follow it; remove it")


class Config(Physics):
    format_version: Annotated[Whole, Field(ge=1), AfterValidator(_known_version)] = Field(
        CONFIG_FORMAT_VERSION, description="Version of this file's format"
    )
    name: Annotated[str, AfterValidator(folder_name)] = Field(
        "paper", description="Results go to `results/<name>/`"
    )
    seed: Whole = Field(1, ge=0, description="Every random number derives from this")
    realisations: Realisations = Field(40, description="At each grid point")
    base_realisations: Realisations = Field(100, description="At the base point; they make Fig. 1")
    scheme_realisations: Realisations = Field(20, description="For each scheme, in the report's comparison")
    batch_size: Whole = Field(40, ge=1, description="Most realisations in one job")
    threads: Whole = Field(1, ge=1, description="BLAS threads of one job")
    bootstrap_samples: Whole = Field(1000, ge=20, le=100_000, description="For the errors of the power laws")
    table_t_b: Values[Seconds] = Field(
        (1.0, 100.0), min_length=1, description="Times, in s, at which the other four sweeps are run"
    )
    base: GridPoint = GridPoint()
    sweeps: SweepsConfig = SweepsConfig()
    target: TargetConfig = TargetConfig()
    ladder: LadderConfig = LadderConfig()
    leakage: LeakageConfig = LeakageConfig()
    cosmology: CosmologyConfig = CosmologyConfig()
    floors: FloorsConfig = FloorsConfig()
    plan: PlanConfig = PlanConfig()
    lab: LabConfig = LabConfig()
    redundant: RedundantConfig = RedundantConfig()

    @property
    def floor_angle_deg(self) -> float:
        """The error of the source's angle that figures and plans allow for."""
        stated = self.tolerances.width("source_angle_deg")
        angle = math.hypot(self.errors.source_angle_deg, stated if math.isfinite(stated) else 0)
        return angle or self.leakage.source_angle_deg

    @model_validator(mode="after")
    def _count_real_layouts(self) -> Self:
        counts = {count: len(layout) for count, layout in self.instrument.real_layouts().items()}
        for name in ("base", "target"):
            section = getattr(self, name)
            if unset := {key: count for key, count in counts.items() if key not in section.model_fields_set}:
                object.__setattr__(self, name, section.model_copy(update=unset))  # it is frozen
        return self
