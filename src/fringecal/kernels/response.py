"""How readings respond to a change of the instrument: passes over them that are mostly matrix products."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Complex, Real, as_complex, ratio
from fringecal.instrument.combining import (
    HornFields,
    ReadingOptics,
    SmearingModes,
    at_pointings,
    detected,
    overlap,
)
from fringecal.instrument.measurement import Setup
from fringecal.kernels.derivatives import Effects
from fringecal.kernels.reading_weights import ReadingWeights, left_by_slopes
from fringecal.kernels.threads import in_lanes

_MOST_KEPT = 2**30  # bytes of fields that are kept from one pass to the next


class ReadingBlock(NamedTuple):
    """A run of readings. power: (plane, reading, detector), in the data's unit and before compression."""

    run: slice
    horn_fields: HornFields
    fields: Complex
    power: Real


class HornFieldSlopes(NamedTuple):
    """Those of `Effects` that act before the combiner, for the planes that are read, with a batch axis last.

    beta: (plane, pointing, horn × 2, batch), real and imaginary parts in turn. The others are complex.
    """

    beta: Real
    rows: Complex
    coherence: Complex
    switch_leak: Complex


@dataclass(frozen=True)
class Response:
    """A model, for the planes that are read. Each detector's `gain` is taken out of the light, so that no
    unit overflows single precision. gain, compression (κ / P_max) and offset are (plane, 1, detector).
    """

    setup: Setup
    weights: ReadingWeights
    optics: ReadingOptics
    gain: Real
    compression: Real
    offset: Real

    @classmethod
    def of(
        cls, setup: Setup, weights: ReadingWeights, optics: ReadingOptics, compression: Real, offset: Real
    ) -> "Response":
        gain = (abs(optics.alpha) ** 2).mean(axis=1, keepdims=True).clip(1e-250)
        planes, optics = weights.planes, replace(optics, alpha=optics.alpha / np.sqrt(gain))
        return cls(
            setup,
            weights,
            optics,
            gain,
            ratio(compression[planes], weights.brightest)[:, None],
            offset[planes, None],
        )

    def roughly(self, accuracy: float | None = None) -> "Response":
        """With as few modes and digits as slopes need."""
        smearing, accuracy = self.optics.smearing, accuracy or left_by_slopes(self.weights.patterns)
        few = smearing.part(slice(smearing.needed(accuracy) if self.weights.is_large else None))
        return replace(self, optics=replace(self.optics, smearing=few, dtype=self.weights.quick))

    def blocks(self, lane: slice = slice(None)) -> Iterator[ReadingBlock]:
        """lane: which of the runs; see `in_lanes`."""
        for run in self.optics.runs(len(self.weights.patterns))[lane]:
            horn_fields = self.optics.horn_fields(self.weights.patterns[run])
            fields = self.optics.fields(horn_fields)
            yield ReadingBlock(run, horn_fields, fields, detected(horn_fields, fields) * self.gain)

    @cached_property
    def _kept(self) -> list[ReadingBlock] | None:
        each = self.optics.combiner[:, :, 0].nbytes * self.optics.polarisation.strength.shape[-1]
        each += 9 * self.optics.combiner[..., 0, 0].nbytes + self.gain.nbytes
        if each * len(self.weights.patterns) > _MOST_KEPT:
            return None
        lanes = in_lanes(lambda lane: list(self.blocks(lane)), self.weights.is_large)
        return sorted(chain(*lanes), key=lambda block: block.run.start)

    def kept(self) -> Callable[[slice], Iterable[ReadingBlock]]:
        """`blocks`, for one of many passes."""
        return self.blocks if self._kept is None else self._kept.__getitem__

    def normal(self, change: Effects, source: Real | None, parts: str, wanted: str) -> tuple[Effects, Real]:
        """JᵀWJ on a change, and on one of each reading's source power, or with None after eliminating those.

        parts, wanted: `alpha`, `horn_fields` or `both`; which side of the horns changes, and whose slopes are
        wanted.
        """
        optics, planes = self.optics, self.weights.planes
        combiner = (
            None
            if parts == "horn_fields"
            else optics.combiner * change.alpha[planes, None, :, None].astype(optics.dtype)
        )
        entering = None if parts == "alpha" else _Entering(self, change)
        compression = ratio(change.compression[planes], self.weights.brightest)[:, None]

        def recorded(block: ReadingBlock, slope: Real) -> Real:
            _, horn_fields, fields, power = block
            changed = (
                optics.fields(horn_fields, horn_fields.factors[0], combiner)
                if entering is None
                else optics.fields(horn_fields, entering(horn_fields))
            )
            if entering is not None and combiner is not None:
                changed += optics.fields(horn_fields, horn_fields.factors[0], combiner)
            pull = overlap(fields, changed, 1) * self.gain * slope
            if combiner is not None:
                pull += change.detector_offset[planes, None] - compression * power**2
            return pull

        return self._pulled(recorded, source, wanted)

    def towards(self, smearing: SmearingModes) -> Effects:
        """JᵀW on what the records would change by with another face, after eliminating the source powers."""
        other = replace(self.optics, smearing=smearing.part(slice(len(self.optics.smearing.left))))

        def recorded(block: ReadingBlock, slope: Real) -> Real:
            return (
                detected(block.horn_fields, other.fields(block.horn_fields)) * self.gain - block.power
            ) * slope

        return self._pulled(recorded, None, "both")[0]

    def _pulled(
        self, recorded: Callable[[ReadingBlock, Real], Real], source: Real | None, wanted: str
    ) -> tuple[Effects, Real]:
        """recorded: the change of a run's records, given their slope by the power. Otherwise as `normal`."""
        kept, jitter, by_source = self.kept(), self.weights.jitter, np.empty(len(self.weights.patterns))

        def work(lane: slice) -> Effects:
            slopes = Slopes(self, wanted)
            for block in kept(lane):
                slope, weight = 1 - 2 * self.compression * block.power, self.weights.weight[block.run]
                pull, lever = recorded(block, slope), slope * block.power
                if source is not None:
                    pull += lever * source[block.run, None]
                elif jitter:
                    weighted = weight * lever
                    information = np.einsum("erq,erq->r", weighted, lever) + jitter**-2
                    pull -= lever * (np.einsum("erq,erq->r", weighted, pull) / information)[:, None]
                pull *= weight
                slopes.add(block, pull, slope)
                by_source[block.run] = np.einsum("erq,erq->r", pull, lever)
            return slopes.total()

        return summed(in_lanes(work, self.weights.is_large)), by_source

    def horn_field_slopes(self, horn_fields: HornFields, back: Complex, mixes: Real) -> HornFieldSlopes:
        """back: (plane, reading, k, horn), Σ pull × F* × combiner. mixes: (batch, reading), weights of the
        readings, which are in the order of their pointings.
        """
        optics, real, (planes, _, _, n_h) = self.optics, mixes.dtype, back.shape
        by_log, by_leak, by_cross = (_over_modes(back, factor).view(real) for factor in horn_fields.factors)
        beta = np.zeros((planes, optics.beta.shape[2], 2 * n_h, len(mixes)), real)
        for pointing, some in horn_fields.by_pointing:
            np.matmul(by_log[:, some].mT, mixes[:, some].T, out=beta[:, pointing])

        # A factor on a whole row is one on β, which leaves only its smaller entry to be summed.
        cross, is_own = (mixes @ by_cross).view(back.dtype).mT[:, :, None], optics.is_own[:, None, :, None]
        own, other = (
            np.sum(optics.rows[..., None] * mask, axis=2, keepdims=True) for mask in (is_own, ~is_own)
        )
        whole = as_complex(beta.sum(axis=1).mT).mT[:, :, None]
        rows = np.where(is_own, (whole - other * cross) / own, cross)

        gathered = np.vecdot(horn_fields.by_rows[:, :, None], back[:, :, :, None])
        by_reading = np.einsum("erka,erkax->rx", gathered, horn_fields.lever)
        leak = (mixes @ by_leak).view(back.dtype).sum(axis=0)
        return HornFieldSlopes(beta, rows, self._by_term(horn_fields, by_reading, mixes), leak.T)

    def _by_term(self, horn_fields: HornFields, by_reading: Complex, mixes: Real) -> Complex:
        """From slopes by each reading's W, (reading, 4), to (term × channel, 2, 2, batch)."""
        roll, n_c = self.setup.roll, len(self.setup.modulation.weight)
        terms = by_reading[:, None] * (1 if roll is None else roll.T[horn_fields.patterns.pointing, :, None])
        flat = terms.reshape(len(terms), -1).view(float).astype(mixes.dtype)
        total = np.zeros((n_c, len(mixes), flat.shape[1]))
        for channel, own in horn_fields.by_channel:
            total[channel] = mixes.take(own, axis=1) @ flat[own]
        return (
            total.view(complex)
            .reshape(n_c, len(mixes), -1, 4)
            .transpose(2, 0, 3, 1)
            .reshape(-1, 2, 2, len(mixes))
        )


def summed(slopes: Iterable[Effects]) -> Effects:
    return Effects._make(sum(parts) for parts in zip(*slopes, strict=True))


def _over_modes(back: Complex, factor: Complex) -> Complex:
    return (
        back[:, :, 0] * factor[:, :, 0]
        if back.shape[2] == 1
        else np.einsum("erkh,erkh->erh", back, factor, order="C")
    )


class _Entering:
    """The field Δ at the horns with which a change before the combiner gives δP = Re Σ F* F(Δ)."""

    def __init__(self, response: Response, change: Effects) -> None:
        optics, planes = response.optics, response.weights.planes
        coherence = at_pointings(response.setup, change.coherence)
        moved = np.einsum(
            "epckax,pcx->epcka", optics.polarisation.lever, coherence.reshape(*coherence.shape[:2], 4)
        )
        parts = (change.beta[planes].mT, change.rows[planes].mT, moved, optics.rows.mT, change.switch_leak)
        cast: list[Complex] = [np.ascontiguousarray(part, optics.dtype) for part in parts]
        self._beta, self._rows, self._moved, self._own_rows, self._leak = cast

    def __call__(self, horn_fields: HornFields) -> Complex:
        patterns, doubled, flat = (
            horn_fields.patterns,
            2 * horn_fields.strength,
            (len(horn_fields.vector), -1, 2),
        )
        polarised = (doubled * horn_fields.vector).reshape(flat) @ self._rows
        polarised += self._moved[:, patterns.pointing, patterns.channel].reshape(flat) @ self._own_rows
        passed = horn_fields.passed * self._beta[:, patterns.pointing, None]
        passed += horn_fields.source * (~patterns.horn_open * self._leak)[:, None]
        return (
            horn_fields.passed * polarised.reshape(horn_fields.field.shape)
            + doubled * passed * horn_fields.polarised
        )


class Slopes:
    """Adds up, run by run, the slopes of Σ pull × recorded power."""

    def __init__(self, response: Response, wanted: str = "both") -> None:
        self._response, self._wanted, optics = response, wanted, response.optics
        self._dtype, (_, n_h, n_q) = response.weights.quick, optics.alpha.shape
        self._combiner: Complex = optics.combiner.astype(self._dtype, copy=False).reshape(
            *optics.combiner.shape[:3], -1
        )
        self._by_combiner = np.zeros(self._combiner.shape if wanted != "horn_fields" else (), complex)
        shapes = (
            (2, n_h, n_q),
            (2, *optics.beta.shape[1:]),
            (2, n_h, 2),
            (len(response.setup.terms.weight), 2, 2),
            n_h,
        )
        self._total = Effects(*(np.zeros(shape, complex) for shape in shapes), *np.zeros((2, 2, n_q)))

    def add(self, block: ReadingBlock, pull: Real, slope: Real, absorbed: Real | None = None) -> None:
        """pull: (plane, reading, detector). slope: of the record by `block.power`. absorbed: if not that."""
        response, total, horn_fields = self._response, self._total, block.horn_fields
        planes, absorbed = response.weights.planes, block.power if absorbed is None else absorbed
        total.compression[planes] -= ratio(
            np.einsum("erq,erq,erq->eq", pull, absorbed, absorbed), response.weights.brightest
        )
        total.detector_offset[planes] += pull.sum(axis=1)

        real = self._combiner.real.dtype
        signed = np.empty((*pull.shape, 2), real)  # conjugates the fields
        np.multiply(pull * slope, response.gain, out=signed[..., 0], casting="same_kind")
        np.negative(signed[..., 0], out=signed[..., 1])
        pulled: Complex = (
            np.multiply(
                block.fields.view(block.fields.real.dtype),
                signed.reshape(len(pull), 1, pull.shape[1], 1, 1, -1),
                dtype=real,
                casting="same_kind",
            )
            .view(self._dtype)
            .reshape(*self._combiner.shape[:2], -1, self._combiner.shape[-1])
        )
        if self._wanted != "horn_fields":
            entering: Complex = horn_fields.over_tones(horn_fields.factors[0]).astype(self._dtype, copy=False)
            self._by_combiner += entering.mT @ pulled
        if self._wanted != "alpha":
            back = horn_fields.gathered(pulled @ self._combiner.mT).astype(
                horn_fields.field.dtype, copy=False
            )
            found = response.horn_field_slopes(
                horn_fields, back, np.ones((1, pull.shape[1]), back.real.dtype)
            )
            total.beta[planes] += as_complex(found.beta[..., 0]).mT
            total.rows[planes] += found.rows[..., 0]
            total.coherence[...] += found.coherence[..., 0]
            total.switch_leak[...] += found.switch_leak[..., 0]

    def total(self) -> Effects:
        if self._wanted != "horn_fields":
            combiner = self._response.optics.combiner
            self._total.alpha[self._response.weights.planes] = np.einsum(
                "ethsq,ethsq->ehq", self._by_combiner.reshape(combiner.shape), combiner
            )
        return self._total
