"""A covariance that is held as a sum over modes."""

import math
from abc import ABC, abstractmethod

import numpy as np

from fringecal.arrays import Array, Mask, Real, as_complex, blocks, ratio
from fringecal.polarimetry.jones import diagonal
from fringecal.solver.linear.readings.free_parameters import FreeParameters
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import GaugeTangent
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_FAINT = 0.15  # of the median port's field


class FromModes(ABC):
    """A `Covariance` that is a sum over modes. A port whose field is nearly nothing counts as loose."""

    _rows: Real
    _is_free: Mask

    def __init__(self, model: Model, free: FreeParameters, loose: Mask, anchors: Anchors) -> None:
        self._model, self._free, self._alpha = model, free, model.value("alpha")
        self._tangent = GaugeTangent(model, anchors)
        self.loose_detectors = np.zeros((2, self._alpha.shape[-1]), bool)
        self.loose_detectors[free.planes] = loose
        self.loose_ports = _faint_ports(model, free.seen)
        self.loose_horns = free.seen.horn & ~(free.seen.port & ~self.loose_ports).any(axis=0)
        self.sigma_samples: list[dict[str, Array]] = []
        self.extra_degeneracies = int(self._is_free.sum())

    @abstractmethod
    def _steps(self, rows: Real) -> Step:
        """A batch, in the gauge."""

    @abstractmethod
    def _reduced(self, gradient: Real) -> Real:
        """A pull on `Step.rest`, as a vector that `_rows` can multiply."""

    def _variances(self) -> tuple[Real, Real]:
        """From the constrained modes and from the free ones: of α's two parts, and of `Step.rest`."""
        rest, ports = np.zeros((2, self._model.unknowns.size)), self._steps(self._rows[:1]).alpha.shape[1:]
        plain, twice = np.zeros((2, *ports)), np.zeros((2, *ports), complex)
        for some in blocks(len(self._rows), plain.size + rest.size, budget=2**21):
            steps, kinds = (
                self._steps(self._rows[some]),
                np.stack([~self._is_free[some], self._is_free[some]]) * 1.0,
            )
            plain += np.tensordot(kinds, abs(steps.alpha) ** 2, 1)
            twice += np.tensordot(kinds, steps.alpha**2, 1)
            rest += kinds @ steps.rest**2
        parts = (plain * abs(self._alpha) ** 2)[..., None] + (twice * self._alpha**2).real[..., None] * [
            1,
            -1,
        ]
        return parts.clip(0) / 2, rest

    def _sigmas(self, alpha: Real, rest: Real) -> dict[str, Array]:
        by_alpha, by_rest = (np.where(v[1] > v[0], np.inf, np.sqrt(v[0])) for v in (alpha, rest))
        by_rest = np.where(self._free.unseen, self._model.unknowns.widths, by_rest)
        return self._model.sigmas(as_complex(by_alpha)[..., 0], by_rest)

    def _drawn(self, rng: np.random.Generator, count: int, free: bool) -> Real:
        return (rng.standard_normal((count, len(self._rows))) * (self._is_free == free)) @ self._rows

    def _deviation(self, vector: Real, local: float = 0.0) -> float:
        power = (self._rows @ vector) ** 2
        variance = local + power[~self._is_free].sum()
        return math.inf if power[self._is_free].sum() > variance else math.sqrt(variance)

    def response(self, gradient: Real) -> Step:
        """How far a pull on `Step.rest` moves the solution."""
        return self._response(self._reduced(gradient))

    def _response(self, vector: Real) -> Step:
        return self._steps(((self._rows @ vector) * ~self._is_free)[None] @ self._rows)[0]


def _faint_ports(model: Model, seen: Anchors) -> Mask:
    """(plane, horn): those that pass far less than the others do."""
    field = abs(model.value("alpha") * diagonal(model.value("horn_jones")).T[..., None]) * seen.alpha
    relative = ratio(field, np.median(field, axis=1, keepdims=True))
    return seen.port & (ratio(relative.sum(axis=2), seen.alpha.sum(axis=2)) < _FAINT)
