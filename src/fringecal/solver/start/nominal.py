"""The nominal instrument, brought to the data's gains and pointings."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from fringecal.config import SolverConfig
from fringecal.data.interface import Data, FringeData
from fringecal.data.stored import StoredData
from fringecal.progress import Progress
from fringecal.solver.start.gains import Gains, find_gains
from fringecal.solver.start.plate_minima import off_saddle
from fringecal.solver.start.pointing_scan import scan_pointings
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_GAIN_ERROR = 0.03  # about what the errors of Table 1 do to the nominal model's amplitude


D = TypeVar("D", bound=Data)


@dataclass(frozen=True)
class Start(Generic[D]):
    """data: without what `gains` found to be silent. gains: None for data in units of the source's power."""

    data: D
    model: Model
    gains: Gains | None


def find_start(
    data: FringeData, unknowns: Unknowns, options: SolverConfig, is_raw: bool, progress: Progress
) -> Start[FringeData]:
    model, gains = off_saddle(Model(unknowns, {})), None
    if is_raw:
        assert isinstance(data, StoredData)
        progress("finding the gains and the pointings")
        model, gains = find_gains(data, model, options)
        if gains.left_out.any():
            data = replace(data, left_out=gains.left_out)
    return rescanned(Start(data, model, gains), options)


def rescanned(start: Start[FringeData], options: SolverConfig) -> Start[FringeData]:
    """With each pointing in the right fringe."""
    return replace(start, model=scan_pointings(start.data, start.model, options, _GAIN_ERROR))
