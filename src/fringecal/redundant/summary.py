"""What a calibration of a radio observation comes to, in tables and in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fringecal.arrays import Mask
from fringecal.redundant.flagging.screening import median
from fringecal.redundant.observation import RadioCalibration
from fringecal.redundant.solve import Calibration

_LISTED_ANTENNAS = 12
_OFTEN = 0.1


def channel_table(result: RadioCalibration) -> pd.DataFrame:
    """One row for each polarisation and channel: medians over the `n_times` times that were solved."""
    frequencies = result.observation.frequencies
    tables = [
        {
            "pol": pol,
            "channel": np.arange(len(frequencies)),
            "freq_hz": frequencies,
            "chi2_per_dof": median(solution.chi2_per_dof, axis=0),
            "n_times": solution.converged.sum(axis=0),
            "dof": median(np.where(solution.converged, solution.dof, np.nan), axis=0),
            "degeneracies": median(np.where(solution.converged, solution.degeneracies, np.nan), axis=0),
        }
        for pol, solution in result.solutions.items()
    ]
    return pd.concat(map(pd.DataFrame, tables), ignore_index=True)


def _in_groups(result: RadioCalibration) -> Mask:
    groups = result.groups
    shared = np.bincount(groups.group)[groups.group] > 1
    return np.isin(np.arange(len(groups.positions)), [groups.antenna_i[shared], groups.antenna_j[shared]])


def _antenna_status(result: RadioCalibration, solution: Calibration) -> np.ndarray:
    unsolved = solution.flags.all(axis=(0, 1))
    causes = [~_in_groups(result), solution.outliers, unsolved & solution.dead.any(axis=(0, 1)), unsolved]
    return np.select(causes, ["in no redundant group", "outlier", "dead", "flagged"], "ok")


def antenna_table(result: RadioCalibration) -> pd.DataFrame:
    """One row for each polarisation and antenna. chi2 is over its expected value, the median over samples."""
    numbers = result.observation.antenna_numbers
    tables = [
        {
            "pol": pol,
            "antenna": numbers,
            "chi2": median(solution.antenna_chi2.reshape(-1, len(numbers)), axis=0),
            "flagged_fraction": solution.flags.mean(axis=(0, 1)),
            "status": _antenna_status(result, solution),
        }
        for pol, solution in result.solutions.items()
    ]
    return pd.concat(map(pd.DataFrame, tables), ignore_index=True)


def as_csv(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, na_rep="nan", lineterminator="\n")


def _describe_samples(pol: str, solution: Calibration) -> Iterator[str]:
    solved, fitted, flagged = solution.converged, solution.dof > 0, solution.flags.all(axis=-1)
    causes = {
        "had too few data": ~fitted,
        "did not converge": fitted & ~solved,
        "were too faint or fitted poorly": solved & flagged,
    }
    losses = "".join(f", {lost.sum()} {cause}" for cause, lost in causes.items() if lost.any())
    yield f"{pol}: {(~flagged).sum()} of {solved.size} samples calibrated{losses}"
    if solved.any():
        chi2, dof, degeneracies = (
            np.median(values[solved])
            for values in (solution.chi2_per_dof, solution.dof, solution.degeneracies)
        )
        yield f"  medians: chi2/dof {chi2:.4g}, dof {dof:g}, degeneracies {degeneracies:g}"


def _describe_antennas(table: pd.DataFrame, solution: Calibration) -> Iterator[str]:
    worst = table.dropna().nlargest(_LISTED_ANTENNAS, "chi2")
    if len(worst):
        listed = ", ".join(f"{row.antenna}: {row.chi2:.3g}" for row in worst.itertuples())
        yield f"  chi2 by antenna, highest first: {listed}"
    partly = solution.dead.mean(axis=(0, 1)) * (table.status == "ok").to_numpy()
    for number, share in zip(table.antenna[partly > _OFTEN], partly[partly > _OFTEN], strict=True):
        yield f"  antenna {number} saw only noise in {share:.0%} of the samples; consider --exclude {number}"
    for status, rows in table[table.status != "ok"].groupby("status"):
        yield f"  no gains ({status}): " + ", ".join(map(str, rows.antenna))


def _describe_baselines(result: RadioCalibration, solution: Calibration) -> Iterator[str]:
    group, dropped = result.groups.group, solution.discordant
    if dropped.any():
        whole = (np.bincount(group, ~dropped) < 2) & (np.bincount(group, dropped) > 0)
        pairs = result.observation.antenna_numbers[result.observation.pairs[dropped]]
        listed = ", ".join(f"{i}-{j}" for i, j in pairs[:_LISTED_ANTENNAS])
        yield (
            f"  left out as not redundant: {len(pairs)} baselines, which ends {whole.sum()} groups "
            f"({listed}{', ...' if len(pairs) > _LISTED_ANTENNAS else ''})"
        )


def describe(result: RadioCalibration) -> Iterator[str]:
    groups, antennas = result.groups, antenna_table(result)
    yield (
        f"{result.observation.name}: {len(groups.positions)} antennas, {len(groups.group)} baselines in "
        f"{len(groups.vectors)} groups (tolerance {groups.tolerance:g} m)"
    )
    if not (redundant := _in_groups(result)).all():
        sizes = np.bincount(groups.group)
        yield (
            f"  the redundant part has {redundant.sum()} antennas, and {sizes[sizes > 1].sum()} baselines in "
            f"{(sizes > 1).sum()} groups"
        )
    for pol, solution in result.solutions.items():
        yield from _describe_samples(pol, solution)
        yield from _describe_baselines(result, solution)
        yield from _describe_antennas(antennas[antennas.pol == pol], solution)
