"""The target instrument's direct solves, and its ΔC_l^BB with and without self-calibration.

The sky's spectra are CAMB's. For 10 ≤ l ≤ 300 its EE agrees to 1% with the Planck 2018 file that qubicsoft
ships, except at l = 12 (−5.0%) and 14 (+1.7%), where that file departs from its own neighbouring values.
"""

import math

import xarray as xr

from fringecal.analysis.leakage import TEMPERATURE_TERMS, TERMS
from fringecal.analysis.spectra import delta_cl_bb, leaked_tt
from fringecal.config import Config
from fringecal.study.design.grid import label, target_point
from fringecal.study.summaries.aggregate import rms_over_realisations
from fringecal.study.summaries.ladder import summarise_ladder


def target_solves(config: Config, ladder: xr.Dataset) -> xr.Dataset:
    """`summarise_ladder` for the target, on (t_b, quantity)."""
    points = [label(target_point(config, t_b)) for t_b in config.table_t_b]
    return summarise_ladder(ladder).sel(point=points).swap_dims(point="t_b")


def _direct_terms(config: Config, ladder: xr.Dataset, times: xr.DataArray) -> dict[str, xr.DataArray]:
    """The terms at full size: `_direct` is the exact bound, `_measured` the rms over all solves.

    The Fisher matrix is proportional to t_b, so solves at any time are pooled and carried to any other.
    """
    solves, terms = target_solves(config, ladder), {}
    count = solves.fits.sum()
    for term in ladder.term.values.tolist():
        at = solves.sel(quantity=term, drop=True)
        for suffix, values in (("direct", at.bound), ("measured", at.direct)):
            at_one_second = (values**2 * solves.t_b * solves.fits).sum(min_count=1) / count
            terms[f"{term}_{suffix}"] = (at_one_second / times) ** 0.5
        terms[f"{term}_measured_error"] = terms[f"{term}_measured"] / (2 * count) ** 0.5
    return terms


def target_leakage(
    config: Config,
    scaling: xr.Dataset,
    uncalibrated: xr.Dataset,
    spectra: xr.Dataset,
    ladder: xr.Dataset | None = None,
) -> xr.Dataset:
    """The terms and Eq. 47 for the target, with the temperature that its plate's steps leak, if any.

    The terms are rms values, so ΔC_l^BB is a typical size, not a bias.
    """
    fits = scaling[["pooled", "pooled_error"]].rename(leakage_t_b="t_b").drop_vars("unit")
    result = spectra.drop_attrs(deep=False).assign_coords(r=list(config.leakage.r))
    terms = [term for term in (*TERMS, *TEMPERATURE_TERMS) if term in fits.quantity]
    for term in terms:
        fit = fits.sel(quantity=term, drop=True)
        result[term] = fit.pooled.sel(source="monte_carlo", drop=True)
        result[f"{term}_error"] = fit.pooled_error.sel(source="monte_carlo", drop=True)
        result[f"{term}_bound"] = fit.pooled.sel(source="bound", drop=True)
        result[f"{term}_uncalibrated"] = rms_over_realisations(
            uncalibrated.leakage_before.sel(term=term, drop=True)
        )
        result[f"{term}_floor"] = 2 * math.radians(config.floor_angle_deg) * (term == "rho")
    if ladder is not None:
        result = result.assign(_direct_terms(config, ladder, result.t_b))
    for name in result.data_vars.keys() - spectra.data_vars.keys():
        result[name].attrs = {"units": "1"}

    cl_bb = result.r * result.cl_bb_tensor + result.cl_bb_lensing
    for suffix in (
        "",
        "_bound",
        "_uncalibrated",
        "_floor",
        *(() if ladder is None else ("_direct", "_measured")),
    ):
        epsilon, rho, *temperature = (result[term + suffix] for term in terms)
        result[f"leaked_ee{suffix}"] = rho**2 * result.cl_ee
        result[f"leaked_ee{suffix}"].attrs = {"units": "uK2", "long_name": "rho^2 C_l^EE"}
        error, formula = delta_cl_bb(epsilon, rho, cl_bb, result.cl_ee), "2 eps C_l^BB + rho^2 C_l^EE"
        if temperature:
            leaked = leaked_tt(temperature[0], temperature[1], result.cl_tt)
            about = "(Delta_QI^2 + Delta_UI^2) C_l^TT / 2"
            result[f"leaked_tt{suffix}"] = leaked
            result[f"leaked_tt{suffix}"].attrs = {"units": "uK2", "long_name": about}
            error, formula = error + leaked, f"{formula} + {about}"
        result[f"delta_cl_bb{suffix}"] = error
        result[f"delta_cl_bb{suffix}"].attrs = {"units": "uK2", "long_name": formula}
    return result
