"""The plate's other minima, looked for on two reduced problems that need no pass over the data.

Minima of the plate differ in m and hardly in the geometry. With β and the shape of α held, χ² is a quadratic
in the m of every baseline, which the slopes at one minimum give whole. `identical_horns` searches that from
many starts, and each minimum that it finds is then refined here with every horn's own gain and e.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from fringecal.arrays import Complex, ratio
from fringecal.data.interface import Fringes
from fringecal.instrument.measurement import Factors
from fringecal.kernels.pairs import Pairs, pointing_pairs, second, square
from fringecal.kernels.weights import Weights
from fringecal.solver.descent.identical_horns import PlateStart, Quadratic, plate_starts
from fringecal.solver.descent.levenberg_marquardt import Descent, descend
from fringecal.solver.linear.coarse import CoarseFactor
from fringecal.solver.linear.system import System
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step

_MOST_STEPS = 30


class _Reduced(Fringes):
    """`Data` near a minimum, for models that differ from it only in m and in a factor on each port's α.

    overlaps: (plane, s, term, term, horn, horn), the sums over q and p of `fringecal.kernels.pairs`.
    """

    noise = None
    dark = None

    def __init__(self, minimum: Descent, weights: Weights) -> None:
        assert isinstance(minimum.slopes, Factors)
        self.setup, self.weights = minimum.model.unknowns.given, weights
        self._factors, self.slopes = minimum.model.factors, minimum.slopes.m
        model, n_h = weights.weighted(self._factors), len(weights.measured)
        terms = model.m.shape[1] // len(weights.channel)
        overlaps = [
            Pairs().hermitian_gram(square(s, model.alpha[plane]))
            * pointing_pairs(weights, by_pointing=roll).hermitian_gram(square(s, model.beta[plane]))
            for plane in range(2)
            for s in range(2)
            for *_, roll in model.term_pairs
        ]
        self.overlaps: Complex = np.reshape(overlaps, (2, 2, terms, terms, n_h, n_h))

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """χ² counts from the minimum, and the slopes have one detector."""
        first, terms = self._factors, self.overlaps.shape[2]
        gain = ratio((model.alpha * first.alpha.conj()).sum(axis=2), (abs(first.alpha) ** 2).sum(axis=2))
        pair_gain = (gain[:, :, None] * gain.conj()[:, None])[:, None]
        change = model.m * pair_gain - first.m
        by_term = change.reshape(2, terms, -1, *change.shape[2:])
        image = sum(
            np.einsum("etuij,eucij->etcij", self.overlaps[:, s], second(s, by_term)) for s in range(2)
        )
        slopes = self.slopes - (image * self.weights.channel[:, None, None]).reshape(change.shape)
        chi2 = -float(np.sum((slopes + self.slopes) * change).real)
        by_gain = 2 * (slopes * pair_gain * model.m).sum(axis=(1, 3))[..., None]
        return chi2, Factors(by_gain, np.zeros_like(model.beta), slopes * pair_gain)


class _PooledEquations:
    def __init__(self, model: Model, weights: Weights, residual_hessian: ResidualHessian) -> None:
        self._system = System(model, weights, pooled=True)
        self._system.set_residual_hessian(residual_hessian)

    def solve(self, gradient: Step, damping: float) -> Step:
        return CoarseFactor(self._system, damping).solve(gradient)


def _starts(minimum: Descent, weights: Weights) -> tuple[_Reduced, Model, list[PlateStart]]:
    """The reduced problem, the minimum among its unknowns, and what `plate_starts` makes of that."""
    reduced, unknowns = _Reduced(minimum, weights), minimum.model.unknowns
    held = unknowns.with_priors(**{kind.name: 0.0 for kind in unknowns.fitted if kind.acts_on == "beta"})
    model = Model(held, minimum.model.values)
    plain = block_diag(*reduced.overlaps.real.sum(axis=(1, 4, 5)))
    metric, ports = plain * weights.channel[:, None, None], weights.seen_alpha(1).max(axis=2)
    largest = float(np.linalg.eigvalsh(metric).max())
    return (
        reduced,
        model,
        plate_starts(model, Quadratic(ports, metric, largest, reduced.slopes.real.sum(axis=(2, 3)))),
    )


def likeliest_plate(near: Descent, weights: Weights) -> Model:
    """From a model that is near some minimum, one near the deepest for identical horns."""
    own, *others = _starts(near, weights)[2]
    start = min([own, *(other for other in others if other.chi2 < own.chi2 - 1)], key=lambda one: one.chi2)
    return Model(near.model.unknowns, start.model.values)


def other_plates(minimum: Descent, weights: Weights, dof: int, limit: int) -> list[Descent]:
    """The deepest first, with the χ² that the reduced problem gives them.

    A descent that ran out of steps in a long valley has the end of that valley among them.
    """
    reduced, model, starts = _starts(minimum, weights)
    found = []
    for _, start, _ in starts[int(minimum.at_minimum) :]:
        other = descend(reduced, start, _PooledEquations, dof, min(limit, _MOST_STEPS), lambda _: None)
        chi2 = minimum.chi2 + other.chi2 - model.prior[0]
        found.append(replace(other, model=Model(minimum.model.unknowns, other.model.values), chi2=chi2))
    return sorted(found, key=lambda other: other.chi2)
