"""The config's sections that only a study or a plan reads."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from fringecal.config.values import (
    DataKind,
    Detectors,
    Fraction,
    Horns,
    Hours,
    Number,
    Objective,
    Outline,
    Pointings,
    Realisations,
    Scheme,
    Seconds,
    Section,
    SourceAngles,
    Sweep,
    Values,
    Whole,
    folded,
    listed,
)


class SweepsConfig(Section):
    n_h: Sweep[Horns] = Field((9, 16, 25, 36, 49, 64), description="Horns")
    n_q: Sweep[Detectors] = Field((4, 9, 16, 25, 36, 64), description="Detectors in each focal plane")
    n_p: Sweep[Pointings] = Field((10, 20, 40, 80, 160), description="Pointings")
    baseline_fraction: Sweep[Fraction] = Field(
        (0.25, 0.33, 0.5, 0.67, 0.83, 1.0), description="Shares of the baselines"
    )
    t_b: Sweep[Seconds] = Field(
        (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0, 10_000.0), description="Times, in s"
    )


class TargetConfig(Section):
    n_h: Horns = Field(400, description="Horns")
    n_q: Detectors = Field(1024, description="Detectors in each focal plane")
    n_p: Pointings = Field(1000, description="Pointings")
    baseline_fraction: Fraction = Field(1.0, description="Share of the baselines measured at each pointing")
    horn_layout: Outline = Field("round", description="Outline of its horn array")


class Rung(Section):
    n_h: Horns
    n_q: Detectors
    n_p: Pointings
    baseline_fraction: Fraction = 1.0
    horn_layout: Outline = "square"
    realisations: Whole = Field(5, ge=1, le=100_000)


class LadderConfig(Section):
    enabled: bool = Field(False, description="Solve the rungs and the target directly, as `make qubic` does")
    rungs: Annotated[tuple[Rung, ...], BeforeValidator(listed)] = Field(
        (
            Rung(n_h=9, n_q=9, n_p=10, realisations=40),
            Rung(n_h=16, n_q=25, n_p=20, realisations=40),
            Rung(n_h=36, n_q=100, n_p=50, realisations=20),
            Rung(n_h=64, n_q=248, n_p=100, realisations=10),
            Rung(n_h=144, n_q=512, n_p=250, horn_layout="round"),
            Rung(n_h=256, n_q=784, n_p=500, horn_layout="round", realisations=3),
        ),
        description="Sizes below the target: the keys of `target`, and `realisations` (5 if not given)",
    )
    target_realisations: Whole = Field(
        5, ge=1, le=100_000, description="Solves of the target at each `table_t_b`"
    )


class LeakageConfig(Section):
    t_b: Values[Seconds] = Field((1.0, 10.0, 100.0, 1000.0, 10_000.0), description="Times in Fig. 4, in s")
    r: Values[Annotated[Number, Field(gt=0, le=10)]] = Field(
        (0.001, 0.01, 0.1), min_length=1, description="Tensor-to-scalar ratios in Fig. 4"
    )
    l_max: Whole = Field(300, ge=100, le=2000, description="Highest multipole")
    sky_radius_deg: Number = Field(13.0, gt=0, le=45, description="Beams are compared out to this angle")
    sky_samples_per_fringe: Number = Field(1.0, ge=0.1, le=4, description="Directions per finest fringe")
    source_angle_deg: Number = Field(
        0.1,
        ge=0,
        le=10,
        description="Sets the floor in Fig. 4 and in plans, unless `errors` or `tolerances` has this key",
    )
    demodulation: Annotated[Literal["eq35", "with_2theta"], BeforeValidator(folded)] = Field(
        "eq35",
        description="In studies and plans: whether the sky's Q and U are fitted as in Eq. 35 (`eq35`), or "
        "[together with the plate's 2θ terms](leakage.md) (`with_2theta`)",
    )


class CosmologyConfig(Section):
    """Planck 2018, TT,TE,EE+lowE+lensing."""

    h0_km_s_mpc: Number = Field(67.36, ge=40, le=100, description="Hubble constant")
    omega_b_h2: Number = Field(0.02237, ge=0.005, le=0.04, description="Baryon density")
    omega_c_h2: Number = Field(0.1200, ge=0.01, le=0.5, description="Cold dark matter density")
    tau: Number = Field(0.0544, ge=0.01, le=0.3, description="Optical depth to reionisation")
    a_s: Number = Field(2.1e-9, gt=0, le=1e-8, description="Scalar amplitude at the pivot")
    n_s: Number = Field(0.9649, ge=0.5, le=1.5, description="Scalar spectral index")
    n_t: Number = Field(0.0, ge=-1, le=1, description="Tensor spectral index")
    pivot_per_mpc: Number = Field(0.05, ge=1e-4, le=1, description="Pivot scale of both spectra")
    neutrino_mass_ev: Number = Field(0.06, ge=0, le=2, description="Sum of the neutrino masses")


class FloorsConfig(Section):
    """`make floors`: what each error that the fit does not know leaves, predicted at the base point."""

    enabled: bool = Field(
        False, description="Run the sweeps and add them to the report, as `make floors` does"
    )
    levels: Values[Annotated[Number, Field(gt=0, le=0.1)]] = Field(
        (1e-5, 1e-4, 1e-3, 1e-2),
        min_length=1,
        max_length=10,
        description="Relative errors, and the angle's in rad",
    )
    t_b: Values[Seconds] = Field(
        (1e-4, 1e-2, 1.0, 100.0), min_length=2, max_length=20, description="Times, in s"
    )
    realisations: Whole = Field(
        16, ge=2, le=1000, description="Instruments, over which the predictions are averaged"
    )


class PlanConfig(Section):
    """What `fringecal plan` may choose, and what it costs. The instrument has the counts of `base`."""

    switch_dead_time_s: Number = Field(
        0.5,
        ge=0,
        le=1e4,
        description="Lost in switching, for each reading, or each baseline at each pointing",
    )
    pointing_dead_time_s: Number = Field(30.0, ge=0, le=1e5, description="Lost in moving to each pointing")
    least_t_b_s: Seconds = Field(0.1, description="The shortest reading, or time on a baseline at a pointing")
    most_radius_deg: Number = Field(10.0, ge=1, le=45, description="The widest pointings")
    schemes: Values[Scheme] = Field(
        ("elliptical", "linear", "paper"), min_length=1, description="The sources and harmonics at hand"
    )
    optimise: Annotated[Objective, BeforeValidator(folded)] = Field(
        "all",
        description="The `beam`, `r`, a class of Table 2, `epsilon`, `rho`, or the geometric mean of `all` "
        "classes, ε and ρ",
    )
    most_closed_horns: Whole = Field(2, ge=2, le=2000, description="How many switches may be closed at once")
    most_pointings: Whole = Field(128, ge=12, le=512, description="The most pointings")
    data: Values[Annotated[DataKind, BeforeValidator(folded)]] = Field(
        (),
        description="The kinds of data at hand, among those of `observing.data`. "
        "[`[]` chooses them](plan.md#what-it-chooses) from the other settings",
    )
    source_angles: Values[SourceAngles] = Field(
        (), description="The numbers of source angles at hand. `[]` chooses them likewise"
    )
    solved_detectors: Detectors = Field(
        4,
        description="How many detectors the laboratory's simulated solves have, in `--verify` and `make lab`",
    )


class LabDesign(Section):
    data: Annotated[DataKind, BeforeValidator(folded)]
    source_angles: SourceAngles = 1
    n_p: Annotated[Pointings, Field(le=512)] = 24

    @property
    def name(self) -> str:
        return f"{self.data}-{self.source_angles}-{self.n_p}"


def _each_once(designs: tuple[LabDesign, ...]) -> tuple[LabDesign, ...]:
    return tuple(dict.fromkeys(designs))


class LabConfig(Section):
    """`make lab`: [what calibration time buys](lab-study.md), with the dead times of `plan`."""

    enabled: bool = Field(False, description="Run this study in place of the paper's, as `make lab` does")
    designs: Annotated[tuple[LabDesign, ...], BeforeValidator(listed), AfterValidator(_each_once)] = Field(
        (
            LabDesign(data="pairs", source_angles=3),
            LabDesign(data="fringes"),
            LabDesign(data="cycle"),
            LabDesign(data="halves", source_angles=3),
        ),
        min_length=1,
        max_length=12,
        description="Each has `data`, a number of `source_angles` (1 if not given) and `n_p` (24). The first "
        "also gets the budget of the tolerances and the forecast of the full instrument",
    )
    readings: Whole = Field(2016, ge=100, le=20_000, description="The most readings in a campaign")
    hours: Values[Hours] = Field(
        (0.5, 24.0), min_length=1, max_length=20, description="The campaigns that are simulated"
    )
    longest_hours: Hours = Field(720.0, description="The forecasts go on to a campaign of this length")
    realisations: Realisations = Field(6, description="For each design and length of campaign")
    budget_hours: Hours = Field(24.0, description="The campaign for the budget of the tolerances")
    tolerance_factors: Values[Annotated[Number, Field(ge=0.01, le=10)]] = Field(
        (0.3, 3.0), min_length=1, max_length=10, description="Each tolerance is multiplied by each of these"
    )
    full_instrument: bool = Field(True, description="Forecast QUBIC's 400 horns and 992 detectors too")


class RedundantConfig(Section):
    """The optional study of square radio arrays."""

    sides: Values[Annotated[Whole, Field(ge=2, le=20)]] = Field(
        (2, 3, 4, 5, 6, 8, 10), min_length=1, description="Antennas along the side of each square array"
    )
    realisations: Realisations = Field(40, description="For each array")
    noise: Number = Field(0.01, ge=1e-8, le=1, description="σ of a visibility over the visibilities' rms")
