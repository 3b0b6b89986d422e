"""Rough fits of each detector's own numbers to tempered readings, with all that the detectors share held."""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Real, ratio
from fringecal.data.readings.stored import ReadingData
from fringecal.data.readings.weighing import tempered
from fringecal.kernels.threads import in_lanes
from fringecal.progress import Progress
from fringecal.solver.linear.readings.by_detector import DetectorEquations
from fringecal.solver.start.directions import sample
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_MOST_STEPS = 25
_SHARES, _FALLING = (1.0, 0.4, 0.1), 0.93
_AS_GOOD, _ASTRAY = 0.02, 0.05  # in χ² for each datum
_ANY_COMPRESSION = 0.1
_ATTEMPTS, _STARTS, _AT_ONCE = 4, 6, 24
_SHAKE = 0.5  # rad
_READINGS = 100  # for each horn


def _steady(data: ReadingData, model: Model | None = None) -> ReadingData:
    """Without the jitter, which would take up the gains. With a model, tempered anew for that."""
    weights = data.weights if model is None else tempered(data, model).weights
    return replace(
        data, weights=replace(weights, jitter=0.0, brightest=data.weights.brightest), dtype=weights.quick
    )


def typical_excess(data: ReadingData, model: Model) -> float:
    """The χ² per datum, less what its noise gives, that most detectors have."""
    return max(float(np.median(_excess(data, model)[data.weights.totals > 0])), 0.0)


def for_each_detector(data: ReadingData, model: Model, level: float) -> Model:
    """level: the `typical_excess` that a few detectors have reached, and the others are to reach."""
    return descended(data, _with_own_responses(_steady(data), model), _MOST_STEPS, level + _AS_GOOD)


def descended(data: ReadingData, model: Model, steps: int, target_excess: float) -> Model:
    """Each detector takes as much of its own step as suits it best, until its χ² per datum, less what its
    noise gives, is below `target_excess` or hardly falls.
    """
    unknowns, planes = model.unknowns, data.weights.planes
    own = unknowns.with_priors(**{kind.name: 0.0 for kind in unknowns.fitted if "detector" not in kind.dims})
    names = [kind.name for kind in own.reported if "detector" in kind.dims]
    values, active = {name: model.value(name).copy() for name in names}, np.arange(data.power.shape[2])
    for _ in range(steps):
        here = Model(own, {**model.values, **values}).of_detectors(active)
        few = _steady(
            data.some(np.arange(data.power.shape[0]), active) if len(active) < data.power.shape[2] else data,
            here,
        )
        if not (astray := ((first := _excess(few, here)) > target_excess).any(axis=0)).any():
            break
        if astray.mean() < 0.5:
            some = np.flatnonzero(astray)
            few, here = few.some(np.arange(data.power.shape[0]), some), here.of_detectors(some)
            active, first = active[some], first[:, some]
        gradient, least = here.pull_back(few.compare(here)[1]), first
        step = DetectorEquations(here, few.weights).solve(Step(gradient.alpha, gradient.rest + here.prior[1]))
        for share in _SHARES:
            excess = _excess(few, trial := here.moved(step.plus(step, share - 1)))
            better = np.zeros((2, len(active)), bool)
            better[planes], least = excess < least, np.minimum(excess, least)
            for name in names:
                mask = better[:, None] if name == "alpha" else better
                values[name][..., active] = np.where(mask, trial.value(name), values[name][..., active])
            if (least < first / 3).all():
                break
        if not len(active := active[((least > target_excess) & (least < _FALLING * first)).any(axis=0)]):
            break
    return model.with_values(**values)


def _excess(data: ReadingData, model: Model) -> Real:
    """Each detector's χ² per datum, less what its noise gives: (plane, detector)."""
    response = data.response(model)

    def work(lane: slice) -> Real:
        sums = np.zeros((2, *data.power.shape[1:]))
        for part in data.residuals(response, lane):
            noise = 0 if data.noise else ratio(np.ones(1), data.given[part.block.run])
            sums += (part.weight * (part.residual**2 - noise)).sum(axis=1), (part.weight > 0).sum(axis=1)
        return sums

    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(ratio(*np.sum(in_lanes(work, data.weights.is_large), axis=0)), nan=np.inf)


def rescued(data: ReadingData, model: Model, progress: Progress) -> Model:
    """Detectors that fit far worse than the others start again, several times, from shaken phases.

    With most horns open, the field of a faint sidelobe can settle with the wrong sign.
    """
    (_, n_h, _), planes, rng = model.value("alpha").shape, data.weights.planes, np.random.default_rng(0)
    excess, tried = _excess(data, model), np.zeros(data.power.shape[2], int)
    limit = _ASTRAY + 3 * max(float(np.quantile(excess[data.weights.totals > 0], 0.25)), 0)
    readings = sample(data, _READINGS * n_h, 12)
    for _ in range(_ATTEMPTS):
        worst = np.where(tried < 2, excess.max(axis=0), 0)
        if not len(astray := np.argsort(-worst)[: min(_AT_ONCE, np.count_nonzero(worst > limit))]):
            break
        progress(f"starting {len(astray)} detectors again")
        copies = np.repeat(astray, _STARTS)
        few, start = data.some(readings, copies), model.of_detectors(copies)
        shake = _SHAKE * (np.arange(len(copies)) % _STARTS > 0)
        alpha = start.value("alpha")
        level = np.sqrt((abs(alpha) ** 2).mean(axis=2, keepdims=True) / (abs(alpha) ** 2).mean())
        even = ratio(alpha, abs(alpha)) * np.where(
            level < 0.3, abs(alpha), np.sqrt((abs(alpha) ** 2).mean(axis=1, keepdims=True))
        )
        start = start.with_values(
            alpha=np.where(shake > 0, even, alpha) * np.exp(1j * shake * rng.standard_normal(alpha.shape))
        )
        found = descended(few, start, _MOST_STEPS, limit / 3)
        each = _excess(_steady(few), found).reshape(-1, len(astray), _STARTS)
        best, values = each.argmin(axis=2), {}
        for name in (kind.name for kind in model.unknowns.reported if "detector" in kind.dims):
            values[name] = model.value(name).copy()
            for plane, chosen in zip(range(2)[planes], best, strict=True):
                values[name][plane][..., astray] = found.value(name)[plane][
                    ..., _STARTS * np.arange(len(astray)) + chosen
                ]
        tried[astray] += each.min(axis=2).max(axis=0) > excess[:, astray].max(axis=0) / 2
        model, excess[:, astray] = model.with_values(**values), each.min(axis=2)
    return model


def _with_own_responses(data: ReadingData, model: Model) -> Model:
    """With each detector's best gain, κ and offset, which are linear and far stiffer than its other α."""
    planes, unknowns, names = data.weights.planes, model.unknowns, ("compression", "detector_offset")
    brightest, sums = data.weights.brightest[:, None], np.zeros((*data.power.shape[1:], 4, 4))
    for _, weight, _, residual, absorbed, slope, _ in data.residuals(data.response(model)):
        columns = np.stack(
            [slope * absorbed, -(absorbed**2) / brightest, np.ones_like(slope), residual]
        ).transpose(1, 3, 0, 2)
        sums += (columns * weight.mT[:, :, None]) @ columns.mT
    is_free = np.array([True, *map(unknowns.is_fitted, names)])
    matrix, pull = sums[..., :3, :3] * np.outer(is_free, is_free), sums[..., :3, 3:] * is_free[:, None]
    ridge = 1e-9 * np.einsum("eqkk->eqk", matrix) + [0, _ANY_COMPRESSION**-2, 0]
    step = np.linalg.solve(matrix + np.where(ridge > 0, ridge, 1)[..., None] * np.eye(3), pull)
    gain, *changes = np.moveaxis(step[..., 0], -1, 0)
    values = {name: model.value(name).copy() for name in ("alpha", *filter(unknowns.is_fitted, names))}
    values["alpha"][planes] *= np.sqrt((1 + gain).clip(0.1, 10))[:, None]
    for name, change in zip(names, (changes[0] / (1 + gain).clip(0.1, 10) ** 2, changes[1]), strict=True):
        if name in values:
            values[name][planes] += change
    return model.with_values(**values)
