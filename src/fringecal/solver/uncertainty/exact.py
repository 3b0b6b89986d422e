"""Cramér–Rao uncertainties: the inverse of the Fisher matrix, in the gauge of `fix_gauge`."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from fringecal.arrays import Complex, Mask, Real, as_complex, as_real, blocks
from fringecal.instrument.measurement import Parameters
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.direct import Elimination
from fringecal.solver.linear.system import System
from fringecal.unknowns.gauge import Anchors, GaugeTangent
from fringecal.unknowns.model import Model
from fringecal.unknowns.nuisance import split
from fringecal.unknowns.step import Step

# An eigenvalue of the scaled Fisher matrix below this is rounding error: the data leave its direction free.
_NULL = 1e-13
# A quantity is unconstrained if free directions, given this eigenvalue, would dominate its variance.
_PROBE = 1e-16


class Covariance(Protocol):
    """extra_degeneracies: free directions beyond those of the gauge.
    sigma_samples: independent estimates whose mean square is `sigma()`; none if that is exact.
    loose_detectors: (plane, detector), loose_ports: (plane, horn) and loose_horns: (horn,) are free even
    with the rest of the instrument held.
    """

    extra_degeneracies: int
    sigma_samples: list[Parameters]
    loose_detectors: Mask
    loose_ports: Mask
    loose_horns: Mask

    def sigma(self) -> Parameters:
        """σ of every unknown. A complex entry holds that of the real part and that of the imaginary part."""

    def deviation(self, gradient: Step) -> float:
        """σ of a function of the parameters that feels no null direction but the rotation."""

    def draw(self, rng: np.random.Generator) -> Step:
        """An error, in the gauge, such as other noise could have left."""


class ExactCovariance:
    """The exact covariance at a model that is in the gauge.

    It is a sum of independent parts: modes of the whole instrument, one for each eigenvector of the Schur
    complement, and each detector's own scatter in α with everything else held.
    """

    def __init__(self, model: Model, weights: Weights, anchors: Anchors | None = None) -> None:
        self._parameters = model.parameters
        anchors = anchors or Anchors.of(weights.seen_alpha(model.parameters.alpha.shape[-1]))
        self._tangent = GaugeTangent(model.setup.instrument, model.parameters, anchors)
        system = System(model, weights)
        self._elimination = Elimination(system, 0.0)
        self._rest_size = system.rest_size
        self.loose_detectors = self._elimination.free_alpha > 0
        pairs, n_h = np.arange(system.horn_size).reshape(-1, 2), len(model.parameters.horn_position)
        own = self._elimination.schur[pairs[..., None], pairs[:, None]]
        loose = np.linalg.eigvalsh(own - system.null[pairs] @ system.null[pairs].mT)[:, 0] < _NULL
        self.loose_horns, self.loose_ports = loose[:n_h], loose[n_h + 4 : 3 * n_h + 4].reshape(2, n_h)
        values, vectors = np.linalg.eigh(self._elimination.schur)
        self.is_free = values < _NULL
        self._reduced_modes = (vectors / np.sqrt(np.where(self.is_free, _PROBE, values))).T
        self.extra_degeneracies = int(self.is_free.sum() + self._elimination.free_alpha.sum())
        self.sigma_samples: list[Parameters] = []
        # A step keeps the nuisance's conventions if `_further` × (`_dual` · step) is taken from it.
        self._further = (
            model.nuisance.null_directions(model.setup, model.parameters) if model.nuisance else None
        )
        if self._further is not None:
            constraints = model.nuisance.constraints(
                model.setup, model.parameters, anchors, weights.seen_pointings
            )
            self._dual = np.linalg.solve(constraints @ self._further.rest.T, constraints)

    def _project(self, steps: Step) -> Step:
        if self._further is None:
            return self._tangent.project(steps)
        amounts = steps.rest @ self._dual.T
        along = Step(np.tensordot(amounts, self._further.alpha, 1), amounts @ self._further.rest)
        own, further = self._split(steps.plus(along, -1))
        own = self._tangent.project(own)
        return Step(own.alpha, np.concatenate([own.rest, further], axis=-1))

    def _split(self, step: Step) -> tuple[Step, Real]:
        return split(step, len(self._parameters.pointing_direction))

    @cached_property
    def modes(self) -> Step:
        """The modes of the whole instrument, 1σ long; those marked in `is_free` have no true length."""
        return self._split(self._modes(slice(None)))[0]

    def _modes(self, some: slice) -> Step:
        return self._project(self._elimination.expand(0.0, self._reduced_modes[some]))

    def deviation(self, gradient: Step) -> float:
        gradient = self._tangent.unrotated(gradient)
        if self._further is not None:
            gradient = Step(gradient.alpha, np.pad(gradient.rest, (0, self._rest_size - len(gradient.rest))))
            felt = np.array([gradient.dot(self._further[k]) for k in range(len(self._dual))])
            gradient = Step(gradient.alpha, gradient.rest - felt @ self._dual)
        local, reduced = self._elimination.reduce(gradient)
        power = (self._reduced_modes @ reduced) ** 2
        variance = (local**2).sum() + power[~self.is_free].sum()
        return math.inf if power[self.is_free].sum() > variance else math.sqrt(variance)

    def response(self, gradient: Step) -> Step:
        """F⁻¹ gradient, with the free directions left out: how far a small misfit moves the solution."""
        local, reduced = self._elimination.reduce(gradient)
        modes = self._reduced_modes[~self.is_free]
        return self._elimination.expand(local, (modes.T @ (modes @ reduced))[None])[0]

    def own_alpha_variance(self) -> Real:
        """The part of α's variance that no other detector can lessen, as (plane, horn, 2 × detector)."""
        return self._alpha_variance(self._scatter())

    def draw(self, rng: np.random.Generator) -> Step:
        reduced = rng.standard_normal((1, len(self.is_free))) @ self._reduced_modes
        local = rng.standard_normal(self._elimination.whitener.shape[:-1])
        return self._split(self._project(self._elimination.expand(local, reduced)[0]))[0]

    def sigma(self) -> Parameters:
        own = self._split(self._sigmas)[0]
        position, pointing, plate, rows = own.parts()
        return Parameters(own.alpha, position, pointing, rows.swapaxes(0, 1), plate)

    def nuisance_sigma(self) -> Real:
        """Of the logarithms of the widths and the powers."""
        return self._split(self._sigmas)[1]

    @cached_property
    def _sigmas(self) -> Step:
        alpha = self._parameters.alpha
        # The variance from the constrained modes, and from the free ones.
        of_alpha, of_rest = np.zeros((2, *as_real(alpha).shape)), np.zeros((2, self._rest_size))
        for some in blocks(len(self.is_free), alpha.size, budget=2**20):
            modes, kinds = (
                self._modes(some),
                np.stack([~self.is_free[some], self.is_free[some]]).astype(float),
            )
            of_alpha += np.tensordot(kinds, as_real(modes.alpha * alpha) ** 2, 1)
            of_rest += kinds @ modes.rest**2
        local_alpha, local_rows = self._local_variance()
        of_alpha[0] += local_alpha
        start = self._parameters.horn_position.size + 8
        of_rest[0, start : start + local_rows.size] += local_rows.ravel()
        by_alpha, by_rest = (np.where(v[1] > v[0], np.inf, np.sqrt(v[0])) for v in (of_alpha, of_rest))
        return Step(as_complex(by_alpha), by_rest)

    def _scatter(self) -> Complex:
        """(mode, plane, horn, detector); each detector and plane is excited independently."""
        return as_complex(self._elimination.whitener).transpose(2, 0, 3, 1)

    def _alpha_variance(self, relative: Complex) -> Real:
        return (as_real(self._tangent.without_phase(relative) * self._parameters.alpha) ** 2).sum(axis=0)

    def _local_variance(self) -> tuple[Real, Real]:
        """What the detectors' own scatter adds to α, and through 1 − g to the horns' rows."""
        tangent, scatter, alpha_variance = self._tangent, self._scatter(), self._alpha_variance
        shares = tangent.gain_shares(scatter)
        flat = as_real(shares.transpose(1, 0, 3, 2)).reshape(2, -1, len(scatter))
        values, vectors = np.linalg.eigh(flat.mT @ flat)
        gain = as_complex((vectors * np.sqrt(values.clip(0))[:, None]).mT).swapaxes(0, 1)[..., None]
        # α loses to 1 − g the shares of all detectors, and only its own share is correlated with it.
        alpha = alpha_variance(scatter - shares) + alpha_variance(gain) - alpha_variance(shares)
        return alpha.clip(0), (as_real(gain * tangent.rows) ** 2).sum(axis=0)
