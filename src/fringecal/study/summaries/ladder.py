"""What the direct solves say, rung by rung."""

import numpy as np
import xarray as xr

from fringecal.study.summaries.aggregate import rms_over_realisations


def _joined(fits: xr.Dataset, classes: xr.DataArray, terms: xr.DataArray) -> xr.DataArray:
    """The seven classes and the terms of the leakage on one dimension, for the converged fits."""
    parts = [classes.rename(parameter="quantity").drop_vars("unit"), terms.rename(term="quantity")]
    return xr.concat(parts, "quantity").where(fits.converged == 1)


def summarise_ladder(ladder: xr.Dataset) -> xr.Dataset:
    """On (point, quantity): the rms residual `direct`, its `bound`, and the error of each.

    `direct_error` is the scatter that the bound itself predicts for this many realisations of a class with
    this many effective `modes`. A handful of realisations could not tell it.
    """
    residual = _joined(ladder, ladder.residual, ladder.leakage_residual)
    bound = _joined(ladder, ladder.bound, ladder.leakage_bound)
    one_mode = xr.full_like(ladder.leakage_bound, np.sqrt(2))
    scatter = rms_over_realisations(_joined(ladder, ladder.scatter, one_mode))
    error = _joined(ladder, ladder.bound_error, xr.zeros_like(one_mode))
    count = ladder.converged.sum("realisation").where(lambda fits: fits > 0)
    rms_bound = rms_over_realisations(bound)
    return xr.Dataset(
        {
            "direct": rms_over_realisations(residual),
            "direct_error": rms_bound * scatter / (2 * count**0.5),
            "bound": rms_bound,
            # All realisations use the same probes, so their errors are not taken to average out.
            "bound_error": rms_over_realisations(error),
            "modes": 2 / scatter**2,
            "fits": count,
        }
    )
