"""Every kind of unknown, and the prior that a config gives each."""

import math

from fringecal.config import SolverConfig
from fringecal.config.tolerances import LAB, TolerancesConfig
from fringecal.errors import InputError
from fringecal.instrument.measurement import Setup
from fringecal.instrument.observation import Observation
from fringecal.instrument.readings import Readings
from fringecal.unknowns.kind import Kind, Parameter
from fringecal.unknowns.kinds.alpha import Alpha
from fringecal.unknowns.kinds.baseline_power import BaselinePower
from fringecal.unknowns.kinds.beam_ellipticity import BeamEllipticity, CommonBeamEllipticity
from fringecal.unknowns.kinds.beam_skirt import BeamSkirt
from fringecal.unknowns.kinds.beam_tilt import BeamTilt, CommonBeamTilt
from fringecal.unknowns.kinds.beam_width import BeamWidth, CommonBeamWidth
from fringecal.unknowns.kinds.detector import Compression, Offset
from fringecal.unknowns.kinds.focal_length import FocalLength
from fringecal.unknowns.kinds.horn_jones import HornJones
from fringecal.unknowns.kinds.horn_position import HornPosition
from fringecal.unknowns.kinds.mount import PointingScale, PointingZero
from fringecal.unknowns.kinds.plate import Plate
from fringecal.unknowns.kinds.plate_steps import PlateSteps
from fringecal.unknowns.kinds.pointing import Pointing
from fringecal.unknowns.kinds.source_angle import SourceAngle
from fringecal.unknowns.kinds.source_degree import SourceDegree
from fringecal.unknowns.kinds.source_distance import SourceDistance
from fringecal.unknowns.kinds.source_power import SourcePower, Taper
from fringecal.unknowns.kinds.switch_leak import SwitchLeak
from fringecal.unknowns.layout import Unknowns

# They are applied, and their conventions fixed, in this order.
KINDS: tuple[Kind, ...] = (
    Alpha(),
    HornPosition(),
    SourceAngle(),
    SourceDegree(),
    Plate(),
    PlateSteps(),
    HornJones(),
    Pointing(),
    PointingZero(),
    PointingScale(),
    BeamWidth(),
    CommonBeamWidth(),
    BeamEllipticity(),
    CommonBeamEllipticity(),
    BeamTilt(),
    CommonBeamTilt(),
    BeamSkirt(),
    SourceDistance(),
    SourcePower(),
)
READING_KINDS: tuple[Kind, ...] = (SwitchLeak(), Compression(), Offset())
PAPER = {kind.name: math.inf for kind in KINDS if isinstance(kind, Parameter)}

_KIND_OF = {
    "horn_position_m": "horn_position",
    "pointing_deg": "pointing_direction",
    "pointing_zero_deg": "pointing_zero",
    "pointing_scale": "pointing_scale",
    "beam_width": "primary_fwhm",
    "common_beam_width": "common_beam_width",
    "beam_ellipticity": "beam_ellipticity",
    "common_beam_ellipticity": "common_beam_ellipticity",
    "beam_tilt_deg": "beam_tilt",
    "common_beam_tilt_deg": "common_beam_tilt",
    "beam_skirt": "beam_skirt",
    "source_distance": "source_distance_ratio",
    "source_power": "source_power",
    "source_angle_deg": "source_angle_error",
    "source_degree": "source_degree",
    "plate": "hwp_jones",
    "plate_step_deg": "hwp_angle",
    "horn_e": "horn_jones",
    "switch_leak": "switch_leak",
    "compression": "compression",
}
# For each key of the config's `tolerances`: its kind, and its value in the preset `lab`.
TOLERANCES = {key: (name, LAB[key]) for key, name in _KIND_OF.items()}
KEYS = {name: key for key, (name, _) in TOLERANCES.items()}
MOST_STEPS = 64  # more are the samples of a spinning plate, whose angles are held
_FREED_BY = {
    "fit_beam_widths": "primary_fwhm",
    "fit_source_power": "source_power",
    "fit_offsets": "detector_offset",
}


def in_si(key: str) -> float:
    """The factor from a tolerance's own unit."""
    return math.pi / 180 if key.endswith("_deg") else 1.0


def source_jitter(tolerances: TolerancesConfig) -> float:
    """The prior of the source's relative power in one reading, which is eliminated and so is no kind."""
    return tolerances.width("source_jitter")


def configured_unknowns(
    given: Setup,
    options: SolverConfig | None = None,
    tolerances: TolerancesConfig | None = None,
    of_readings: bool = False,
) -> Unknowns:
    """With the preset `paper` or `auto`, those of Eq. 36 are free and all else is held.

    Raises InputError.
    """
    priors = dict(PAPER)
    if tolerances:
        priors |= {name: tolerances.width(key) * in_si(key) for key, name in _KIND_OF.items()}
    if math.isinf(given.source_distance):
        priors.pop("source_distance_ratio", None)
    if len(given.modulation.angle) > MOST_STEPS:
        priors.pop("hwp_angle", None)
    priors |= {name: math.inf for key, name in _FREED_BY.items() if options and getattr(options, key)}
    if math.isinf(priors["pointing_direction"]):  # which then take up the mount's errors
        priors |= {"pointing_zero": 0.0, "pointing_scale": 0.0}
    kinds = KINDS + READING_KINDS * of_readings
    unknowns = Unknowns(given, kinds, {kind.name: priors[kind.name] for kind in kinds if kind.name in priors})
    if all(map(unknowns.is_free, Taper.moves)) and not any(
        isinstance(one, Taper) for one in unknowns.symmetries
    ):
        raise InputError(
            "with these optics and tolerances, beam widths and source power cannot both be free: wider beams "
            "look like a source that is dimmer off the axis. Give tolerances.beam_width or "
            "tolerances.source_power a finite value in place of one of them"
        )
    return unknowns


def optics_tolerances(tolerances: TolerancesConfig) -> TolerancesConfig:
    """For a fit of the optics: unless a key is set, the pointings are free, and `paper` holds all else."""
    defaults = {"pointing_deg": math.inf}
    if tolerances.preset == "paper":
        defaults |= dict.fromkeys(("horn_position_m", "plate", "horn_e"), 0.0)
    return tolerances.model_copy(
        update={key: x for key, x in defaults.items() if getattr(tolerances, key) is None}
    )


def tied_to_optics(
    unknowns: Unknowns, observation: Observation | Readings, options: SolverConfig
) -> Unknowns:
    """With the focal length in place of α's phases. Raises InputError."""
    unknowns = unknowns.adding(FocalLength())
    if not options.fit_baseline_power:
        return unknowns
    if isinstance(observation, Readings):
        raise InputError("fit_baseline_power is for fringes; for readings, set tolerances.source_jitter")
    return unknowns.adding(BaselinePower(observation))
