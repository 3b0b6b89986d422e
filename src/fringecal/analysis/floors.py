"""Where more time stops helping, and how well each error must be known."""

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from fringecal.analysis.spectra import delta_cl_bb
from fringecal.arrays import Real

TARGET_R = (0.01, 0.001)


def tolerable_level(spectra: xr.Dataset, r: float, offset: Real, slope: Real) -> float:
    """The level at which Eq. 47 reaches a tenth of r's B-modes at some l < 100; infinite if above 1.

    offset and slope: of (ε, ρ).
    """
    low = spectra.sel(l=slice(None, 99))
    tensor = r * low.cl_bb_tensor

    def excess(level: float) -> float:
        epsilon, rho = np.hypot(offset, slope * level)
        return float((delta_cl_bb(epsilon, rho, tensor + low.cl_bb_lensing, low.cl_ee) / tensor).max()) - 0.1

    if not np.isfinite([offset, slope]).all():
        return np.nan
    if excess(0) >= 0 or excess(1) < 0:
        return 0.0 if excess(0) >= 0 else np.inf
    return float(brentq(excess, 0, 1, rtol=1e-8))


def summarise_floors(floors: xr.Dataset, spectra: xr.Dataset) -> xr.Dataset:
    """From floors.nc. An error is taken to be √(statistical² / t_b + offset² + (slope × level)²).

    rms: at each time. statistical: at 1 s. floor: after infinite time, and offset: that at level 0.
    knee: the t_b at which the statistical error equals the floor. required: the level at which ΔC_l^BB
    reaches a tenth of each r's B-modes.
    """

    def mean(values: xr.DataArray) -> xr.DataArray:
        count = values.count("realisation")
        return values.sum("realisation") / count.where(count > 0)

    rms = mean(floors.residual**2) ** 0.5
    # All levels and times share one noise. For ε and ρ, which have signs, two times part it from the floor.
    earlier, longest = (floors.residual.isel(t_b=k, drop=True) for k in (-2, -1))
    scales, signed = floors.t_b.values[-2:] ** -0.5, floors.quantity.isin(["epsilon", "rho"])
    noise = xr.where(signed, (earlier - longest) / (scales[0] - scales[1]), longest / scales[1])
    noise = noise.isel(level=0, drop=True)
    lasting = xr.where(
        signed, longest - noise * scales[1], (longest**2 - (noise * scales[1]) ** 2).clip(0) ** 0.5
    )
    exact = lasting.isel(level=0, drop=True)
    statistical, floor, offset = (mean(values**2) ** 0.5 for values in (noise, lasting, exact))
    slope = (mean((lasting - exact) ** 2) ** 0.5 / floors.level).isel(level=slice(1, None)).median("level")
    terms = (
        values.sel(quantity=["epsilon", "rho"]).transpose("case", ...).values for values in (offset, slope)
    )
    required = [[tolerable_level(spectra, r, *line) for r in TARGET_R] for line in zip(*terms, strict=True)]
    return xr.Dataset(
        {
            "rms": rms,
            "chi2_per_dof": mean(floors.chi2_per_dof),
            "statistical": statistical,
            "floor": floor,
            "knee": (statistical / floor.where(floor > 0)) ** 2,
            "offset": offset,
            "slope": slope,
            "required": xr.DataArray(np.array(required), {"case": floors.case.values, "r": list(TARGET_R)}),
            "failed": floors.chi2_per_dof.isnull().sum(),
        }
    ).transpose("case", ...)
