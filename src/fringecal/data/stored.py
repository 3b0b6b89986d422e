"""Fringes in memory or in a file, behind the solver's interface. Many are read a block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fringecal.arrays import Index, Mask, Real, add_by_horn, as_complex, blocks
from fringecal.data.interface import Fringes, Match, Noise
from fringecal.data.nearest_product import Survey, survey
from fringecal.errors import InputError
from fringecal.instrument.detection import Detection
from fringecal.instrument.measurement import Factors, Setup, predicted, rank_two_factors
from fringecal.instrument.observation import Observation, Rows
from fringecal.kernels.blocks import Block, over_detectors
from fringecal.kernels.weights import Weights, inverse_variance

_FAINTEST_ENVELOPE = 1e-3  # any value is right; one near the true one is the most efficient
_READ_AHEAD = 2**22  # numbers; each read of a file has a cost of its own
_MOST_KEPT = 2**19  # data that are weighed once for all passes


class Cut(NamedTuple):
    """A glitch lies more than limit[plane, channel, detector] × σ from a model, or from zero."""

    model: Factors | None
    limit: Real


class Smearing(NamedTuple):
    detection: Detection
    is_fitted: bool


@dataclass(frozen=True)
class StoredData(Fringes):
    """An observation that has passed its `check`, and has a sigma or a `noise`.

    left_out: (plane, horn, detector), true for each α whose data are not to be used. dark: (pointing,),
    likewise. planes: those that have any data; blocks hold no other.
    smearing: how the detectors' faces and band act, at some earlier model. Blocks hold what would have been
    measured without them, with weights to match. That is exact at this model once it `is_fitted`, and until
    then only the envelope is taken out.
    """

    observation: Observation
    left_out: Mask | None = None
    cut: Cut | None = None
    dark: Mask | None = None
    noise: Noise | None = None
    planes: slice = field(default_factory=lambda: slice(0, 2))
    smearing: Smearing | None = None

    @property
    def setup(self) -> Setup:
        return self.observation.setup

    @cached_property
    def survey(self) -> Survey:
        # A face acts nearly alike on all detectors, so its weights still count as a product. A band does not.
        sigma = None if self.smearing and self.setup.instrument.bandwidth else self._sigma
        return survey(
            self.blocks, *self._pairs, self.observation.fringe.shape, sigma, self._horns, self.planes
        )

    @property
    def weights(self) -> Weights:
        return self.survey.weights

    @property
    def is_robust(self) -> bool:
        return self.cut is not None

    @property
    def is_provisional(self) -> bool:
        return self.noise is not None or self.cut is not None or self.smearing is not None

    @property
    def holds_optics(self) -> bool:
        return self.smearing is not None

    @property
    def _horns(self) -> int:
        return len(self.setup.instrument.horn_position)

    @cached_property
    def _pairs(self) -> tuple[Index, Index]:
        """A fringe does not depend on its baseline's direction."""
        i, j = self.observation.horn_i, self.observation.horn_j
        return np.minimum(i, j), np.maximum(i, j)

    @cached_property
    def _sigma(self) -> Rows:
        sigma = self.observation.sigma if self.noise is None else self.noise.level[None, :, None]
        assert sigma is not None
        return sigma[:].reshape(1, 1, 1, -1, 1) if len(sigma.shape) == 1 else sigma

    def blocks(self, rows: Index | None = None) -> Iterator[Block]:
        """One pass over all baselines, or over some rows of the observation."""
        count, each = self.observation.fringe.shape[0], math.prod(self.observation.fringe.shape[1:])
        for run in blocks(count if rows is None else len(rows), each, _READ_AHEAD):
            some = run if rows is None else rows[run]
            i, j = (horns[some] for horns in self._pairs)
            fringe = self.observation.fringe[some][:, self.planes]
            sigma = self._sigma[some if self._sigma.shape[0] > 1 else slice(None)]
            sigma = sigma[:, self.planes] if sigma.shape[1] > 1 else sigma
            for part in blocks(len(i), each):
                own = sigma[part] if len(sigma) > 1 else sigma
                yield self._weighed(i[part], j[part], fringe[part].swapaxes(0, 1), own.swapaxes(0, 1))

    def _weighed(self, i: Index, j: Index, fringe: Real, sigma: Real) -> Block:
        weight = inverse_variance(sigma, fringe, "fringe")
        if not (finite := np.isfinite(fringe)).all():
            if np.isinf(fringe).any():
                raise InputError("fringe holds an infinite value; write NaN for what was not measured")
            fringe, weight = np.where(finite, fringe, 0), weight * finite
        if self.left_out is not None:
            weight = (
                weight * ~(self.left_out[self.planes, i] | self.left_out[self.planes, j])[:, :, None, None]
            )
        if self.dark is not None:
            weight = weight * ~self.dark[:, None, None]
        if self.smearing is not None:
            fringe, weight = self._unsmeared(i, j, fringe, weight)
        if self.cut is None:
            return Block(i, j, fringe, weight)
        model, limit = self.cut
        apart = (
            fringe if model is None else fringe - predicted(*model.of_planes(self.planes).on_baselines(i, j))
        )
        glitches = np.square(apart, dtype=float) * weight > limit[self.planes, None, None] ** 2
        return Block(i, j, fringe, weight * ~glitches, glitches)

    def _unsmeared(self, i: Index, j: Index, fringe: Real, weight: Real) -> tuple[Real, Real]:
        assert self.smearing is not None
        detection, is_fitted = self.smearing
        envelope = detection.envelope(i, j)
        envelope = np.copysign(np.maximum(abs(envelope), _FAINTEST_ENVELOPE), envelope)
        if not is_fitted:
            return fringe / envelope, weight * envelope**2
        unsmeared = detection.fringes(i, j)
        np.subtract(fringe, unsmeared, out=unsmeared)
        unsmeared *= 1 / envelope
        unsmeared += predicted(*detection.factors.on_baselines(i, j))
        return unsmeared, weight * envelope**2

    @cached_property
    def _kept_blocks(self) -> list[Block]:
        """Those of few data, in the form that is quickest for `compare`."""
        kept = []
        for i, j, fringe, weight, _ in self.blocks():
            kept.append(Block(i, j, np.ascontiguousarray(fringe), np.full(fringe.shape, weight)))
        return kept

    def compare(self, model: Factors) -> tuple[float, Factors]:
        """One pass over the data. Residuals are formed first, so that χ² suffers no cancellation."""
        chi2 = 0.0
        whole = model.zeros()
        model, slopes = model.of_planes(self.planes), whole.of_planes(self.planes)
        is_few = math.prod(self.observation.fringe.shape) <= _MOST_KEPT
        for i, j, fringe, weight, _ in self._kept_blocks if is_few else self.blocks():
            u, v, m = model.on_baselines(i, j)
            left, right = rank_two_factors(u, v, m)
            residual = (left @ right.mT).reshape(fringe.shape)
            np.subtract(fringe, residual, out=residual)
            weighted = np.multiply(residual, weight, order="C").reshape(*left.shape[:-1], -1)
            chi2 += float(np.einsum("n,n->", weighted.ravel(), residual.ravel()))

            by_u = u * as_complex(weighted.mT @ left)[..., 0]
            by_vm = as_complex(weighted @ right).conj().reshape(*v.shape, -1)
            by_m = (
                ((v[:, :, None] if model.roll is None else v[:, :, None] * model.roll) @ by_vm)
                .reshape(*v.shape[:2], -1)
                .mT
            )
            add_by_horn(slopes.alpha, i, j, by_u)
            add_by_horn(slopes.beta, i, j, 2 * v * np.einsum("ebpc,ebpc->ebp", by_vm, m))
            slopes.m[:, :, i, j], slopes.m[:, :, j, i] = by_m, by_m.conj()
        return chi2, whole

    def correlate(self, model: Factors, i: Index, j: Index) -> Match:
        row = np.full((self._horns,) * 2, -1)
        row[self._pairs] = np.arange(len(self._pairs[0]))
        sums = np.zeros((3, 2, len(i), len(self.setup.pointing_direction)), complex)
        places = np.flatnonzero(row[i, j] >= 0)
        for block in self.blocks(row[i, j][places]):
            here, places = np.split(places, [len(block.i)])
            u, _, m = model.of_planes(self.planes).on_baselines(block.i, block.j)
            weight = np.broadcast_to(block.weight, block.fringe.shape)
            terms: Any = (
                (block.fringe * weight, u, m),
                (weight, abs(u) ** 2, abs(m) ** 2),
                (weight, u**2, m**2),
            )
            for total, (values, by_q, by_c) in zip(sums, terms, strict=True):
                total[self.planes, here] = np.einsum("ebpc,ebpc->ebp", over_detectors(values, by_q), by_c)
        return Match(sums[0], sums[1].real, sums[2])
