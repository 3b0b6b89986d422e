"""A first fit to readings, with tempered weights. It gets near the minimum, and finds switches that are
stuck.
"""

import math
from dataclasses import replace

import numpy as np

from fringecal.arrays import Array, Index, Mask, ratio
from fringecal.config import SolverConfig
from fringecal.data.readings.stored import ReadingData
from fringecal.data.readings.weighing import reweighed, tempered
from fringecal.instrument.optics import ideal_alpha
from fringecal.progress import Progress
from fringecal.solver.descent.each_detector import descended, for_each_detector, rescued, typical_excess
from fringecal.solver.descent.search import Search, degrees_of_freedom
from fringecal.solver.descent.strategy import Strategy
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
_OTHERWISE = 0.1  # in its own unit, for any other free kind
_ANY_LEAK = 0.2  # of an open horn's field; wide enough for a stuck switch to show
_NEAR = 1.0  # in χ²; what only priors hold must be in its place, as it is costly to move later
_NEAR_IF_REFINED = 3000.0  # in χ², where a fit with the true weights follows
_REFINED = 3.0  # in χ² for each parameter that is not α, whose noise from a few detectors is far more
_MOST_REFINEMENTS = 6  # steps
_READINGS = 2500  # in the sample, at least
_FOR_A_HORN = 40  # readings in the sample, so that each horn changes its state often
_FOR_A_POINTING = 12  # readings in the sample, at least
_DETECTORS = 32  # in the sample, at least; more if they stay within the next two
_VALUES = 16_000  # of α in the sample
_DATA = 600_000  # in the sample
_FIRST_STEPS = 12  # of the detectors alone
_FAR = 30.0  # χ² per datum, above which those steps go on
_STUCK_OPEN_WITHIN = 0.3  # of an open horn's field; a leak this near to 1 is a switch that does not close
_FAINT_BELOW = 0.25  # of the median horn's field; an open horn that passes less is stuck closed or blocked
_DEAD_BELOW = 0.06  # of the median horn's field; three times the usual tolerance of a leak
_FIRST_LEAK = 0.02  # of an open horn's field; the start for a horn that is never open
_NO_LEAK = 1e-6  # of an open horn's field; a prior that holds a leak at zero while another's is fitted


def coarse_fit(
    start: Start[ReadingData],
    options: SolverConfig,
    progress: Progress,
    strategy: type[Strategy[ReadingData]],
) -> Start[ReadingData]:
    """With the data's own weights, and a model that is good enough for them.

    Of many data, a few detectors give all that the detectors share, and each then has its own fit.
    strategy: each fit here gets a new one, since its data are not those of the last.
    """
    data, gains = start.data, start.gains
    assert gains is not None
    never_open = ~np.asarray(data.weights.patterns.horn_open.any(axis=0))
    (data, first), (readings, detectors) = _without(data, start.model, never_open), _chosen(data)
    progress("fitting the readings roughly")
    rough = Model(_bounded(first).with_priors(switch_leak=_ANY_LEAK), first.values).of_detectors(detectors)
    few = tempered(data.some(readings, detectors), rough)
    if not first.unknowns.is_free("pointing_direction"):  # or else α would take the blame for those
        rough = rough.with_values(alpha=descended(few, rough, _FIRST_STEPS, _FAR).value("alpha"))
        few = tempered(few, rough)
    is_part = len(detectors) < data.power.shape[2]
    search = Search(strategy(options, progress), few, rough.unknowns)
    near = search.over_pointings(rough, _NEAR, _NEAR_IF_REFINED * is_part)
    level = typical_excess(few, near.model)

    rough, unknowns = near.model, first.unknowns
    is_open, is_faint, is_dead = _stuck(rough, few)
    if not unknowns.is_fitted("switch_leak"):
        data, few = (_without(some, model, is_dead)[0] for some, model in ((data, first), (few, rough)))
    if (stuck := is_open | is_faint & (unknowns.is_fitted("switch_leak") | ~is_dead)).any():
        others = np.maximum(unknowns.priors.get("switch_leak", 0), _NO_LEAK)
        unknowns = unknowns.with_priors(switch_leak=np.where(stuck, np.maximum(others, 1), others))
        rough = rough.with_values(switch_leak=rough.value("switch_leak") * (stuck | (others > _NO_LEAK)))
    if is_part:
        progress("fitting some detectors finely")
        bounded = Model(_bounded(Model(unknowns, first.values)), {}).of_detectors(detectors).unknowns
        few, rough = _refined(few, Model(bounded, _fitted(rough, unknowns)), options, progress, strategy)
    model = _for_all(Model(unknowns, first.values), rough, detectors, few.weights.seen_alpha(0))
    whole = tempered(data, model)
    whole.weights.brightest[:, detectors] = few.weights.brightest  # to which their κ refers
    if is_part:
        progress("fitting each detector roughly")
        model = for_each_detector(whole, model, level)
    model = rescued(whole, model, progress)
    progress("weighing the data")
    data, model, _ = reweighed(whole, model, degrees_of_freedom(whole, unknowns), is_first=True)
    return Start(
        data, model, replace(gains, stuck_open=is_open, stuck_closed=is_faint, never_open=never_open)
    )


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
    count = max(_DETECTORS, min(_VALUES // horn_open.shape[1], _DATA // len(readings)))
    if n_q * len(used) <= 1.5 * count:
        return readings, np.arange(n_q)
    # Not every nth, which could be one column of the focal plane.
    each = [np.random.default_rng(0).permutation(np.flatnonzero(own))[: count // len(used)] for own in used]
    return readings, np.unique(np.concatenate(each))


def _refined(
    few: ReadingData,
    model: Model,
    options: SolverConfig,
    progress: Progress,
    strategy: type[Strategy[ReadingData]],
) -> tuple[ReadingData, Model]:
    """With the true weights. All that the detectors share then moves so little in the fit to all of them
    that one factor serves throughout.
    """
    model = rescued(few, model, progress)
    few, model, _ = reweighed(few, model, degrees_of_freedom(few, model.unknowns), is_first=True)
    limited = options.model_copy(update={"max_iterations": min(options.max_iterations, _MOST_REFINEMENTS)})
    search = Search(strategy(limited, progress), few, model.unknowns)
    return few, search.descend(model, min_actual_decrease=_REFINED * model.unknowns.size).model


def _fitted(model: Model, unknowns: Unknowns) -> dict[str, Array]:
    return {name: value for name, value in model.values.items() if unknowns.is_fitted(name)}


def _for_all(first: Model, rough: Model, detectors: Index, seen: Mask) -> Model:
    """The start with what a fit to some detectors has found. All others get their mean change of α."""
    unknowns, instrument = first.unknowns, first.unknowns.given.instrument
    values = _fitted(rough, unknowns)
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
    return unknowns.with_priors(**priors)


def _stuck(model: Model, data: ReadingData) -> tuple[Mask, Mask, Mask]:
    """The horns whose switches pass nearly all when closed, those that pass little when open, and of those
    the ones that pass no more than a leak.
    """
    horn_open, seen = data.weights.patterns.horn_open, data.weights.seen_alpha(0)
    field = abs(model.value("alpha")) * seen
    relative = ratio(
        ratio(field, np.median(field, axis=1, keepdims=True)).sum(axis=(0, 2)), seen.sum(axis=(0, 2))
    )
    moves = horn_open.any(axis=0) & ~horn_open.all(axis=0)
    is_faint = moves & (relative < _FAINT_BELOW) & seen.any(axis=(0, 2))
    is_open = moves & ~is_faint & (abs(model.value("switch_leak") - 1) < _STUCK_OPEN_WITHIN)
    is_likely = (is_open | is_faint).sum() <= moves.sum() / 2  # or else the fault lies with the model
    return is_open & is_likely, is_faint & is_likely, is_faint & is_likely & (relative < _DEAD_BELOW)


def _without(data: ReadingData, model: Model, shut: Mask) -> tuple[ReadingData, Model]:
    """With these horns closed throughout. Where leaks are fitted they are open and faint instead, as only the
    product of α and the leak can be seen.
    """
    if not shut.any():
        return data, model
    patterns, leaks = data.weights.patterns, model.unknowns.is_fitted("switch_leak")
    weights = replace(
        data.weights, patterns=replace(patterns, horn_open=np.where(shut, leaks, patterns.horn_open))
    )
    alpha = model.value("alpha") * np.where(shut & leaks, _FIRST_LEAK, 1)[:, None]
    return replace(data, weights=weights), model.with_values(alpha=alpha)
