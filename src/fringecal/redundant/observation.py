"""A radio observation as a file holds it, and its calibration, polarisation by polarisation."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fringecal.arrays import Complex, Index, Real
from fringecal.errors import InputError
from fringecal.redundant.baselines.groups import Groups, check_places, group_baselines
from fringecal.redundant.solve import Calibration, solve_gains, solve_jones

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
    )


def _groups(observation: RadioObservation, tolerance: float | None) -> Groups:
    try:
        check_places(observation.positions, observation.antenna_numbers)
        groups = group_baselines(observation.positions, observation.pairs, tolerance)
    except InputError as error:
        raise InputError(f"{observation.name}: {error}") from None
    if len(groups.vectors) == len(groups.group):
        raise InputError(
            f"{observation.name}: no two baselines agree to within {groups.tolerance:g} m, so none is "
            "redundant; check the antennas' positions, or raise the tolerance"
        )
    return groups


def _four_correlations(observation: RadioObservation, stokes: int) -> tuple[Complex, Real]:
    """Visibilities and variances (time, channel, baseline, 2, 2)."""
    feeds, cross = observation.feeds, observation.cross
    if len(cross) < 4:
        raise InputError(
            f"{observation.name} lacks some of the Jones fit's four polarisations; fit scalar gains"
        )
    if feeds == "rl" and stokes < 4:
        raise InputError(f"{observation.name} has circular feeds; fit all 4 Stokes visibilities")
    pols = [first + second for first in feeds for second in feeds]
    shape = (*cross[pols[0]].shape, 2, 2)
    data = np.stack([cross[pol] for pol in pols], axis=-1)
    return data.reshape(shape), np.stack([observation.variance(pol) for pol in pols], axis=-1).reshape(shape)


def _why_nothing_fits(observation: RadioObservation, pols: Collection[str]) -> str:
    for pol in pols:
        present = abs(observation.cross[pol]) > 0
        if not present.any():
            return f"every {pol} cross-correlation is flagged, zero or NaN; use a file that has some"
        present &= observation.independent_samples[pol] > 0
        if not present.any():
            return f"nsample is zero for all {pol} data, which marks them as missing; set it with pyuvdata"
        if not (observation.variance(pol)[present] > 0).any():
            return (
                f"the autocorrelations, which give the noise of {pol}, are flagged, zero or missing wherever "
                "it has data; use a file that keeps them"
            )
    return "no time and channel has enough redundant baselines to fit; check the flags and the tolerance"


def calibrate(
    observation: RadioObservation,
    tolerance: float | None = None,
    stokes: int | None = None,
    drop_outliers: bool = True,
) -> RadioCalibration:
    """Scalar gains for each feed, or with `stokes` a Jones matrix for each antenna."""
    groups = _groups(observation, tolerance)
    options: dict[str, Any] = {"frequencies": observation.frequencies, "drop_outliers": drop_outliers}
    if stokes is None:
        solutions = {
            pol: solve_gains(groups, observation.cross[pol], observation.variance(pol), **options)
            for pol in (2 * feed for feed in observation.feeds)
        }
    else:
        solutions = {
            JONES: solve_jones(groups, *_four_correlations(observation, stokes), stokes=stokes, **options)
        }
    if not any((solution.dof > 0).any() for solution in solutions.values()):
        pols = solutions if stokes is None else observation.cross
        raise InputError(f"{observation.name}: {_why_nothing_fits(observation, pols)}")
    return RadioCalibration(observation, groups, solutions)


def flag_poor_fits(result: RadioCalibration, limit: float) -> RadioCalibration:
    """Flag the gains of samples whose χ²/dof is above `limit`. Their values and their χ² stay."""
    solutions = {
        name: replace(solution, flags=solution.flags | (solution.chi2_per_dof > limit)[..., None])
        for name, solution in result.solutions.items()
    }
    return replace(result, solutions=solutions)
