"""The report's other tables: agreement with the bound, convergence, the schemes and the leakage."""

import numpy as np
import xarray as xr

from fringecal.analysis.leakage import TEMPERATURE_TERMS, TERMS
from fringecal.analysis.residuals import UNITS
from fringecal.config import Config
from fringecal.instrument.counts import campaign_seconds
from fringecal.instrument.modulation import SCHEMES
from fringecal.report.typeset import SECONDS, SYMBOLS, Table, fixed, rounded, scientific, words
from fringecal.simulation.noise import reading_share
from fringecal.simulation.patterns import wanted_readings
from fringecal.simulation.systematics import configured_modulation
from fringecal.solver.verdict.findings import Status
from fringecal.study.design.grid import VARIABLES, label, target_point
from fringecal.study.summaries.aggregate import rms_over_realisations
from fringecal.study.summaries.target import target_solves


def base_point_table(config: Config, study: xr.Dataset, scaling: xr.Dataset) -> Table:
    base = scaling.sel(point=label(config.base))
    rows = []
    for quantity in scaling.quantity.values:
        fit, bound = (base.sel(quantity=quantity, source=source) for source in ("monte_carlo", "bound"))
        rows.append(
            [
                SYMBOLS[quantity],
                words(str(fit.unit.item())),
                scientific(float(fit.rms), float(fit.rms_error), 2),
                scientific(float(bound.rms), decimals=2),
                fixed(float(fit.rms / bound.rms.where(np.isfinite(bound.rms)))),
            ]
        )
    fits = study.sel(point=label(config.base))
    caption = (
        f"Residuals at the base point ({config.base.n_h} horns, {config.base.n_q} detectors, "
        f"{config.base.n_p} pointings, t_b = {config.base.t_b:g} s), over {int(fits.converged.sum())} "
        f"converged fits. Their mean χ²/dof is {fixed(_reduced_chi2(fits), decimals=4).text}."
    )
    header = ("Quantity", "Unit", "Monte Carlo", "Cramér–Rao bound", "Ratio")
    return Table(words(caption), list(map(words, header)), rows)


def target_table(config: Config, ladder: xr.Dataset) -> Table:
    solves, rows = target_solves(config, ladder), []
    for quantity in solves.quantity.values:
        for t_b in solves.t_b.values:
            at = solves.sel(quantity=quantity, t_b=t_b)
            bound = at.bound.where(np.isfinite(at.bound))
            rows.append(
                [
                    SYMBOLS[quantity],
                    words(f"{t_b:g}"),
                    words(UNITS.get(quantity, "1")),
                    scientific(float(at.direct), decimals=2),
                    scientific(float(at.bound), decimals=2),
                    fixed(float(100 * at.bound_error / bound)),
                    scientific(float(at.modes), decimals=0),
                    fixed(float(at.direct / bound), float(at.direct_error / bound)),
                ]
            )
    header = ("Unit", "Measured", "Bound", "Its error (%)", "Effective modes", "Measured / bound")
    caption = (
        "The direct solves of the target against their Cramér–Rao bound. The error of the ratio is the "
        "scatter that the bound predicts for this many solves of so many independent modes."
    )
    return Table(words(caption), [words("Quantity"), SECONDS, *map(words, header)], rows)


def _reduced_chi2(fits: xr.Dataset) -> float:
    return float((fits.chi2 / fits.dof).where(fits.converged == 1).mean())


def convergence_table(study: xr.Dataset) -> Table:
    rows = []
    for name in study.point.values:
        fits = study.sel(point=name)
        counts = [int((fits.status == status.value).sum()) for status in Status]
        values = [f"{float(fits[variable]):g}" for variable in VARIABLES]
        rows.append([*map(words, values + list(map(str, counts))), fixed(_reduced_chi2(fits), decimals=4)])
    header = [*(SYMBOLS[v] for v in VARIABLES[:-1]), SECONDS]
    header += [*(words(status.value.replace("_", " ")) for status in Status), words("mean χ²/dof")]
    return Table(words("How the fits ended at each grid point."), header, rows)


def scheme_table(schemes: xr.Dataset) -> Table:
    rows = []
    for scheme, (stokes, harmonics) in SCHEMES.items():
        fits = schemes.sel(scheme=scheme)
        good = fits.where(fits.converged == 1)
        # The lower median is one of the values, so an infinite σ stays infinite.
        sigmas = np.quantile(fits.plate_sigma.values, 0.5, axis=0, method="lower")
        residual = rms_over_realisations(good.residual).sel(parameter=["e", "h", "xi"])
        rows.append(
            [
                words(scheme),
                words("elliptical" if stokes[3] else "linear"),
                words(", ".join(map(str, harmonics))),
                *(scientific(sigma, decimals=0) if np.isfinite(sigma) else words("none") for sigma in sigmas),
                *map(scientific, residual.values),
                words(f"{int(fits.converged.sum())} of {fits.sizes['realisation']}"),
            ]
        )
    header = ("Scheme", "Source", "Harmonics", "σ₁", "σ₂", "σ₃", "σ₄", "rms e", "rms h", "rms ξ", "Converged")
    caption = (
        "The plate at the base point. σ₁ to σ₄ are the median Cramér–Rao bounds on the principal "
        "combinations of its four numbers beside its angle; the rms values are the residuals of the fits."
    )
    return Table(words(caption), list(map(words, header)), rows)


def _duration(seconds: float) -> str:
    for unit, length in (("years", 365.25 * 86400), ("days", 86400)):
        if seconds >= 2 * length:
            return f"{rounded(seconds / length)} {unit}"
    return f"{seconds / 3600:.2g} h"


def _campaign_seconds(config: Config, t_b: float) -> float:
    """Of the target, on the source."""
    target, observing = config.target, config.observing
    if observing.data == "fringes":
        return campaign_seconds(target.n_h, target.n_p, t_b, target.baseline_fraction)
    modulation = configured_modulation(observing)
    count = (
        wanted_readings(observing, target_point(config, t_b), len(modulation.weight))
        + observing.scan_readings
    )
    return count * t_b * reading_share(modulation, observing)


def leakage_table(config: Config, leakage: xr.Dataset) -> Table:
    columns = {"": "extrapolated", "_bound": "bound, extrapolated"}
    if "rho_direct" in leakage:
        columns = {"": "extrapolated", "_measured": "measured", "_direct": "bound"}
    terms = [term for term in (*TERMS, *TEMPERATURE_TERMS) if term in leakage]
    names = {
        term + suffix: f"{SYMBOLS[term].text} {title}" for term in terms for suffix, title in columns.items()
    }
    rows = []
    for t_b in leakage.t_b.values:
        at, seconds = leakage.sel(t_b=t_b), _campaign_seconds(config, t_b)
        values = [scientific(float(at[name]), float(at.get(f"{name}_error", np.nan))) for name in names]
        rows.append([words(f"{t_b:g}"), words(_duration(seconds)), *values])
    symbols = [SYMBOLS[term].text for term in terms]
    before = [scientific(float(leakage[f"{term}_uncalibrated"])).text for term in terms]
    caption = (
        "rms {} of the target instrument, which are {} without self-calibration. The campaign "
        "lasts "
        + ("baselines × pointings × t_b." if config.observing.data == "fringes" else "all its readings.")
    ).format(*(f"{', '.join(texts[:-1])} and {texts[-1]}" for texts in (symbols, before)))
    return Table(words(caption), [SECONDS, words("Campaign"), *map(words, names.values())], rows)
