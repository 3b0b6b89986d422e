"""Whether the detectors are where the observation lists them."""

import numpy as np

from fringecal.arrays import Complex, Index, Real, ratio
from fringecal.data.stored import StoredData
from fringecal.instrument.measurement import factorise
from fringecal.polarimetry.jones import diagonal
from fringecal.solver.descent.rounds import Fit
from fringecal.solver.uncertainty.sigmas import Estimate
from fringecal.solver.verdict.findings import Fault
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.model import Model

_BASELINES = 60  # the shortest, on which an error of the pointing matters least
_COHERENT, _APART = 0.75, 0.12
_LEAST_DETECTORS = 3


def from_fringes(data: StoredData) -> tuple[Complex, Complex]:
    setup, observation = data.setup, data.observation
    position, model = setup.instrument.horn_position, factorise(setup, setup.nominal()).of_planes(data.planes)
    found, ideal = [], []
    for i, j, fringe, weight, _ in data.blocks(_shortest(position, observation.horn_i, observation.horn_j)):
        u, v, m = model.on_baselines(i, j)
        found.append(np.einsum("ebpcq,ebpc->bq", fringe * weight, (v[..., None] * m).conj()))
        ideal.append(u[0] / abs(u[0]))
    return np.concatenate(found), np.concatenate(ideal)


def from_alpha(model: Model, seen: Anchors) -> tuple[Complex, Complex]:
    """Readings give no fringe without a fit, but α is free to follow them."""
    instrument = model.unknowns.given.instrument
    i, j = np.triu_indices(len(instrument.horn_position), 1)
    rows = _shortest(instrument.horn_position, i, j)
    field = model.value("alpha") * diagonal(model.value("horn_jones")).T[..., None] * seen.alpha
    found, ideal = (x[..., i[rows], :] * x[..., j[rows], :].conj() for x in (field, instrument.nominal_alpha))
    return found.sum(axis=0), ideal / abs(ideal)


def _shortest(position: Real, i: Index, j: Index) -> Index:
    length = np.linalg.norm(position[i] - position[j], axis=1)
    rows = np.argsort(length, kind="stable")[:_BASELINES]
    return np.sort(rows[length[rows] < 1.5 * length.min()])


def misplaced_detectors(fit: Fit, estimate: Estimate) -> Fault | None:
    """The phase of a short baseline's fringe says where in the focal plane a detector is."""
    measured, expected = fit.strategy.short_baselines(fit.data, estimate.model, estimate.seen)
    if (used := measured.any(axis=0)).sum() < _LEAST_DETECTORS:
        return None
    measured = ratio(measured, abs(measured).sum(axis=0))[:, used]

    def coherence(phases: Complex) -> float:
        """A phase that all detectors share is a pointing's offset, and is allowed."""
        return float(abs((measured * phases.conj()).mean(axis=1)).sum())

    if fit.strategy.follows_any_order:  # aberrations can move a detector anywhere, but not reverse all
        is_reversed = coherence(expected[:, ::-1][:, used]) > max(
            _COHERENT, coherence(expected[:, used]) + _APART
        )
        return Fault.DETECTORS_REVERSED if is_reversed else None
    best = float(np.median((measured.T @ expected.conj()).real.max(axis=1)))  # each at its likeliest place
    if best < _COHERENT or coherence(expected[:, used]) > best - _APART:
        return None
    is_reversed = coherence(expected[:, ::-1][:, used]) > best - _APART / 2
    return Fault.DETECTORS_REVERSED if is_reversed else Fault.DETECTORS_MISPLACED
