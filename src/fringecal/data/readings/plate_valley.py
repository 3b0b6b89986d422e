"""Keeping a step of a fit to readings on the floor of the plate's bent valley.

Readings measure each channel's m so well that its change at second order can undo a whole step. That change
is known without the data, so the plate, the source and a common gain are corrected for it beforehand.
"""

from dataclasses import replace

import numpy as np

from fringecal.arrays import Complex, Real, shares
from fringecal.instrument.combining import Polarisation, at_pointings
from fringecal.instrument.measurement import jones_rows
from fringecal.kernels.reading_weights import mean_rows
from fringecal.kernels.response import Response
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_CORRECTIONS = 3
_SMALL = 0.3  # beyond which a step or a correction is not one along the valley
_STIFFNESS = 1e3  # against a correction, for a unit change of a number that has no prior


class PlateValley:
    def __init__(self, model: Model, response: Response) -> None:
        self._metric, self._weights = plate_metric(model, response)[0], response.weights
        self._share = shares(response.weights.seen_alpha(0) * 1.0, (1, 2))

    def _form(self, first: Real, other: Real) -> Real:
        """The metric between two batches of changes of m, each (batch, plane, term × channel)."""
        first, other = (x.reshape(len(x), -1, len(self._metric)) for x in (first, other))
        return np.einsum("axc,cxy,byc->ab", first, self._metric, other, optimize=True)

    def moved(self, model: Model, step: Step) -> Model:
        unknowns, moved, effects = model.unknowns, model.moved(step), model.effects(step)
        indices = unknowns.indices.coherence
        rows, turn = (mean_rows(x, self._weights) for x in (jones_rows(model.parameters), effects.rows))
        log_gain = 2 * (self._share * step.alpha.real).sum(axis=(1, 2))[:, None]

        def m(left: Complex, coherence: Complex, right: Complex) -> Real:
            return np.einsum("ea,...cab,eb->...ec", left, coherence, right.conj()).real

        before = model.derivatives.coherence
        wanted = (
            m(rows, (before + effects.coherence), rows)
            + 2 * m(turn, before, rows)
            + log_gain * m(rows, before, rows)
        )
        if not max(abs(log_gain).max(), abs(step.rest[indices]).max(initial=0), abs(turn).max()) < _SMALL:
            return moved
        stiffness = np.r_[np.maximum(unknowns.precision[indices], _STIFFNESS), _STIFFNESS, _STIFFNESS]
        for _ in range(_CORRECTIONS):
            terms, plate, gain = moved.setup.terms, moved.parameters.hwp_jones, np.exp(log_gain)
            now = gain * m(rows + turn, terms.coherence(plate), rows + turn)
            by_number = [
                gain * m(rows + turn, kind.slope(moved), rows + turn)
                for kind, _ in unknowns.groups["coherence"]
            ]
            slopes = np.concatenate([*by_number, np.eye(2)[..., None] * now])
            change = np.linalg.solve(
                self._form(slopes, slopes) + np.diag(stiffness), self._form(slopes, (wanted - now)[None])
            )[:, 0]
            if not abs(change).max() < _SMALL:
                return model.moved(step)
            correction = unknowns.step({"alpha": change[-2:, None, None] / 2})
            correction.rest[indices] = change[:-2]
            moved, log_gain = moved.moved(correction), log_gain + change[-2:, None]
        return moved


def plate_metric(model: Model, response: Response) -> tuple[Real, float]:
    """`Quadratic.metric` and `Quadratic.differences`.

    If all horns are alike, a reading is m times the power N of a unit m, and its source power takes up part
    of any change.
    """
    weights = response.weights
    planes = np.arange(2)[weights.planes]
    response = response.roughly(0.1)
    m = at_pointings(model.setup, model.derivatives.coherence)
    shape = (len(planes), *m.shape[:2], 1)
    vector = np.broadcast_to(np.eye(2, dtype=complex)[planes, None, None, None], (*shape, 2))
    unit = Polarisation(np.ones(shape), vector, np.zeros((*shape, 2, 4), complex))
    norm, by_horn = np.zeros((len(weights.patterns), 2)), np.zeros(m.shape[1])
    for run, horn_fields, _, power in replace(
        response, optics=replace(response.optics, polarisation=unit)
    ).blocks():
        weighted = weights.weight[run] * power
        norm[run, weights.planes] = (weighted * power).sum(axis=2).T
        alone = abs(horn_fields.field[:, :, 0]) ** 2 @ abs(response.optics.alpha) ** 2 * response.gain
        by_horn += np.bincount(
            horn_fields.patterns.channel, (weighted * alone).sum(axis=(0, 2)), len(by_horn)
        )

    pointing, channel = weights.patterns.pointing, weights.patterns.channel
    own = np.einsum("ree->re", m[pointing, channel]).real
    taken = (
        norm
        * own
        * weights.jitter
        / np.sqrt(1 + weights.jitter**2 * (norm * own**2).sum(axis=1, keepdims=True))
    )
    by_plane = norm[..., None] * np.eye(2) - taken[..., None] * taken[:, None]
    by_visit = np.zeros((*m.shape[:2], 2, 2))
    np.add.at(by_visit, (pointing, channel), by_plane)
    roll = np.ones((1, weights.n_p)) if model.setup.roll is None else model.setup.roll
    metric = np.einsum("pcef,tp,up->cetfu", by_visit, roll, roll, optimize=True)
    return metric.reshape(len(metric), 2 * len(roll), -1), float(by_horn.max())
