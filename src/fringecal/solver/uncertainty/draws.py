"""The uncertainty of the instrument as a few draws of its errors, small enough to keep in a file.

The errors of α are nearly a factor for each port, a gain for each detector and an independent scatter. Only
the first two are kept for each draw, and the scatter is drawn again from its size.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Array, Complex, Mask, Real, as_complex, blocks, ratio, shares
from fringecal.solver.covariance import Covariance
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

DRAWS = 100
_FREE_DRAWS = 2
_NUDGE, _FREE_NUDGE = 1e-3, 1e-7  # of a draw, for a first-order change


def parts_of_alpha(relative: Complex, weight: Real) -> tuple[Complex, Real, Complex]:
    """δα/α as each port's part, each detector's gain and the rest. A detector's phase changes no power."""
    port = (shares(weight, 2) * relative).sum(axis=-1, keepdims=True)
    detector = (shares(weight, 1) * (relative - port)).sum(axis=-2, keepdims=True)
    return port, detector.real, relative - port - detector


@dataclass(frozen=True)
class ErrorDraws:
    """steps: by name, (draw, ...), of the kinds that stay on the sky. α's has one detector.

    gain: (draw, plane, 1, detector). scatter: (plane, horn, detector), the rms of each part of δα/α.
    weight: (draw,), its share of the variance. It is infinite for a direction that nothing constrains.
    size: (draw,), how much of the step to take: little for a draw of the noise, and all for another minimum.
    """

    steps: dict[str, Array]
    gain: Real
    scatter: Real
    weight: Real
    size: Real

    @classmethod
    def of(
        cls, model: Model, seen: Mask, covariance: Covariance, rivals: Sequence[tuple[float, Model]]
    ) -> "ErrorDraws":
        """seen: (plane, horn, detector), the α that have data. rivals: other minima and their likelihoods."""
        unknowns, alpha, rng = model.unknowns, model.value("alpha"), np.random.default_rng(0)
        weight, square = abs(alpha) ** 2 * seen, np.zeros(alpha.shape)
        kept: list[tuple[Complex, Real, Real, float, float]] = []

        def keep(steps: Step, share: float, size: float) -> Complex:
            port, gain, rest = parts_of_alpha(steps.alpha, weight)
            kept.extend((*parts, share, size) for parts in zip(port, gain, steps.rest, strict=True))
            return rest

        for some in blocks(DRAWS, alpha.size, budget=2**21):
            square += (abs(keep(covariance.draws(rng, some.stop - some.start), 1 / DRAWS, _NUDGE)) ** 2).sum(
                axis=0
            )
        if covariance.extra_degeneracies:
            free = covariance.draws(rng, _FREE_DRAWS, free=True)
            length = max(abs(free.alpha).max(), abs(free.rest).max(), 1e-300)
            keep(Step(free.alpha / length, free.rest / length), math.inf, _FREE_NUDGE)
        for share, other in rivals:
            apart = {k.name: k.offset(other.value(k.name), model.value(k.name)) for k in unknowns.reported}
            step = unknowns.step(apart)
            keep(Step(step.alpha[None], step.rest[None]), share, 1.0)
        port, gain, rest, share_of, size_of = map(np.array, zip(*kept, strict=True))
        on_sky = (kind.name for kind in unknowns.reported if kind.is_on_sky)
        steps = {name: unknowns.view(Step(port, rest), name) for name in on_sky}
        return cls(steps, gain, np.sqrt(square / (2 * DRAWS)) * seen, share_of, size_of)

    def models(self, model: Model) -> Iterator[tuple[Model, float, float]]:
        """The model moved by each draw, with that draw's weight and size."""
        rng, alpha = np.random.default_rng(0), model.value("alpha")
        weight = abs(alpha) ** 2 * (self.scatter > 0)
        # What taking out the ports' and the detectors' parts leaves of an independent scatter.
        left = np.sqrt((1 - shares(weight, 1)) * (1 - shares(weight, 2)))
        for number, (share, size) in enumerate(zip(self.weight, self.size, strict=True)):
            steps = {name: step[number] for name, step in self.steps.items()}
            steps["alpha"] = steps["alpha"] + self.gain[number]
            if size == _NUDGE:
                white = as_complex(rng.standard_normal((*alpha.shape, 2)))[..., 0]
                steps["alpha"] = steps["alpha"] + parts_of_alpha(white * ratio(self.scatter, left), weight)[2]
            kinds = model.unknowns.by_name
            moved = {name: kinds[name].moved(model.value(name), size * step) for name, step in steps.items()}
            yield model.with_values(**moved), float(share), float(size)
