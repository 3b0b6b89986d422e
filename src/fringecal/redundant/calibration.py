"""Calibrating a radio observation, polarisation by polarisation."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from fringecal.arrays import Complex, Real
from fringecal.errors import InputError
from fringecal.redundant.baselines.groups import Groups, check_places, group_baselines
from fringecal.redundant.noise import with_noise
from fringecal.redundant.observation import JONES, RadioCalibration, RadioObservation
from fringecal.redundant.solve import solve_gains, solve_jones


def _groups(observation: RadioObservation, tolerance: float | None) -> Groups:
    highest = observation.frequencies.max()
    wavelength = speed_of_light / highest if highest > 0 else None
    try:
        check_places(observation.positions, observation.antenna_numbers)
        groups = group_baselines(observation.positions, observation.pairs, tolerance, wavelength=wavelength)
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
    if tolerance is None:
        note = (
            f"the tolerance of {groups.tolerance:g} m was chosen from the array's regularity and the "
            "wavelength; --tolerance sets another"
        )
        observation = replace(observation, notes=(*observation.notes, note))
    observation = with_noise(observation, groups)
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
