"""A radio observation as a file holds it, and what its calibration holds."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from fringecal.arrays import Complex, Index, Real
from fringecal.errors import InputError
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.solve import Calibration

JONES = "jones"


@dataclass(frozen=True)
class RadioObservation:
    """Visibilities by name of polarisation, such as `en`. NaN marks what is flagged or missing."""

    name: str
    antenna_numbers: Index
    positions: Real  # (antenna, 3) east, north and up in m
    pairs: Index  # (baseline, 2) rows of `positions`
    frequencies: Real  # Hz
    feeds: str  # one letter each: x before y, or r before l
    cross: dict[str, Complex]  # (time, channel, baseline)
    power: dict[str, Real]  # by feed: (time, channel, antenna), the autocorrelation
    independent_samples: dict[str, Real]  # like `cross`: integration time × channel width × nsample
    uvw_lengths: Real  # (baseline,) in m, by the file's uvw and not its positions; NaN where it has none
    noise_from_fit: bool = False  # `power` is scaled to the scatter that a fit leaves
    notes: tuple[str, ...] = ()  # what was assumed or changed on the way

    def variance(self, pol: str) -> Real:
        """σ² = |V_ii V_jj| / (integration time × channel width × nsample), by the radiometer equation."""
        first, second = (self.power[feed][..., end] for feed, end in zip(pol, self.pairs.T, strict=True))
        with np.errstate(all="ignore"):
            return first * second / self.independent_samples[pol]


@dataclass(frozen=True)
class RadioCalibration:
    """solutions: by polarisation, or one under the name JONES. Each has samples on (time, channel)."""

    observation: RadioObservation
    groups: Groups
    solutions: dict[str, Calibration]


def leave_out(observation: RadioObservation, numbers: Collection[int]) -> RadioObservation:
    """The observation without some antennas."""
    known = observation.antenna_numbers
    for number in sorted(set(numbers) - set(known.tolist())):
        raise InputError(f"{observation.name} has no data of antenna {number}; leave out only those it has")
    if not numbers:
        return observation
    kept = ~np.isin(known, list(numbers))
    baselines = kept[observation.pairs].all(axis=1)
    if not baselines.any():
        raise InputError(f"{observation.name}: no baseline is left; leave out fewer antennas")
    return replace(
        observation,
        antenna_numbers=known[kept],
        positions=observation.positions[kept],
        pairs=(np.cumsum(kept) - 1)[observation.pairs[baselines]],
        cross={pol: values[..., baselines] for pol, values in observation.cross.items()},
        power={feed: values[..., kept] for feed, values in observation.power.items()},
        independent_samples={pol: n[..., baselines] for pol, n in observation.independent_samples.items()},
        uvw_lengths=observation.uvw_lengths[baselines],
    )
