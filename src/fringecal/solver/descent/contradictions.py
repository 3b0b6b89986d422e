"""Priors that the data contradict. Left as they are, they would pull all else away from the truth."""

import numpy as np

from fringecal.arrays import Real
from fringecal.data.chance import chi2_is_acceptable
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

# In widths from the nominal value. Shared numbers are few, and often measured so weakly that the prior
# keeps much of an offset from showing.
_OUTLIER, _SHARED_OUTLIER = 5.0, 3.7
_APART = 3.5  # times the spread of its kind
_MEDIAN = 0.6745  # of |z| for a standard normal z
_MANY = 12  # numbers, from which their median means something


def widened_priors(model: Model, seen: Anchors) -> Unknowns | None:
    """The unknowns with the most contradicted prior widened, or None if there is none.

    One kind is taken at a time, and its worst outliers first, because they may be what has moved the others.
    They get a width as large as their offset. Without any, a kind that is too far out as a whole gets its
    rms.
    """
    unknowns, worst, change = model.unknowns, 0.0, {}
    pulls = abs(model.offsets) * np.sqrt(unknowns.precision)
    counted = unknowns.anchored(seen) & (unknowns.precision > 0) if pulls.any() else pulls > 0
    for name, span in unknowns.spans.items():
        own = pulls[span][counted[span]]
        if (excess := float(own @ own) - own.size) <= worst:
            continue
        each = _by_entry(unknowns, pulls * counted, name)
        spread = float(np.median(own)) / _MEDIAN if own.size >= _MANY else 0.0
        limit = max(
            _OUTLIER if unknowns.by_name[name].owner else _SHARED_OUTLIER, _APART * spread, own.max() / 2
        )
        if (outliers := each > limit).any():
            factor = np.where(outliers, each, 1)
        elif not chi2_is_acceptable(float(own @ own), own.size):
            factor = np.sqrt(np.mean(own**2))
        else:
            continue
        worst, change = excess, {name: unknowns.priors[name] * factor}
    return unknowns.with_priors(**change) if change else None


def _by_entry(unknowns: Unknowns, pulls: Real, name: str) -> Real:
    """In the kind's shape, with the larger of a complex entry's two."""
    view = unknowns.view(Step(np.zeros(0, complex), pulls), name)
    return np.maximum(view.real, view.imag)
