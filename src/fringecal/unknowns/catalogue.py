"""Every kind of unknown, and which of them a config frees."""

import math

from fringecal.config import SolverConfig
from fringecal.instrument.measurement import Setup
from fringecal.unknowns.kind import Kind, Parameter
from fringecal.unknowns.kinds.alpha import Alpha
from fringecal.unknowns.kinds.beam_width import BeamWidth
from fringecal.unknowns.kinds.horn_jones import HornJones
from fringecal.unknowns.kinds.horn_position import HornPosition
from fringecal.unknowns.kinds.plate import Plate
from fringecal.unknowns.kinds.pointing import Pointing
from fringecal.unknowns.kinds.source_angle import SourceAngle
from fringecal.unknowns.kinds.source_degree import SourceDegree
from fringecal.unknowns.kinds.source_power import SourcePower
from fringecal.unknowns.layout import Unknowns

# They are applied, and their conventions fixed, in this order.
KINDS: tuple[Kind, ...] = (
    Alpha(),
    HornPosition(),
    SourceAngle(),
    SourceDegree(),
    Plate(),
    HornJones(),
    Pointing(),
    BeamWidth(),
    SourcePower(),
)
PAPER = {kind.name: math.inf for kind in KINDS if isinstance(kind, Parameter)}
_FREED_BY = {"fit_beam_widths": "primary_fwhm", "fit_source_power": "source_power"}


def configured_unknowns(given: Setup, options: SolverConfig | None = None) -> Unknowns:
    """The unknowns of Eq. 36 are free, and so is what the options ask for. All else is held."""
    freed = {name: math.inf for key, name in _FREED_BY.items() if options and getattr(options, key)}
    return Unknowns(given, KINDS, PAPER | freed)
