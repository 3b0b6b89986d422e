"""Whether the detectors are where the observation lists them, judged from the data and the design alone."""

import numpy as np

from fringecal.arrays import Complex, ratio
from fringecal.data.stored import StoredData
from fringecal.instrument.measurement import factorise
from fringecal.solver.verdict.findings import Fault

_BASELINES = 60  # the shortest, on which an error of the pointing matters least
_COHERENT, _APART = 0.75, 0.12
_LEAST_DETECTORS = 3


def misplaced_detectors(data: StoredData) -> Fault | None:
    """The phase of a short baseline's fringe says where in the focal plane a detector is."""
    setup, observation = data.setup, data.observation
    position, model = setup.instrument.horn_position, factorise(setup, setup.nominal()).of_planes(data.planes)
    length = np.linalg.norm(position[observation.horn_i] - position[observation.horn_j], axis=1)
    rows = np.argsort(length, kind="stable")[:_BASELINES]
    found, ideal = [], []
    for i, j, fringe, weight, _ in data.blocks(np.sort(rows[length[rows] < 1.5 * length.min()])):
        u, v, m = model.on_baselines(i, j)
        found.append(np.einsum("ebpcq,ebpc->bq", fringe * weight, (v[..., None] * m).conj()))
        ideal.append(u[0] / abs(u[0]))
    measured, expected = np.concatenate(found), np.concatenate(ideal)
    if (used := measured.any(axis=0)).sum() < _LEAST_DETECTORS:
        return None
    measured = ratio(measured, abs(measured).sum(axis=0))[:, used]

    def coherence(phases: Complex) -> float:
        """A phase that all detectors share is a pointing's offset, and is allowed."""
        return float(abs((measured * phases.conj()).mean(axis=1)).sum())

    best = float(np.median((measured.T @ expected.conj()).real.max(axis=1)))  # each at its likeliest place
    if best < _COHERENT or coherence(expected[:, used]) > best - _APART:
        return None
    is_reversed = coherence(expected[:, ::-1][:, used]) > best - _APART / 2
    return Fault.DETECTORS_REVERSED if is_reversed else Fault.DETECTORS_MISPLACED
