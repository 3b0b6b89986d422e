"""The covariance from the whole Fisher matrix."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from fringecal.arrays import Array, Complex, Mask, Real, as_complex, as_real, blocks
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.direct import Elimination
from fringecal.solver.linear.system import System
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import GaugeTangent
from fringecal.unknowns.kind import Parts
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

# An eigenvalue of the scaled Fisher matrix below this is rounding error: the data leave its direction free.
_NULL = 1e-13
# A quantity is unconstrained if free directions, given this eigenvalue, would dominate its variance.
_PROBE = 1e-16
_REGULAR = 1e12  # the most that a scaled variance may be for a Cholesky factor to be trusted


def eigenmodes(matrix: Real, prior: Real) -> tuple[Real, Mask]:
    """Rows whose outer products add up to the inverse, and which of them are free and so have no true length.

    matrix: scaled; its lower triangle counts. prior: the priors' part of its diagonal.
    """
    values, vectors = np.linalg.eigh(matrix)
    is_free = values < _NULL
    if (weak := is_free.copy()).any() and prior.any():
        # Rounding has hidden whatever holds these directions. The priors' part of it is known.
        values[weak], turn = np.linalg.eigh((vectors[:, weak].T * prior) @ vectors[:, weak])
        vectors[:, weak], is_free[weak] = (
            vectors[:, weak] @ turn,
            values[weak] < prior[prior > 0].min(initial=1) / 1e3,
        )
    return (vectors / np.sqrt(np.where(is_free, _PROBE, values))).T, is_free


def inverse_modes(matrix: Real, prior: Real) -> tuple[Real, Mask]:
    """The same from the upper triangle, and by a Cholesky factor where that shows that none is free."""
    upper, failed = lapack.dpotrf(matrix)
    if not failed:
        modes = lapack.dtrtri(upper, overwrite_c=True)[0].T
        variances = np.einsum("mk,mk->m", modes, modes)
        if variances.max() < _REGULAR and variances.sum() < 1 / _NULL:
            return modes, np.zeros(len(modes), bool)
    return eigenmodes(matrix.T, prior)


class ExactCovariance:
    """The exact covariance at a model that is in the gauge.

    It is a sum of independent parts: modes of the whole instrument, as many as the Schur complement
    has rows, and each detector's own scatter in α with everything else held.
    """

    def __init__(self, model: Model, weights: Weights, anchors: Anchors | None = None) -> None:
        self._model, self._unknowns, self._alpha = model, model.unknowns, model.value("alpha")
        self._tangent = GaugeTangent(model, anchors or Anchors.seen(weights, self._alpha.shape[-1]))
        system = System(model, weights)
        self._elimination = Elimination(system, 0.0)
        self.loose_detectors = self._elimination.free_alpha > 0
        self.loose_horns, self.loose_ports = (
            self._loose(system, "horn_position")[0],
            self._loose(system, "horn_jones"),
        )
        self._reduced_modes, self.is_free = inverse_modes(self._elimination.schur.T, system.prior)
        self.extra_degeneracies = int(self.is_free.sum() + self._elimination.free_alpha.sum())
        self.sigma_samples: list[dict[str, Array]] = []

    def _loose(self, system: System, name: str) -> Mask:
        """(plane, horn): where a kind's own numbers are free with all but α held."""
        if not self._unknowns.is_fitted(name):
            return np.zeros(self._alpha.shape[:2], bool)
        indices = system.place[self._unknowns.indices_of(name)]
        own, null = self._elimination.schur[indices[..., None], indices[..., None, :]], system.null[indices]
        return np.linalg.eigvalsh(own - null @ null.mT)[..., 0] < _NULL

    def modes(self, some: slice = slice(None)) -> Step:
        """The modes of the whole instrument, 1σ long; those marked in `is_free` have no true length."""
        return self._tangent.project(self._elimination.expand(0.0, self._reduced_modes[some]))

    def deviation(self, gradient: Parts) -> float:
        local, reduced = self._elimination.reduce(self._tangent.adjoint(self._unknowns.step(gradient)))
        power = (self._reduced_modes @ reduced) ** 2
        variance = (local**2).sum() + power[~self.is_free].sum()
        return math.inf if power[self.is_free].sum() > variance else math.sqrt(variance)

    def response(self, gradient: Step) -> Step:
        """F⁻¹ gradient, with the free directions left out: how far a small misfit moves the solution."""
        local, reduced = self._elimination.reduce(gradient)
        modes = self._reduced_modes[~self.is_free]
        return self._elimination.expand(local[..., None], (modes.T @ (modes @ reduced))[None])[0]

    def draws(self, rng: np.random.Generator, count: int, free: bool = False) -> Step:
        reduced = (
            rng.standard_normal((count, len(self.is_free))) * (self.is_free == free)
        ) @ self._reduced_modes
        local = 0.0 if free else rng.standard_normal((*self._elimination.whitener.shape[:-1], count))
        return self._tangent.project(self._elimination.expand(local, reduced))

    def sigma(self) -> dict[str, Array]:
        return self._sigma

    @cached_property
    def _sigma(self) -> dict[str, Array]:
        alpha, unknowns = self._alpha, self._unknowns
        # The variance from the constrained modes, and from the free ones.
        of_alpha, of_rest = np.zeros((2, *as_real(alpha).shape)), np.zeros((2, unknowns.size))
        for some in blocks(len(self.is_free), alpha.size, budget=2**17):
            modes, kinds = self.modes(some), np.stack([~self.is_free[some], self.is_free[some]]).astype(float)
            changes = np.moveaxis(modes.alpha, 0, -1) * alpha[..., None]
            for part, values in enumerate((changes.real, changes.imag)):
                of_alpha[..., part::2] += np.moveaxis(np.square(values) @ kinds.T, -1, 0)
            of_rest += kinds @ modes.rest**2
        local_alpha, local_jones = self._local_variance()
        of_alpha[0] += local_alpha
        of_rest[0, unknowns.spans["horn_jones"]] += local_jones.ravel()
        by_alpha, by_rest = (np.where(v[1] > v[0], np.inf, np.sqrt(v[0])) for v in (of_alpha, of_rest))
        return self._model.sigmas(as_complex(by_alpha), by_rest)

    def _scatter(self) -> Complex:
        """(mode, plane, horn, detector); each detector and plane is excited independently."""
        return as_complex(self._elimination.whitener).transpose(2, 0, 3, 1)

    def _alpha_variance(self, relative: Complex) -> Real:
        return (as_real(self._tangent.split.without_phase(relative) * self._alpha) ** 2).sum(axis=0)

    def _local_variance(self) -> tuple[Real, Real]:
        """What the detectors' own scatter adds to α, and through 1 − g to J_horn."""
        split, scatter, alpha_variance = self._tangent.split, self._scatter(), self._alpha_variance
        shares = split.gain_shares(scatter)
        flat = as_real(shares.transpose(1, 0, 3, 2)).reshape(2, -1, len(scatter))
        values, vectors = np.linalg.eigh(flat.mT @ flat)
        gain = as_complex((vectors * np.sqrt(values.clip(0))[:, None]).mT).swapaxes(0, 1)[..., None]
        # α loses to 1 − g the shares of all detectors, and only its own share is correlated with it.
        alpha = alpha_variance(scatter - shares) + alpha_variance(gain) - alpha_variance(shares)
        return alpha.clip(0), (as_real(split.scaled_rows(gain)) ** 2).sum(axis=0)
