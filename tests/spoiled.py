"""Good data, spoiled in the ways that a laboratory spoils them, and what any fit of them must satisfy."""

from dataclasses import dataclass, replace
from functools import cache
from unittest import mock

import first_principles
import laboratory
import numpy as np
from cases import case

import fringecal
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import ReadingData
from fringecal.data.stored import StoredData
from fringecal.instrument.detection import fringes
from fringecal.instrument.readings import Readings

KINDS = ("paper", "lab", "halves", "cycle")  # two of fringes, and two of readings
MOST_PASSES = 1000  # over the data or a part of them; a few descents may each use all of their steps


@cache
def good(kind):
    size = {"n_h": 6, "n_q": 4, "n_p": 8}
    if kind == "paper":
        return case(**size)[0]
    if kind == "lab":
        return laboratory.observed(laboratory.config_of(base=size | {"t_b": 1}), 0)[0]
    config = laboratory.config_of(base=size | {"t_b": 1}, observing={"data": kind, "readings": 672})
    return laboratory.read(config, 0)[0]


def values_of(data):
    return data.power if isinstance(data, Readings) else data.fringe


def sigma_of(data):
    """In the shape of the data."""
    sigma = data.sigma[:, None] if data.sigma.ndim == 1 else data.sigma
    return np.broadcast_to(sigma, values_of(data).shape)


def with_values(data, values):
    return replace(data, **{"power" if isinstance(data, Readings) else "fringe": values})


def with_setup(data, **changes):
    return replace(data, setup=replace(data.setup, **changes))


def with_instrument(data, **changes):
    return with_setup(data, instrument=replace(data.setup.instrument, **changes))


def two_swapped(values, rng):
    order = np.arange(len(values))
    pair = rng.choice(order, 2, replace=False)
    order[pair] = pair[::-1]
    return values[order]


def two_horns_swapped(data, rng):
    return with_instrument(data, horn_position=two_swapped(data.setup.instrument.horn_position, rng))


def two_pointings_swapped(data, rng):
    return with_setup(data, pointing_direction=two_swapped(data.setup.pointing_direction, rng))


def axes_swapped(data, rng):
    return with_setup(data, pointing_direction=data.setup.pointing_direction[:, ::-1].copy())


def planes_swapped(data, rng):
    return with_values(data, values_of(data)[:, ::-1])


def detectors_shuffled(data, rng):
    return with_values(data, np.roll(values_of(data), rng.integers(1, 4), axis=-1))


def rows_late(data, rng):
    return with_values(data, np.roll(values_of(data), 1, axis=0))


def rows_shuffled(data, rng):
    return with_values(data, rng.permutation(values_of(data)))


def sign_reversed(data, rng):
    return with_values(data, -values_of(data))


def sigma_in_another_unit(data, rng):
    return replace(data, sigma=data.sigma * 10.0 ** rng.choice([-6, -3, -1]))


def half_in_another_unit(data, rng):
    values = values_of(data).copy()
    values[len(values) // 2 :] *= 10.0 ** rng.choice([-3, 3])
    return with_values(data, values)


def decibels(data, rng):
    return with_values(data, 10 * np.log10(abs(values_of(data))))


def another_frequency(data, rng):
    return with_instrument(data, frequency=data.setup.instrument.frequency * rng.choice([0.6, 1.47]))


def pointings_too_small(data, rng):
    return with_setup(data, pointing_direction=np.radians(data.setup.pointing_direction))


def wild_values(data, rng):
    values = values_of(data).copy()
    places = rng.choice(np.flatnonzero(np.isfinite(values)), rng.choice([1, 3, 30]))
    values.flat[places] = rng.choice([-1, 1]) * 10.0 ** rng.choice([3, 6, 12, 19])
    return with_values(data, values)


def wild_row(data, rng):
    values = values_of(data).copy()
    values[rng.integers(len(values))] += rng.choice([9999, -32768, 1e15, 9.9e37])
    return with_values(data, values)


def saturated(data, rng):
    values = values_of(data)
    return with_values(data, np.minimum(values, np.nanquantile(values, rng.choice([0.3, 0.9]))))


def flux_jump(data, rng):
    values = values_of(data).copy()
    values[len(values) // 2 :, ..., 1] += 10.0 ** rng.integers(1, 5) * sigma_of(data).mean()
    return with_values(data, values)


def only_noise(data, rng):
    return with_values(data, rng.normal(0 * values_of(data), sigma_of(data)))


def few_values(data, rng):
    values = values_of(data)
    is_kept = rng.random(values.shape) < rng.choice([0.002, 0.02, 0.1])
    return with_values(data, np.where(is_kept, values, np.nan))


def few_rows(data, rng):
    values = values_of(data).copy()
    values[rng.choice([1, 2, len(values) // 8]) :] = np.nan
    return with_values(data, values)


SPOILERS = {
    "labels": (two_horns_swapped, two_pointings_swapped, axes_swapped, planes_swapped),
    "order": (detectors_shuffled, rows_late, rows_shuffled, sign_reversed),
    "units": (sigma_in_another_unit, half_in_another_unit, decibels, another_frequency, pointings_too_small),
    "wild values": (wild_values, wild_row, saturated, flux_jump),
    "too few data": (only_noise, few_values, few_rows),
}
EVERY_SPOILER = [spoiler for family in SPOILERS.values() for spoiler in family]


@dataclass(frozen=True)
class Outcome:
    """status: `refused` for an InputError. faults: the properties that the fit breaks."""

    case: str
    status: str
    passes: int
    faults: list[str]


def trial(seed):
    """Seeds take the spoilers in turn, and each then the kinds of data. All else is drawn."""
    rng = np.random.default_rng(seed)
    turn, number = divmod(seed, len(EVERY_SPOILER))
    spoiler, kind = EVERY_SPOILER[number], KINDS[(number + turn) % len(KINDS)]
    data = spoiler(good(kind), rng)
    has_sigma = spoiler is sigma_in_another_unit or rng.random() < 0.7
    options = {"loss": "robust"} if rng.random() < 0.25 else {}
    options |= [{}, {"method": "iterative"}, {"fit_optics": True}][rng.choice(3, p=[0.6, 0.2, 0.2])]
    name = f"{seed}: {kind}, {spoiler.__name__}, {'sigma' if has_sigma else 'no sigma'}, {options}"

    solution, passes = counted_solve(
        data if has_sigma else replace(data, sigma=None), SolverConfig(**options)
    )
    faults = ["too many passes"] if passes > MOST_PASSES else []
    if solution is None:
        return Outcome(name, "refused", passes, faults)
    if solution.converged and not solution.chi2 < 1.1 * (solution.dof + 10 * solution.dof**0.5 + 42):
        faults.append(f"converged at a chi2 of {solution.chi2:.4g} for {solution.dof} dof")
    if solution.converged:
        # Without sigma, no fit can tell a misfit that is small against the data from noise.
        allowed = 2 if has_sigma else max(2, 0.1 * np.nanmedian(abs(values_of(data)) / sigma_of(data)))
        if not (typical := median_residual(data, solution)) < allowed:
            faults.append(f"converged with a median residual of {typical:.3g} sigma")
    return Outcome(name, solution.status.value, passes, faults)


def counted_solve(data, options=None):
    """The solution, or None if the data are refused, and how many passes gave a χ² and its gradient."""
    kind = ReadingData if isinstance(data, Readings) else StoredData
    passes, compare = 0, kind.compare

    def counted(*arguments):
        nonlocal passes
        passes += 1
        return compare(*arguments)

    with mock.patch.object(kind, "compare", counted):
        try:
            return fringecal.solve(data, options), passes
        except fringecal.InputError:
            return None, passes


def median_residual(data, solution):
    """Of all the data, over their true σ, whatever the fit has made of their weights."""
    if isinstance(data, Readings):
        values = solution.model.all_values
        power = first_principles.readings_of(data.setup, values, data.patterns)
        fitted = power - values["compression"] * power**2 / solution.brightest
    else:
        fitted = fringes(solution.setup, solution.parameters, data.horn_i, data.horn_j)
    return np.nanmedian(abs(values_of(data) - fitted) / sigma_of(data))
