"""How redundant calibration's errors fall with the size of a square array, and where it becomes possible."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from fringecal.analysis.power_law import fit_line
from fringecal.arrays import Index, Real, blocks
from fringecal.config import RedundantConfig
from fringecal.polarimetry.mueller import stokes_vector
from fringecal.redundant.baselines.groups import Groups
from fringecal.redundant.baselines.products import Products
from fringecal.redundant.fit.jones import JonesModel
from fringecal.redundant.fit.samples import Model
from fringecal.redundant.fit.scalar import ScalarModel
from fringecal.redundant.fit.threads import on_threads
from fringecal.redundant.linear.equations import Design
from fringecal.redundant.solve import solve_gains, solve_stokes
from fringecal.study.radio.comparison import errors_and_bounds
from fringecal.study.radio.simulation import (
    complex_noise,
    correlations,
    draw_gains,
    draw_jones,
    draw_sky,
    scalar_visibilities,
    square_array,
)

# Eq. 16 as the paper counts it: each problem measures, and solves for, the first so many of I, Q, U, V.
PROBLEMS = {"scalar": 1, "IQU": 3, "IQUV": 4}
_LEAST_DEGENERACIES = {"scalar": 4, "IQU": 7, "IQUV": 10}
_COUNTED = range(4, 26)
_POLARISED, _LEAKAGE = 0.3, 0.05  # the rms of Q, U and V over that of I; the rms size of e


def _model(groups: Groups, problem: str) -> Model:
    design = Design(groups, np.ones(len(groups.group), bool))
    if problem == "scalar":
        return ScalarModel(design)
    return JonesModel(design, 0, Products(PROBLEMS[problem], correlations=False))


def _counts(antennas: int, problem: str) -> tuple[float, int, bool]:
    """dof, degeneracies, and whether they are the fewest possible with equations to spare."""
    model = _model(square_array(antennas), problem)
    if len(model.design.antennas) < antennas:
        return 0.0, 2 * antennas * (1 if problem == "scalar" else 4), False
    degeneracies = sum(model.nullities)
    return model.dof, degeneracies, model.dof > 0 and degeneracies == _LEAST_DEGENERACIES[problem]


def _realisations(groups: Groups, problem: str, count: int, noise: float, rng: np.random.Generator) -> Real:
    """(realisation, 5): χ²/dof, the gains' and the leakages' mean square errors, and the bounds of those."""
    model, stokes, shape = _model(groups, problem), PROBLEMS[problem], (count, len(groups.positions))
    sky = draw_sky((count, len(groups.vectors), stokes), rng) * np.array([1, *3 * [_POLARISED]])[:stokes]
    if problem == "scalar":
        truth = draw_gains(shape, rng)
        exact = scalar_visibilities(groups, truth, sky[..., 0])[..., None]
    else:
        truth = draw_jones(shape, _LEAKAGE, rng)
        exact = stokes_vector(correlations(groups, truth, sky))[..., :stokes]
    data = exact + noise * complex_noise(exact.shape, rng)
    solve, data = (solve_gains, data[..., 0]) if problem == "scalar" else (solve_stokes, data)
    solution = solve(groups, data, noise**2, drop_outliers=False)
    rows = np.full((count, 5), np.nan)
    rows[:, 0] = solution.chi2_per_dof

    def compare(k: Index) -> None:
        samples = model.gather(exact[k], np.full(exact[k].shape, noise**2))
        squares = np.concatenate(errors_and_bounds(model, solution.gains[k], truth[k], samples)).mean(axis=1)
        rows[k, 1::2] = squares[:, [0, -1]].mean(axis=1)
        if problem != "scalar":
            rows[k, 2::2] = squares[:, 1:3].mean(axis=1)

    list(on_threads(compare, zip(np.flatnonzero(~solution.flags.any(axis=1))[:, None])))
    return rows


def _exponents(antennas: Real, rms: xr.DataArray) -> xr.DataArray:
    def slope(values: Real) -> Real:
        known = np.isfinite(values)
        return fit_line(antennas[known], values[known]).exponent

    return xr.apply_ufunc(slope, rms, input_core_dims=[["antennas"]], vectorize=True)


def _rms(values: xr.DataArray) -> xr.DataArray:
    count = values.count("realisation")
    return ((values**2).sum("realisation") / count.where(count > 0)) ** 0.5


def size_study(settings: RedundantConfig, seed: int) -> xr.Dataset:
    """Simulate and solve each problem on each square array that determines it."""
    antennas = np.array(settings.sides) ** 2
    counted = sorted({*_COUNTED, *antennas.tolist()})
    counts = np.array([[_counts(n, problem) for n in counted] for problem in PROBLEMS])
    rows = np.full((len(PROBLEMS), len(antennas), settings.realisations, 5), np.nan)
    for (p, problem), (a, n) in product(enumerate(PROBLEMS), enumerate(antennas.tolist())):
        if counts[p, counted.index(n), 2]:
            groups, rng = square_array(n), np.random.default_rng([seed, PROBLEMS[problem], n])
            for part in blocks(settings.realisations, len(groups.group)):
                rows[p, a, part] = _realisations(groups, problem, part.stop - part.start, settings.noise, rng)
    on, by_size = ("problem", "antennas", "realisation"), ("problem", "size")
    study = xr.Dataset(
        {
            "chi2_per_dof": (on, rows[..., 0], {"long_name": "NaN where undetermined or not converged"}),
            "residual": (
                (*on, "quantity"),
                rows[..., 1:3] ** 0.5,
                {"long_name": "rms relative error", "units": "1"},
            ),
            "bound": (
                (*on, "quantity"),
                rows[..., 3:] ** 0.5,
                {"long_name": "its Cramér–Rao bound", "units": "1"},
            ),
            "dof": (by_size, counts[..., 0], {"long_name": "complex degrees of freedom"}),
            "degeneracies": (by_size, counts[..., 1].astype(int), {"long_name": "real null directions"}),
            "determined": (
                by_size,
                counts[..., 2].astype("int8"),
                {"long_name": "dof > 0 at the fewest degeneracies"},
            ),
        },
        {
            "problem": list(PROBLEMS),
            "antennas": ("antennas", antennas, {"long_name": "antennas of a simulated array"}),
            "size": ("size", counted, {"long_name": "antennas of a counted array"}),
            "realisation": np.arange(settings.realisations),
            "quantity": ["gain", "leakage"],
        },
        {"noise": settings.noise},
    )
    lacking = study["size"].where(study.determined == 0, 0).max("size")
    study["determined_from"] = (lacking + 1).assign_attrs(
        long_name="antennas from which every size is determined"
    )
    for name in ("residual", "bound"):
        study[f"{name}_rms"] = _rms(study[name]).assign_attrs(
            long_name=f"{name}, rms over realisations", units="1"
        )
        study[f"{name}_exponent"] = _exponents(antennas, study[f"{name}_rms"]).assign_attrs(
            long_name=f"k of {name} ∝ antennas^-k"
        )
    return study


def size_table(study: xr.Dataset) -> pd.DataFrame:
    """One row for each problem and simulated array."""
    counts = (
        study[["dof", "degeneracies", "determined"]]
        .sel(size=study.antennas, drop=True)
        .drop_vars("size", errors="ignore")
    )
    solved = study.chi2_per_dof.count("realisation")
    table = counts.assign(
        determined_from=study.determined_from,
        converged=solved,
        chi2_per_dof=study.chi2_per_dof.sum("realisation") / solved.where(solved > 0),
    )
    for quantity in study.quantity.values:
        own = study.sel(quantity=quantity, drop=True)
        table[f"{quantity}_residual"], table[f"{quantity}_bound"] = own.residual_rms, own.bound_rms
        table[f"{quantity}_exponent"] = own.residual_exponent
    return table.to_dataframe(["problem", "antennas"]).reset_index()
