"""A solution's leakage as a labelled dataset. See docs/leakage.md."""

import json
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from fringecal.analysis.beam import STOKES, Calibration
from fringecal.analysis.calibrated_leakage import Leakage, expected_leakage, leakage_between
from fringecal.analysis.demodulation import WAYS, Demodulation, demodulations
from fringecal.analysis.multipoles import Multipoles
from fringecal.analysis.spectra import PIVOT, SOURCES, cmb_spectra, r_by_source
from fringecal.arrays import Mask
from fringecal.config import Config, SolverConfig
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.campaign.observations import open_observation
from fringecal.files.provenance import commit, versions
from fringecal.files.results.solutions import open_calibration, open_solution
from fringecal.progress import Progress
from fringecal.solver.solution import Solution
from fringecal.solver.solve import solve

FORMAT_VERSION = 1
ENDINGS = {
    "uncalibrated": "of the fitted instrument, mapped with the nominal one",
    "expected": "expected from the solution's uncertainty",
}


def leakage(
    solution: Solution | FilePath, config: Config | None = None, observation: FilePath | None = None
) -> xr.Dataset:
    """Δ, ΔC_l and the r that they mimic, without the calibration and as expected with it.

    config: its `cosmology` and `leakage.l_max` are used. observation: the file that a solution file of
    version 1 was made from. Raises InputError.
    """
    return leakage_dataset(_calibration(solution, observation), config or Config())


def _calibration(solution: Solution | FilePath, observation: FilePath | None) -> Calibration:
    if isinstance(solution, str | PathLike):
        with open_solution(solution) as file:
            if "alpha_measured" not in file:
                return Calibration.of(_solved_again(solution, file, observation))
    if observation is not None:
        raise InputError("only a solution file of version 1 needs its observation; leave that out")
    return open_calibration(solution) if isinstance(solution, str | PathLike) else Calibration.of(solution)


def _solved_again(path: FilePath, file: xr.Dataset, observation: FilePath | None) -> Solution:
    """A file of version 1 lacks the nominal instrument, the plate's steps and how its errors correlate."""
    if observation is None:
        raise InputError(
            f"{path}: a solution of version 1 does not describe its instrument or its plate; "
            "give the observation that it was made from too, with --observation"
        )
    try:
        options = SolverConfig.model_validate(json.loads(file.attrs["config"])["solver"])
        stored, sigma = (
            file[f"horn_position{end}"].transpose("horn", "axis").values for end in ("", "_sigma")
        )
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path}: has been changed since it was written; solve again") from None
    data = open_observation(observation)
    if data.setup.instrument.horn_position.shape == stored.shape:
        solution = solve(data, options, "paper")
        if (abs(solution.parameters.horn_position - stored) <= sigma).all():
            return solution
    raise InputError(
        f"{observation} does not give the solution in {path}; if it is the right one, solve it again"
    )


def leakage_dataset(calibration: Calibration, config: Config) -> xr.Dataset:
    """Raises InputError."""
    if calibration.model.unknowns.is_tied:
        raise InputError(
            "a fit of the optics takes every horn's field as ideal, and so cannot tell the leakage; that "
            "needs a solution with a free alpha"
        )
    given = calibration.model.unknowns.given
    sky = Multipoles(given.instrument, calibration.seen, config.leakage.l_max)
    ways = demodulations(given.modulation)
    result = cmb_spectra(config.cosmology, config.leakage.l_max).sel(l=sky.l)
    result = result.assign_coords(
        demodulation=list(ways), stokes=list(STOKES), sky_stokes=list(STOKES), source=list(SOURCES)
    )
    about = {"long_name": "noise of the maps over that with a spinning plate", "units": "1"}
    result["noise_factor"] = ("demodulation", "stokes"), [way.noise for way in ways.values()], about
    cl, pivot = np.array([result[name] for name in SOURCES.values()]), sky.l[abs(sky.l - PIVOT).argmin()]
    found = (
        leakage_between(calibration, calibration.model, calibration.nominal(), sky, ways, cl),
        expected_leakage(calibration, sky, ways, cl, Progress()),
    )
    for ending, one in zip(ENDINGS, found, strict=True):
        for name, values in _variables(one, result, pivot).items():
            values.attrs["long_name"] += f", {ENDINGS[ending]}"
            result[f"{name}_{ending}"] = values
    return result.reindex(demodulation=list(WAYS)).assign_attrs(
        format_version=FORMAT_VERSION,
        commit=commit(),
        versions=versions(),
        config=config.model_dump_json(include={"cosmology": True, "leakage": {"l_max"}}),
        pivot_l=int(pivot),
        aliased=int(ways["eq35"].is_aliased),
        converged=int(calibration.converged),
        assumptions=calibration.assumptions,
        notes="\n".join(_notes(result, ways, pivot, calibration.seen)),
    )


def _variables(found: Leakage, labels: xr.Dataset, pivot: int) -> dict[str, xr.DataArray]:
    def labelled(values: Any, dims: tuple[str, ...], about: str, units: str = "1") -> xr.DataArray:
        coords = {dim: labels[dim].values for dim in ("demodulation", *dims)}
        return xr.DataArray(
            np.asarray(values), coords, list(coords), attrs={"long_name": about, "units": units}
        )

    ee, bb = (
        labelled(found.spectra[:, k], ("source", "l"), f"error on C_l^{name} from each source", "uK2")
        for k, name in enumerate(("EE", "BB"))
    )
    r = r_by_source(bb, labels.cl_bb_tensor).sum("source", skipna=False)
    return {
        "delta": labelled(found.delta, ("stokes", "sky_stokes"), "Delta of Eq. 44"),
        "epsilon": labelled(found.terms[:, 0], (), "epsilon of Eq. 46"),
        "rho": labelled(found.terms[:, 1], (), "rho of Eq. 46"),
        "delta_cl_ee": ee,
        "delta_cl_bb": bb,
        "r_by_l": labelled(r, ("l",), "r mimicked at each l"),
        "r": labelled(r.sel(l=pivot), (), "r mimicked at pivot_l"),
    }


def _notes(result: xr.Dataset, ways: Mapping[str, Demodulation], pivot: int, seen: Mask) -> Iterator[str]:
    if unseen := np.count_nonzero(~seen.any(axis=(0, 2))):
        yield f"Horns without data count as closed, so these figures are for an array that lacks {unseen}."
    if not ways["eq35"].is_own:
        yield (
            "The observation's plate steps cannot tell I, Q and U apart, so these figures are for a spinning "
            "plate. Other steps may leak far more."
        )
    if "with_2theta" not in ways:
        yield "The plate's steps are too few or too close together to fit the 2θ terms."
    if pivot != PIVOT:
        yield f"No baseline sees l = {PIVOT}, so r is given at l = {pivot}."
    if np.isinf(result.r_expected).any():
        yield (
            "The data leave part of the instrument free, so nothing limits the leakage that remains, and "
            "that without calibration is not measured either."
        )
    elif (result.r_expected > result.r_uncalibrated / 10).any():
        yield (
            "Where the r that is expected to remain is over a tenth of that without calibration, the data "
            "measure the latter only roughly."
        )
