"""CMB polarisation spectra, and the error that ε and ρ leave on C_l^BB."""

from functools import cache

import numpy as np
import xarray as xr

from fringecal.arrays import Real
from fringecal.config import CosmologyConfig


def cmb_spectra(cosmology: CosmologyConfig, l_max: int) -> xr.Dataset:
    """Raw C_l in µK² from CAMB, for 2 ≤ l ≤ l_max: lensed EE, lensing BB, and the tensor BB of r = 1."""
    import camb  # takes a second, and most callers of this module have no need of it

    settings = camb.set_params(
        H0=cosmology.h0_km_s_mpc,
        ombh2=cosmology.omega_b_h2,
        omch2=cosmology.omega_c_h2,
        tau=cosmology.tau,
        mnu=cosmology.neutrino_mass_ev,
        As=cosmology.a_s,
        ns=cosmology.n_s,
        r=1.0,
        nt=cosmology.n_t,
        pivot_scalar=cosmology.pivot_per_mpc,
        pivot_tensor=cosmology.pivot_per_mpc,
        WantTensors=True,
        # Lensing takes E-modes from far smaller scales into B-modes on large ones.
        lmax=l_max + 2000,
        lens_potential_accuracy=1,
    )
    settings.max_l_tensor = max(600, 2 * l_max)
    settings.max_eta_k_tensor = 2 * settings.max_l_tensor
    spectra = camb.get_results(settings).get_cmb_power_spectra(CMB_unit="muK", raw_cl=True, lmax=l_max)
    columns = {
        "cl_ee": (spectra["lensed_scalar"][2:, 1], "lensed scalar EE"),
        "cl_bb_lensing": (spectra["lensed_scalar"][2:, 2], "lensing BB"),
        "cl_bb_tensor": (spectra["tensor"][2:, 2], "tensor BB for r = 1"),
    }
    return xr.Dataset(
        {name: ("l", cl, {"units": "uK2", "long_name": what}) for name, (cl, what) in columns.items()},
        coords={"l": np.arange(2, l_max + 1)},
    )


def delta_cl_bb(
    epsilon: xr.DataArray, rho: xr.DataArray, cl_bb: xr.DataArray, cl_ee: xr.DataArray
) -> xr.DataArray:
    """ΔC_l^BB = 2 ε C_l^BB + ρ² C_l^EE (Eq. 47)."""
    return 2 * epsilon * cl_bb + rho**2 * cl_ee


def tolerable_rho(spectra: xr.Dataset, r: float, share: float = 0.1, below_l: int = 100) -> float:
    """The ρ at which ρ² C_l^EE first reaches `share` of the tensor B-modes at some l < below_l."""
    low = spectra.sel(l=slice(None, below_l - 1))
    return float(np.sqrt((share * r * low.cl_bb_tensor / low.cl_ee).min()))


@cache
def _large_scales(cosmology: CosmologyConfig) -> tuple[Real, Real]:
    """Lensing BB and EE over the tensor BB of r = 1, at l < 100."""
    low = cmb_spectra(cosmology, 100).sel(l=slice(None, 99))
    return (low.cl_bb_lensing / low.cl_bb_tensor).values, (low.cl_ee / low.cl_bb_tensor).values


def mimicked_r(cosmology: CosmologyConfig, epsilon: float, rho: float) -> float:
    """The least r whose B-modes reach Eq. 47's error at every l < 100, on a sky that has none of its own."""
    lensing, ee = _large_scales(cosmology)
    return float((2 * abs(epsilon) * lensing + rho**2 * ee).max())
