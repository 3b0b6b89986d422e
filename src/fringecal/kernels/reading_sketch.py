"""One detector's share of the Fisher matrix of many readings.

Its own block is formed whole. What it says of all other unknowns, once its own have taken what they can, is
sampled: random mixes of its readings are freed of the part that its own numbers could give, and then pulled
back.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import get_lapack_funcs

from fringecal.arrays import Array, Complex, Index, Mask, Real, blocks
from fringecal.instrument.combining import HornFields, Polarisation, detected
from fringecal.kernels.reading_rows import local_size
from fringecal.kernels.response import HornFieldSlopes, Response

_BRIGHT = 0.02  # of all that a reading says of its source's power
_FREE = 1e-9  # a pivot over its diagonal entry, below which a number is taken to be free


class Sketch(NamedTuple):
    """whitener: L⁻¹ for the detector's own block L Lᵀ, packed. variance: the diagonal of that block's
    inverse.

    slopes, source: of each sample, the second by each pattern of the source's power. Two more follow the
    samples: how the best κ and the best offset depend on all other numbers.
    bright: for each run of readings, those in which it says much of that power; their rows times L⁻ᵀ; and how
    those two depend on their powers.
    """

    whitener: Real
    variance: Real
    is_loose: bool
    slopes: HornFieldSlopes
    source: Real
    bright: list[tuple[Index, Real, Real]]


class _Rows(NamedTuple):
    """Over σ: the slopes by the detector's own numbers, by the field at each horn, and by γ."""

    run: slice
    horn_fields: HornFields
    own: Real
    back: Complex
    source: Real


class Sketcher:
    """For one plane. information: (reading,), all that data and prior say of each source power.
    sources: (reading, ·), patterns of that power.

    A detector's own numbers here have conjugate α, and its offset is in units of its gain.
    """

    def __init__(
        self, response: Response, plane: int, information: Real, sources: "scipy.sparse.csr_array"
    ) -> None:
        optics, one = response.optics, slice(plane, plane + 1)
        face = optics.smearing.face[one if len(optics.smearing.face) > 1 else slice(1)]
        self._optics = replace(
            optics,
            alpha=optics.alpha[one],
            beta=optics.beta[one],
            rows=optics.rows[one],
            polarisation=Polarisation._make(part[one] for part in optics.polarisation),
            smearing=replace(optics.smearing, face=face),
        )
        self._response, self._plane, self._information = (
            replace(response, optics=self._optics),
            plane,
            information,
        )
        self._real, n_h = self._optics.combiner.real.dtype, optics.alpha.shape[1]
        each = n_h * face.shape[1] * optics.polarisation.strength.shape[-1]
        self._runs = blocks(len(information), each, 2**22)
        self._sources = [sources[run].T.tocsr() for run in self._runs]
        self._horn_fields = lru_cache(2)(self._horn_fields_of)

    def _horn_fields_of(self, number: int) -> HornFields:
        return self._optics.horn_fields(self._response.weights.patterns[self._runs[number]])

    def _rows(self, detector: int, weight: Real) -> Iterator[_Rows]:
        response, at = self._response, (self._plane, 0, detector)
        combiner = np.ascontiguousarray(self._optics.combiner[..., detector, None])
        gain, brightest = response.gain[at], response.weights.brightest[self._plane, detector]
        for number, run in enumerate(self._runs):
            horn_fields, root = self._horn_fields(number), np.sqrt(weight[run])
            doubled = horn_fields.factors[0]
            fields = self._optics.fields(horn_fields, combiner=combiner)
            power = detected(horn_fields, fields)[0, :, 0] * gain
            scale = root * (1 - 2 * response.compression[at] * power)
            pulled = fields[..., 0].conj() * (scale * gain).astype(self._real)[:, None, None]
            back = horn_fields.gathered(
                pulled.reshape(*pulled.shape[:2], -1, pulled.shape[-1]) @ combiner[..., 0].mT
            )
            own = np.empty((len(root), local_size(back.shape[-1])), self._real)
            by_log = np.multiply(back[0, :, 0], doubled[0, :, 0], out=own[:, :-2].view(back.dtype))
            for mode in range(1, back.shape[2]):
                by_log += back[0, :, mode] * doubled[0, :, mode]
            own[:, -2], own[:, -1] = -root * power**2 / brightest, root * gain
            yield _Rows(run, horn_fields, own, back, scale * power)

    def __call__(self, detector: int, weight: Real, prior: Real, is_free: Mask, samples: int) -> Sketch:
        """weight: (reading,). prior: the precision of its own numbers, of which those `is_free` change."""
        kept = list(self._rows(detector, weight)) if len(self._runs) <= 2 else None
        rows: Callable[[], Iterator[_Rows]] = lambda: iter(kept or self._rows(detector, weight))  # noqa: E731

        def mixes(run: slice) -> Real:
            rng = np.random.default_rng(
                [self._plane, detector, run.start + 1]
            )  # they owe nothing to the data
            bits = np.unpackbits(
                rng.integers(256, size=(samples, (run.stop - run.start) // 8 + 1), dtype=np.uint8), axis=1
            )
            return (2 * bits[:, : run.stop - run.start].view(np.int8) - 1).astype(self._real)

        block = np.diag(prior)
        pull = np.random.default_rng([self._plane, detector, 0]).choice(
            [-1, 1], (samples, len(prior))
        ) * np.sqrt(prior)
        for run, _, own, _, _ in rows():
            block += own.T @ own
            pull += mixes(run) @ own
        whitener, is_loose = _whitener(block, is_free, self._real.type)
        taken = np.r_[pull.astype(self._real) @ whitener.T, whitener[:, -2:].T] @ whitener

        parts: list[Array] = []
        bright: list[tuple[Index, Real, Real]] = []
        source = np.zeros((len(taken), self._sources[0].shape[0]))
        for (run, horn_fields, own, back, by_source), sources in zip(rows(), self._sources, strict=True):
            left = -taken @ own.T
            left[:samples] += mixes(run)
            found = self._response.horn_field_slopes(horn_fields, back, left)
            parts = [a + b for a, b in zip(parts, found, strict=True)] if parts else list(found)
            source += (sources @ np.multiply(left.T, by_source[:, None], order="C")).T
            some = np.flatnonzero(by_source**2 > _BRIGHT * self._information[run])
            lever = by_source[some, None].astype(self._real)
            bright.append((run.start + some, own[some] @ whitener.T * lever, left[-2:, some].T * lever))
        variance = np.einsum("mk,mk->k", whitener, whitener)
        np.einsum("kk->k", whitener)[...] += variance == 0  # so that it can be inverted
        packed = get_lapack_funcs("trttp", dtype=self._real)(whitener, "L")[0]
        return Sketch(packed, variance, is_loose, HornFieldSlopes(*parts), source, bright)


def _whitener(block: Real, is_free: Mask, dtype: type) -> tuple[Real, bool]:
    """Zero for what is held. The detector's mean phase, which no datum sees, is given a stiffness."""
    diagonal = block.diagonal() * is_free
    typical = diagonal[:-2].reshape(-1, 2).mean(axis=1)
    phase = np.r_[np.outer(typical, [0, 1]).ravel(), 0, 0]
    scale = np.r_[np.repeat(typical, 2), diagonal[-2:]]
    unit = np.where(scale > 0, scale, np.inf) ** -0.5
    phase *= unit / np.sqrt(typical.sum() or 1)
    block = (block * unit * unit[:, None] + np.outer(phase, phase)).astype(dtype, order="F")
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (block,))
    ridge = 10 * np.finfo(dtype).eps
    while True:
        lower, failed = factorise(
            block + np.diag((ridge + (unit == 0)).astype(dtype)), lower=True, overwrite_a=True
        )
        if not failed or ridge > 1:
            break
        ridge *= 10
    if failed:
        raise np.linalg.LinAlgError("a detector's block of the Fisher matrix is not finite")
    is_loose = bool(lower.diagonal().min() ** 2 < max(_FREE, 30 * ridge))
    return invert(lower, lower=True, overwrite_c=True)[0] * unit.astype(dtype), is_loose
