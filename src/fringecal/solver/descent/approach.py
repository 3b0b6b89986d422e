"""A first fit to readings, with tempered weights. It gets near the minimum, and finds switches that are
stuck.
"""

import math
from dataclasses import replace

import numpy as np

from fringecal.arrays import Index, Mask, ratio
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import ReadingData
from fringecal.data.readings.weighing import reweighed, tempered
from fringecal.instrument.optics import ideal_alpha
from fringecal.progress import Progress
from fringecal.solver.descent.each_detector import descended, for_each_detector, rescued
from fringecal.solver.descent.search import Search, degrees_of_freedom
from fringecal.solver.start.directions import sample
from fringecal.solver.start.nominal import Start
from fringecal.unknowns.layout import Unknowns, Width
from fringecal.unknowns.model import Model

# Tempered weights say too little of what is free to keep it from wandering, so it gets a generous prior.
_GENEROUS = {
    "horn_position": 1e-3,
    "pointing_direction": math.radians(2),
    "hwp_jones": 0.05,
    "horn_jones": 0.02,
}
_OTHERWISE, _ANY_LEAK = 0.1, 0.2
_NEAR = (
    1.0  # χ² that a step promises. What only priors hold must be in its place, as it is dear to move later
)
_READINGS, _FOR_A_HORN, _FOR_A_POINTING = 2500, 40, 12
_DETECTORS = 32
_FIRST_STEPS, _FAR = 12, 30.0  # of the detectors alone, while χ² per datum is above this
_STUCK, _FAINT = 0.3, 0.25  # of an open horn's field
_FIRST_LEAK = 0.02


def approached(start: Start, options: SolverConfig, progress: Progress) -> Start:
    """With the data's own weights, and a model that is good enough for them.

    Of many data, a few detectors give all that the detectors share, and each then has its own fit.
    """
    data, unknowns, gains = start.data, start.model.unknowns, start.gains
    assert isinstance(data, ReadingData) and gains is not None
    stuck_open, stuck_closed = np.zeros((2, data.weights.patterns.horn_open.shape[1]), bool)
    readings, detectors = _chosen(data)
    while True:
        data, first = _with_switches(data, start.model, stuck_open, stuck_closed)
        rough = Model(_bounded(first), first.values).of_detectors(detectors)
        progress("fitting the readings roughly")
        few = tempered(data.some(readings, detectors), rough)
        rough = rough.with_values(alpha=descended(few, rough, _FIRST_STEPS, _FAR).value("alpha"))
        few = tempered(few, rough)
        search = Search(few, rough.unknowns, options, progress)
        near = search.over_pointings(rough, _NEAR)
        rough = near.model
        is_open, is_closed = _stuck(rough, few)
        if not (is_open | is_closed).any():
            break
        stuck_open, stuck_closed = stuck_open | is_open, stuck_closed | is_closed
    model = _for_all(first, rough, detectors, few.weights.seen_alpha(0))
    whole = tempered(data, model)
    whole.weights.brightest[:, detectors] = few.weights.brightest  # to which their κ refers
    if len(detectors) < data.power.shape[2]:
        model = for_each_detector(
            whole, model, near.chi2 / max(degrees_of_freedom(few, rough.unknowns), 1), progress
        )
    model = rescued(whole, model, progress)
    progress("weighing the data")
    data, model, _ = reweighed(whole, model, degrees_of_freedom(whole, unknowns), is_first=True)
    return Start(data, model, replace(gains, stuck_open=stuck_open, stuck_closed=stuck_closed))


def _chosen(data: ReadingData) -> tuple[Index, Index]:
    """Enough readings for each horn to change its state often, and detectors from all over the plane."""
    horn_open, (_, _, n_q) = data.weights.patterns.horn_open, data.power.shape
    rarer = max(float(np.minimum(horn_open.mean(axis=0), 1 - horn_open.mean(axis=0)).mean()), 1e-3)
    readings = sample(
        data, max(_READINGS, _FOR_A_HORN * horn_open.shape[1], int(100 / rarer)), _FOR_A_POINTING
    )
    used = (
        data.weights.totals > 0
        if data.left_out is None
        else (data.weights.totals > 0) & ~data.left_out[data.weights.planes]
    )
    if n_q <= 1.5 * _DETECTORS:
        return readings, np.arange(n_q)
    # Not every nth, which could be one column of the focal plane.
    each = [
        np.random.default_rng(0).permutation(np.flatnonzero(own))[: _DETECTORS // len(used)] for own in used
    ]
    return readings, np.unique(np.concatenate(each))


def _for_all(first: Model, rough: Model, detectors: Index, seen: Mask) -> Model:
    """The start with what a fit to some detectors has found. All others get their mean change of α."""
    unknowns, instrument = first.unknowns, first.unknowns.given.instrument
    values = {name: value for name, value in rough.values.items() if unknowns.is_fitted(name)}
    alpha = (
        first.value("alpha")
        * ideal_alpha(instrument, rough.value("horn_position"))
        / instrument.nominal_alpha
    )
    change = rough.value("alpha") / alpha[..., detectors] * seen
    change = ratio(change, ratio(change.sum(axis=1, keepdims=True), seen.sum(axis=1, keepdims=True)))
    shared = ratio(change.sum(axis=2, keepdims=True), seen.sum(axis=2, keepdims=True))
    whole = first.all_values | {"alpha": alpha * np.where(shared == 0, 1, shared)}
    for name in (name for name in values if "detector" in unknowns.by_name[name].dims):
        own, values[name] = values[name], whole[name].copy()
        values[name][..., detectors] = own
    return Model(unknowns, values)


def _bounded(start: Model) -> Unknowns:
    """A pointing that was found far off is not pulled back."""
    unknowns = start.unknowns
    free = (
        kind.name
        for kind in unknowns.fitted
        if unknowns.is_free(kind.name) and kind.name != "detector_offset"
    )
    priors: dict[str, Width] = {name: _GENEROUS.get(name, _OTHERWISE) for name in free}
    if unknowns.is_fitted(name := "pointing_direction"):
        offset = np.linalg.norm(start.value(name) - unknowns.nominal[name], axis=1, keepdims=True) * np.ones(
            2
        )
        priors[name] = np.maximum(priors.get(name, unknowns.priors[name]), offset)
    return unknowns.with_priors(**priors | {"switch_leak": _ANY_LEAK})


def _stuck(model: Model, data: ReadingData) -> tuple[Mask, Mask]:
    """A switch that does nothing leaks all, or has a horn that shows no field when it should be open."""
    horn_open, seen = data.weights.patterns.horn_open, data.weights.seen_alpha(0)
    field = abs(model.value("alpha")) * seen
    relative = ratio(
        ratio(field, np.median(field, axis=1, keepdims=True)).sum(axis=(0, 2)), seen.sum(axis=(0, 2))
    )
    moves = horn_open.any(axis=0) & ~horn_open.all(axis=0)
    is_closed = moves & (relative < _FAINT) & seen.any(axis=(0, 2))
    is_open = moves & ~is_closed & (abs(model.value("switch_leak") - 1) < _STUCK)
    if (is_open | is_closed).sum() > moves.sum() / 2:  # then the fault lies with the model
        return np.zeros_like(moves), np.zeros_like(moves)
    return is_open, is_closed


def _with_switches(
    data: ReadingData, model: Model, stuck_open: Mask, stuck_closed: Mask
) -> tuple[ReadingData, Model]:
    """The patterns as they really were. Where leaks are fitted, a horn that never opens is one that is always
    open and faint, as only the product of its α and its leak can be seen.
    """
    patterns = data.weights.patterns
    horn_open = (patterns.horn_open | stuck_open) & ~stuck_closed
    if (shut := ~horn_open.any(axis=0)).any() and model.unknowns.is_fitted("switch_leak"):
        horn_open[:, shut] = True
    if np.array_equal(horn_open, patterns.horn_open) and not stuck_closed.any():
        return data, model
    faint = np.where(shut | stuck_closed, _FIRST_LEAK, 1)[:, None] ** model.unknowns.is_fitted("switch_leak")
    weights = replace(data.weights, patterns=replace(patterns, horn_open=horn_open))
    return replace(data, weights=weights), model.with_values(alpha=model.value("alpha") * faint)
