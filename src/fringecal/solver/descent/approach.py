"""A first fit to readings, with tempered weights. It gets near the minimum, and finds switches that are stuck."""

import math
from dataclasses import replace

import numpy as np

from fringecal.arrays import Index, Mask, ratio
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import ReadingData
from fringecal.data.readings.weighing import reweighed, tempered
from fringecal.progress import Progress
from fringecal.solver.descent.search import Search, degrees_of_freedom
from fringecal.solver.start.nominal import Start
from fringecal.solver.start.readings import sample
from fringecal.unknowns.layout import Unknowns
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
_READINGS, _FOR_A_HORN, _FOR_A_POINTING = 2000, 8, 12
_STUCK, _FAINT = 0.3, 0.25  # of an open horn's field
_FIRST_LEAK = 0.02


def approached(start: Start, options: SolverConfig, progress: Progress) -> Start:
    """With the data's own weights, and a model that is good enough for them."""
    data, unknowns, gains = start.data, start.model.unknowns, start.gains
    assert isinstance(data, ReadingData) and gains is not None
    values, offset = start.model.values, start.model.value("detector_offset")
    stuck_open, stuck_closed = np.zeros((2, data.weights.patterns.horn_open.shape[1]), bool)
    chosen = _chosen(data)
    while True:
        data, model = _with_switches(data, Model(unknowns, values), stuck_open, stuck_closed)
        few = tempered(data if chosen is None else data.some(chosen), offset)
        rough = Model(_bounded(unknowns), model.values)
        brightest = np.max([abs(lit.power).max(axis=1) for lit in few.response(rough).lit()], axis=0)
        few = replace(few, weights=replace(few.weights, brightest=brightest))
        progress("fitting the readings roughly")
        search = Search(few, rough.unknowns, options, progress)
        rough = search.over_pointings(rough, _NEAR).model
        is_open, is_closed = _stuck(rough, few)
        if not (is_open | is_closed).any():
            break
        stuck_open, stuck_closed = stuck_open | is_open, stuck_closed | is_closed
    kept = {name: value for name, value in rough.values.items() if unknowns.is_fitted(name)}
    model, whole = Model(unknowns, kept), few if chosen is None else tempered(data, offset)
    whole = replace(whole, weights=replace(whole.weights, brightest=brightest))
    progress("weighing the data")
    data, model, _ = reweighed(whole, model, degrees_of_freedom(whole, unknowns), is_first=True)
    return Start(data, model, replace(gains, stuck_open=stuck_open, stuck_closed=stuck_closed))


def _chosen(data: ReadingData) -> Index | None:
    """Enough readings for each horn to change its state often, or None for all."""
    horn_open = data.weights.patterns.horn_open
    rarer = max(float(np.minimum(horn_open.mean(axis=0), 1 - horn_open.mean(axis=0)).mean()), 1e-3)
    count = max(_READINGS, _FOR_A_HORN * horn_open.shape[1], int(100 / rarer))
    return sample(data, count, _FOR_A_POINTING) if len(horn_open) > 1.5 * count else None


def _bounded(unknowns: Unknowns) -> Unknowns:
    free = (
        kind.name
        for kind in unknowns.fitted
        if unknowns.is_free(kind.name) and kind.name != "detector_offset"
    )
    return unknowns.with_priors(
        **{name: _GENEROUS.get(name, _OTHERWISE) for name in free} | {"switch_leak": _ANY_LEAK}
    )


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
