"""The memory that a plan and its simulated solves take, so that what cannot fit is refused before it starts.

Each term counts the bytes of one kind of array, with its copies at the peak.
"""

import math
from dataclasses import replace

import numpy as np

from fringecal.analysis.beam import ROUGH
from fringecal.analysis.comparison import read_anchors
from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.forecast.measures import detector_count
from fringecal.forecast.sources import uncertain_unknowns
from fringecal.instrument.counts import data_count, direct_size
from fringecal.instrument.smearing import band_samples
from fringecal.machine import memory_at_hand
from fringecal.planning.design import Design
from fringecal.simulation.observing import is_stored
from fringecal.simulation.systematics import configured_modulation, design_setup
from fringecal.solver.linear.choice import EXACT, QUICKLY_EXACT

_PROGRAM = 750_000_000  # with its libraries, and the arrays that are cut into blocks
_EACH_ALPHA = 600  # for each horn and detector
_DENSE_SIDE = 6000  # up to which a fit to readings may form its whole matrix


def check_fits(needed: float, what: str, mend: str) -> None:
    """Raises InputError."""
    if needed > (most := memory_at_hand()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, above the limit of the {most / 1e9:.3g} GB "
            f"at hand; {mend}"
        )


class _Sizes:
    """side: the unknowns but for α, of which `by_horns` belong to no pointing and `by_plate` change W.

    terms: those of all channels. tones: the samples of the band.
    """

    def __init__(self, config: Config, design: Design) -> None:
        angles = design.source_angles_deg or config.observing.source_angles_deg
        observing = config.observing.model_copy(update={"scheme": design.scheme, "source_angles_deg": angles})
        setup, modulation = design_setup(config, config.base), configured_modulation(observing)
        given = replace(
            setup,
            instrument=setup.instrument.of_detectors(np.arange(1)),
            modulation=modulation,
            pointing_direction=np.zeros((design.n_p, 2)),
        )
        unknowns = uncertain_unknowns(config, given, bool(design.readings))
        self.side = int(np.sum((unknowns.widths > 0) & unknowns.anchored(read_anchors(config, unknowns))))
        self.by_horns, self.by_plate = (
            self.side - unknowns.indices.pointing.size,
            unknowns.indices.coherence.size,
        )
        self.planes, self.channels = len(range(2)[config.instrument.read_planes]), len(modulation.weight)
        self.terms = self.channels * (1 if observing.source_elevation_deg is None else 3)
        edge = np.full((1, 2), math.radians(config.instrument.primary_fwhm_deg))
        self.tones = len(band_samples(setup.instrument, edge, ROUGH).weights)

        n_h, is_smeared = config.base.n_h, setup.instrument.is_smeared
        if design.readings:  # the slopes of W at each pointing
            self.of_data = 64 * (self.by_plate + 20) * design.n_p * self.channels
        else:  # the schedule, m, and its slopes for a block of pairs
            self.of_data = n_h**2 * (design.n_p * (12 if is_smeared else 3) + 64 * self.terms)
            self.of_data += 100 * min(n_h**2, 13_000) * (self.by_plate + 2) * self.channels


def forecast_bytes(config: Config, design: Design) -> float:
    """The measures' rows stay. Beside them comes the largest of the sky, the beam and the Fisher matrix."""
    size, n_h, steps = _Sizes(config, design), config.base.n_h, len(config.observing.plate_steps_deg)
    local = 2 * n_h * size.planes * detector_count(config, bool(design.readings), n_h)
    rows = 30_000 * local + 650_000 * n_h
    beam = (20_000 + 500 * steps) * local + n_h * (800_000 + 700 * size.by_horns + 256 * size.tones * n_h)
    if design.readings:
        side = size.side + local
        fisher = side * (40 * side + 24 * design.readings + 40_000)
    else:
        fisher = 35 * local * (size.side + 2 * n_h) + size.side * (48 * size.side + 40_000)
    return _PROGRAM + rows + max(_EACH_ALPHA * n_h * config.base.n_q, beam, fisher + size.of_data)


def solve_bytes(config: Config, design: Design, t_b: float) -> float:
    """Of one simulated solve, with all of the config's detectors."""
    size, n_h, n_q, method = _Sizes(config, design), config.base.n_h, config.base.n_q, config.solver.method
    local = 2 * n_h * n_q * size.planes
    if design.readings:
        data, side = 250 * design.readings * n_q * size.planes, size.side + local
        is_dense = method == "direct" or (method == "auto" and side <= _DENSE_SIDE)
        fisher = 48 * side**2 if is_dense else 64 * size.side**2 + 8 * n_h * local
    else:
        point = config.base.model_copy(update={"n_p": design.n_p, "t_b": t_b})
        data = 24 * data_count(n_h, n_q, design.n_p, size.channels) * is_stored(config, point)
        exact_up_to = QUICKLY_EXACT if config.is_papers else EXACT
        is_direct = method == "direct" or direct_size(n_h, n_q, design.n_p) <= exact_up_to
        fisher = 64 * size.side**2 + (170 * n_h * n_q * (size.side + 2 * n_h)) * is_direct
    return _PROGRAM + _EACH_ALPHA * n_h * n_q + data + fisher + size.of_data
