"""What judging a fit can find. `wording` puts it into words."""

from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from fringecal.arrays import Mask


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
    BEAM_WIDTHS = auto()
    LOCAL = auto()  # most of the excess comes from the suspects
    MODEL = auto()
    SIGMA = auto()
    EQUAL_BEAMS = auto()  # which leave a fitted power and the pointings free together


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
    """

    status: Status
    cause: Cause | None = None
    far: dict[str, Mask] = field(default_factory=dict)
    free: dict[str, tuple[int, int]] = field(default_factory=dict)
    scatter: float | None = None

    @property
    def is_noise(self) -> bool:
        """Whether the fit is one to noise, of which nothing is to be kept."""
        return self.cause is not None and self.cause.fault is Fault.NO_FRINGE
