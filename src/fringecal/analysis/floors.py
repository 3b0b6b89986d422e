"""Where more time stops helping, and how well each error must be known."""

from collections.abc import Callable

import numpy as np
import scipy
import xarray as xr

from fringecal.analysis.leakage import TEMPERATURE_TERMS, TERMS
from fringecal.analysis.spectra import delta_cl_bb, leaked_tt
from fringecal.arrays import Real

TARGET_R = (0.01, 0.001)
_SIGNED = [*TERMS, *TEMPERATURE_TERMS]


def tolerable_level(spectra: xr.Dataset, r: float, floors: Callable[[float], Real]) -> float:
    """The level at which ΔC_l^BB reaches a tenth of r's B-modes at some l < 100; infinite if above 1.

    floors: ε and ρ at a level, and then any Δ_QI and Δ_UI.
    """
    low = spectra.sel(l=slice(None, 99))
    tensor = r * low.cl_bb_tensor

    def excess(level: float) -> float:
        epsilon, rho, *temperature = floors(level)
        error = delta_cl_bb(epsilon, rho, tensor + low.cl_bb_lensing, low.cl_ee)
        if temperature:
            error += leaked_tt(temperature[0], temperature[1], low.cl_tt)
        return float((error / tensor).max()) - 0.1

    if not np.isfinite(floors(1)).all():
        return np.nan
    if excess(0) >= 0 or excess(1) < 0:
        return 0.0 if excess(0) >= 0 else np.inf
    return float(scipy.optimize.brentq(excess, 0, 1, rtol=1e-8))


def _between_levels(offset: xr.DataArray, added: xr.DataArray) -> Callable[[float], Real]:
    """What a level adds to each term is interpolated, and taken as proportional beyond the levels swept."""
    terms, levels = {"quantity": offset.quantity.isin(_SIGNED)}, added.level.values
    start, slopes = offset.sel(terms).values, added.sel(terms).transpose("quantity", "level").values / levels
    return lambda level: np.hypot(start, [level * np.interp(level, levels, own) for own in slopes])


def _mean(values: xr.DataArray) -> xr.DataArray:
    count = values.count("realisation")
    return values.sum("realisation") / count.where(count > 0)


def _parts(floors: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """For each realisation: the noise's part at 1 s, what lasts, and what each level adds to that.

    A file of version 1 holds simulated solves, which all share one noise. For the terms of Δ,
    which have signs, two times then tell the floor.
    """
    if "floor" in floors:
        return (
            floors.statistical,
            floors.floor,
            (floors.floor**2 - floors.floor.isel(level=0, drop=True) ** 2) ** 0.5,
        )
    earlier, longest = (floors.residual.isel(t_b=k, drop=True) for k in (-2, -1))
    scales, signed = floors.t_b.values[-2:] ** -0.5, floors.quantity.isin(_SIGNED)
    noise = xr.where(signed, (earlier - longest) / (scales[0] - scales[1]), longest / scales[1])
    noise = noise.isel(level=0, drop=True)
    lasting = xr.where(
        signed, longest - noise * scales[1], (longest**2 - (noise * scales[1]) ** 2).clip(0) ** 0.5
    )
    return noise, lasting, lasting - lasting.isel(level=0, drop=True)


def summarise_floors(floors: xr.Dataset, spectra: xr.Dataset) -> xr.Dataset:
    """From floors.nc. An error is taken to be √(statistical² / t_b + floor²).

    rms: at each time. statistical: at 1 s. floor: NaN for a class if the noise hides it at the longest time.
    knee: the t_b at which the two are equal. required: see `tolerable_level`.
    """
    rms, statistical, floor, added = (
        _mean(values**2) ** 0.5 for values in (floors.residual, *_parts(floors))
    )
    offset, added = floor.isel(level=0, drop=True), added.isel(level=slice(1, None))
    floor = floor.where(floors.quantity.isin(_SIGNED) | (floor > statistical / floors.t_b.values[-1] ** 0.5))
    curves = (_between_levels(offset.sel(case=case), added.sel(case=case)) for case in floors.case.values)
    required = [[tolerable_level(spectra, r, curve) for r in TARGET_R] for curve in curves]
    return xr.Dataset(
        {
            "rms": rms,
            "chi2_per_dof": _mean(floors.chi2_per_dof),
            "statistical": statistical,
            "floor": floor,
            "knee": (statistical / floor.where(floor > 0)) ** 2,
            "required": xr.DataArray(np.array(required), {"case": floors.case.values, "r": list(TARGET_R)}),
            "failed": floors.chi2_per_dof.isnull().sum(),
        },
        attrs={"is_forecast": "floor" in floors},
    ).transpose("case", ...)
