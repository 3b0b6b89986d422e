"""The plate's minima if all horns change alike, from many starts at once.

The unknowns are J_hwp, a gain and an e for each plane, and to first order whatever else changes the
coherence. The data are one real number for each plane, term and channel.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Mask, Real, as_complex, as_real, ratio, shares
from fringecal.polarimetry.jones import diagonal, off_diagonal
from fringecal.solver.start.plate_minima import numbers_seen, reflected_plates
from fringecal.unknowns.model import Model

_RANDOM_STARTS = 96
_MOST_STEPS = 150
_MOST_MINIMA = 20
_LEAST_SPREAD = 0.01  # of the random starts about the ideal plate
_SETTLED = 1e-3  # χ² that a step promises
_HOPELESS = 50.0  # χ² above the deepest, beyond what the horns' differences could make up


class Quadratic(NamedTuple):
    """χ² as a function of the m that all horns share. ports: (plane, horn), those that have data.

    metric: (channel, plane × term, plane × term). pull: (plane, term × channel), the slope of −χ²/2.
    differences: the χ² of a unit m that differs at random from horn to horn.
    """

    ports: Mask
    metric: Real
    differences: float
    pull: Real


class PlateStart(NamedTuple):
    """doubt: about how much the differences between the horns could change its χ²."""

    chi2: float
    model: Model
    doubt: float


class _Problem:
    """A point holds J_hwp (8 numbers), δ ln gain (2), δe (4) and the other numbers that change W."""

    def __init__(self, model: Model, quadratic: Quadratic) -> None:
        unknowns, horns = model.unknowns, model.parameters.horn_jones
        share = shares(quadratic.ports, 1)
        relative = ratio(off_diagonal(horns), diagonal(horns)).T
        self.e = (share * relative).sum(axis=1)
        self.spread = float((share * abs(relative - self.e[:, None]) ** 2).sum())
        self.kernel = model.setup.terms.kernel
        indices, plate = unknowns.indices.coherence, unknowns.indices_of("hwp_jones")
        others = ~np.isin(indices, plate)
        self.linear = model.derivatives.shared_coherence[others]
        self.origin = np.r_[as_real(model.parameters.hwp_jones).ravel(), np.zeros(6 + others.sum())]

        # χ² = |root · (m − m₀) − target|², less a constant.
        values, vectors = np.linalg.eigh(quadratic.metric)
        values = np.where(values > 1e-12 * values.max(), values, 0)
        self.root = vectors.mT * np.sqrt(values)[..., None]
        pull = quadratic.pull.reshape(-1, len(values)).T[..., None]
        self.target = ratio((vectors.mT @ pull)[..., 0], np.sqrt(values))
        self.signal, self.first = float(values.max()), self._predict(self.origin[None], sloped=False)[..., 0]

        # The priors as rows. A convention, and an e that is held, are priors as tight as the data.
        e_places = unknowns.indices.rows if unknowns.is_fitted("horn_jones") else None
        e_weight, e_offset = np.full((2, 2), self.signal), np.zeros((2, 2))
        if e_places is not None:
            e_weight = unknowns.precision[e_places].sum(axis=1)
            e_offset = ratio((unknowns.precision * model.offsets)[e_places].sum(axis=1), e_weight)
        precision = np.r_[
            unknowns.precision[plate], 0, 0, e_weight.ravel(), unknowns.precision[indices[others]]
        ]
        offsets = np.r_[model.offsets[plate], 0, 0, e_offset.ravel(), model.offsets[indices[others]]]
        ties = np.zeros((4, len(precision)))
        ties[[0, 0, 1, 1], [0, 6, 1, 7]] = np.tile([1, -1], 2) * unknowns.is_free("hwp_jones")  # h_x = h_y
        ties[[2, 2, 3, 3], [10, 12, 11, 13]] = np.tile([1, -1], 2) * (
            ties.any() and unknowns.is_free("horn_jones")
        )
        self.rows = np.vstack([np.diag(np.sqrt(precision)), np.sqrt(self.signal) * ties])
        self.offsets = np.r_[np.sqrt(precision) * offsets, np.zeros(4)]

    def _predict(self, points: Real, sloped: bool) -> Real:
        """(start, plane, term × channel, ·): m, and if `sloped` then its slope by each number."""
        count, plate = len(points), as_complex(points[:, :8])
        e, one = self.e + as_complex(points[:, 10:14]), np.ones(count)
        rows = np.array([[one, e[:, 0]], [e[:, 1], one]]).transpose(2, 0, 1) * np.exp(
            points[:, 8:10, None].clip(-9, 9)
        )
        half = (plate.conj() @ self.kernel.swapaxes(0, 1).reshape(4, -1)).reshape(count, 4, -1, 4)
        outer = (rows[..., None] * rows.conj()[:, :, None]).reshape(count, 2, 4)
        linear = self.linear.reshape(*self.linear.shape[:2], 4)
        coherence = np.einsum("nk,nkca->nca", plate, half) + np.tensordot(points[:, 14:], linear, 1)
        m = (outer @ coherence.mT).real
        if not sloped:
            return m[..., None]
        by_plate, slope = half @ outer.mT[:, None], np.zeros((*m.shape, points.shape[1]))
        slope[..., :8] = 2 * as_real(by_plate.conj().transpose(0, 3, 2, 1))
        slope[..., 14:] = np.tensordot(outer, linear, (2, 2)).real.mT
        for plane in range(2):
            by_e = (coherence[..., 2 - 2 * plane : 4 - 2 * plane] @ rows[:, plane, :, None].conj()) * rows[
                :, plane, plane, None, None
            ]
            slope[:, plane, :, 8 + plane] = 2 * m[:, plane]
            slope[:, plane, :, 10 + 2 * plane : 12 + 2 * plane] = 2 * as_real(by_e.conj())
        return np.concatenate([m[..., None], slope], axis=-1)

    def residuals(self, points: Real, sloped: bool = False) -> Real:
        """(start, row, ·): the residuals, and if `sloped` then their Jacobian."""
        both, count = self._predict(points, sloped), len(points)
        both[..., 0] -= self.first
        white = self.root @ both.reshape(count, -1, len(self.root), both.shape[-1]).swapaxes(1, 2)
        white = white.reshape(count, -1, both.shape[-1])
        white[..., 0] -= self.target.ravel()
        prior = np.empty((count, len(self.rows), both.shape[-1]))
        prior[..., 0] = (points - self.origin) @ self.rows.T + self.offsets
        prior[..., 1:] = self.rows[:, : both.shape[-1] - 1]
        return np.concatenate([white, prior], axis=1)

    def chi2(self, points: Real) -> Real:
        return (self.residuals(points)[..., 0] ** 2).sum(axis=1)

    def descend(self, points: Real) -> Real:
        """Levenberg–Marquardt.

        Each step is corrected for the valley's bend by a second with the same matrix.
        """
        points, damping, active = points.copy(), np.full(len(points), 1e-6), np.arange(len(points))
        ridge = self.signal * np.eye(points.shape[1])
        for _ in range(_MOST_STEPS):
            both = self.residuals(points[active], sloped=True)
            residual, jacobian = both[..., 0], both[..., 1:]
            normal = jacobian.mT @ jacobian + damping[active, None, None] * ridge
            step = -np.linalg.solve(normal, jacobian.mT @ residual[..., None])
            linear = residual + (jacobian @ step)[..., 0]
            trial = points[active] + step[..., 0]
            trial -= np.linalg.solve(normal, jacobian.mT @ (self.residuals(trial) - linear[..., None]))[
                ..., 0
            ]
            chi2 = (residual**2).sum(axis=1)
            better = self.chi2(trial) < chi2
            points[active[better]] = trial[better]
            is_settled = (chi2 - (linear**2).sum(axis=1) < _SETTLED) & ((damping[active] < 1e-12) | ~better)
            damping[active] = np.maximum(damping[active] * np.where(better, 0.1, 30), 1e-15)
            if not len(active := active[~is_settled & (damping[active] < 1e3)]):
                break
        return points


def _starts(model: Model, problem: _Problem) -> Real:
    """The mirror image, each linear source's reflections, and plates at random."""
    parameters, modulation, origin = model.parameters, model.setup.modulation, problem.origin
    starts = [np.r_[as_real(parameters.hwp_jones.conj()).ravel(), origin[8:]]]
    if numbers_seen(modulation) < 4:  # without the 2θ terms the minima merge into a valley
        return np.array(starts)
    mean = np.array([[1, problem.e[0]], [problem.e[1], 1]])
    sources = np.unique((modulation.stokes / modulation.stokes[:, :1]).round(6), axis=0)
    for stokes in sources[np.hypot(*sources[:, 1:3].T) > 0.5][:3]:
        with np.errstate(all="ignore"):
            plates = reflected_plates(stokes, replace(parameters, horn_jones=mean[None]))
        for other in plates:
            e = off_diagonal(other.horn_jones[0]) / diagonal(other.horn_jones[0]) - problem.e
            starts.append(np.r_[as_real(other.hwp_jones).ravel(), 0, 0, as_real(e), origin[14:]])
    # They are part of the method and owe nothing to the data, so they are always the same.
    rng, random = np.random.default_rng(0), np.tile(origin, (_RANDOM_STARTS, 1))
    spread = max(
        _LEAST_SPREAD, float(np.sqrt(np.mean(model.offsets[model.unknowns.spans["hwp_jones"]] ** 2)))
    )
    draws = spread * rng.uniform(0.5, 2.5, (_RANDOM_STARTS, 1)) * rng.standard_normal((_RANDOM_STARTS, 6))
    random[:, 1:8:2], random[:, 11:14:2] = draws[:, :4], draws[:, 4:] / 2 - problem.e.imag
    every = np.vstack([starts, random])
    return every[np.isfinite(every).all(axis=1)]


def plate_starts(model: Model, quadratic: Quadratic) -> list[PlateStart]:
    """The model's own minimum, and then each other that could be as deep.

    model: as a descent leaves it, with 1 − g in α.
    """
    try:
        problem = _Problem(model, quadratic)
        points = problem.descend(np.vstack([problem.origin, _starts(model, problem)]))
    except np.linalg.LinAlgError:  # a fit that is far from any instrument has no plates to choose from
        return [PlateStart(0.0, model, 0.0)]
    chi2 = problem.chi2(points)
    doubt = quadratic.differences * problem.spread * np.sum((points - problem.origin)[:, :14] ** 2, axis=1)
    hopeful = chi2 - chi2.min() < _HOPELESS + 30 * doubt
    hopeful &= abs(points[:, :8] - as_real(model.unknowns.nominal["hwp_jones"]).ravel()).max(axis=1) < 0.5
    kept = [0]
    for number in np.flatnonzero(hopeful)[np.argsort(chi2[hopeful], kind="stable")]:
        # Two points are in one basin if χ² does not rise between them.
        between = problem.chi2((points[kept] + points[number]) / 2)
        is_lower = chi2[number] < chi2[kept] - 1
        if (
            len(kept) <= _MOST_MINIMA
            and (is_lower | (between > np.maximum(chi2[kept], chi2[number]) + 0.5)).all()
        ):
            kept.append(int(number))
    return [
        PlateStart(float(chi2[k]), _moved(model, points[k] - problem.origin), float(doubt[k])) for k in kept
    ]


def _moved(model: Model, change: Real) -> Model:
    unknowns = model.unknowns
    e = as_complex(change[10:14])
    parts = {"alpha": change[8:10, None, None], "horn_jones": np.array([[0, e[0]], [e[1], 0]])}
    step = unknowns.step(parts | {"hwp_jones": as_complex(change[:8]).reshape(2, 2)})
    indices = unknowns.indices.coherence
    step.rest[indices[~np.isin(indices, unknowns.indices_of("hwp_jones"))]] = change[14:]
    return model.moved(step)
