"""What judging a fit can find. `wording` puts it into words."""

from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from fringecal.arrays import Mask, Real


class Status(StrEnum):
    CONVERGED = "converged"
    POOR_FIT = "poor_fit"
    UNFINISHED = "unfinished"
    UNDERDETERMINED = "underdetermined"


class Fault(Enum):
    NO_FRINGE = auto()
    LOST_TO_GLITCHES = auto()  # much of the suspects' data
    GLITCHES = auto()
    DRIFT = auto()
    BEAM_FORM = auto()  # a factor for each pointing that is smooth over the sky
    BEAM_WIDTHS = auto()
    CHANNELS = auto()  # the misfit is the same for all baselines and pointings
    POLARISATION = auto()  # it goes with the channel and the pointing
    FACE = auto()  # it is a factor that goes with the baseline's length
    OFFSET = auto()  # it is a constant for each detector
    COMPRESSION = auto()
    LEAK = auto()
    JITTER = auto()  # it is a factor for each reading
    DETECTORS_REVERSED = auto()
    DETECTORS_MISPLACED = auto()
    CONTRADICTIONS = auto()  # of several priors, and by far
    MOUNT = auto()  # all pointings are off against all horns or beams
    LOCAL = auto()  # most of the excess comes from the suspects
    UNKNOWN = auto()  # the residuals follow the fringes
    SIGMA = auto()
    TOTAL_CHI2 = auto()  # is too high with the priors, although the residuals show no fault
    MOSTLY_UNUSED = auto()  # half or more of the data were left out
    UNTESTED = (
        auto()
    )  # a loose fit of an unlikely instrument, whose misfit could pass for the estimated noise
    EQUAL_BEAMS = auto()  # which leave a fitted power and the pointings free together
    OPTICS = auto()  # ideal ones do not give the data
    FEW_DETECTORS = auto()  # follow them
    FOCAL_LENGTH = auto()  # it lies beyond the scan
    FEW_BASELINES = auto()  # for the focal length and the source's direction


class Suspects(NamedTuple):
    """group: a key of `Tally.groups`. members: true for each that stands out."""

    group: str
    members: Mask


class Cause(NamedTuple):
    """level: χ²/dof, where that is what gave the fault away; NaN if the noise had to be estimated."""

    fault: Fault
    suspects: tuple[Suspects, ...] = ()
    level: float | None = None


@dataclass(frozen=True)
class Verdict:
    """far: by what they are, the pointings, horns and plate that no instrument is likely to have.

    free: by name, how many numbers have data and an infinite σ nevertheless, and how many have data.
    scatter: the residuals over σ, if that is tolerated but beyond chance.
    contradicted: by name, the factor by which the prior of each entry had to be widened.
    is_aberrated: whether α's phases are far from the design's.
    """

    status: Status
    cause: Cause | None = None
    far: dict[str, Mask] = field(default_factory=dict)
    free: dict[str, tuple[int, int]] = field(default_factory=dict)
    scatter: float | None = None
    contradicted: dict[str, Real] = field(default_factory=dict)
    is_aberrated: bool = False

    @property
    def is_noise(self) -> bool:
        """Whether the fit is one to noise, of which nothing is to be kept."""
        return self.cause is not None and self.cause.fault is Fault.NO_FRINGE
