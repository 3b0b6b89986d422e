"""The power that reaches each detector when the fields of many horns are combined.

    P = ⟨ | Σ_i t_i α_iq β_ip row_i · E |² ⟩ over the face, the band and the source's polarisation

t_i is 1 for an open horn and its switch's leak for a closed one. Each of the three averages is a sum of
modes that add in power, and the fields of all readings, detectors and modes are one matrix product.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fringecal.arrays import Complex, Index, Mask, Real, blocks
from fringecal.instrument.measurement import Parameters, Setup, jones_rows, reception, source_response
from fringecal.instrument.readings import Patterns
from fringecal.instrument.smearing import ACCURACY, across_face, alpha_path, band_samples, face_samples
from fringecal.polarimetry.jones import diagonal

_STAND_INS = 8  # detectors, whose faces give the modes of all
_CROSSED = 2e-4  # of a channel's whole power, below which a plane counts as crossed to it
_LEAST_ROWS = 128  # readings at a time; fewer would slow the matrix products


@dataclass(frozen=True)
class SmearingModes:
    """What the face and the band multiply α and β by, in modes that add in power.

    face: (plane or 1, tone, horn, mode, detector). tones: (tone, pointing, horn), or None at one frequency.
    left: (mode,), the share of the power that is left out if the modes end with this one.
    """

    face: Complex
    tones: Complex | None
    left: Real

    @classmethod
    def of(cls, setup: Setup, parameters: Parameters, planes: slice, accuracy: float = ACCURACY) -> Self:
        instrument, position = setup.instrument, parameters.horn_position
        face, band = (
            face_samples(instrument, accuracy),
            band_samples(instrument, parameters.pointing_direction, accuracy),
        )
        root, n_q = np.sqrt(face.weights), len(face.offsets)

        def samples(detectors: slice, tone: float) -> Complex:
            return root * across_face(
                instrument, position, face._replace(offsets=face.offsets[detectors]), tone
            )

        some = samples(slice(0, n_q, -(-n_q // _STAND_INS)), band.offsets.max()).reshape(-1, len(root))
        shares, basis = np.linalg.eigh(some.conj().T @ some / len(some))
        left = np.r_[np.cumsum(shares.clip(0))[-2::-1], 0]
        basis = basis[:, ::-1][:, : (count := np.count_nonzero(left > accuracy) + 1)]
        modes = np.empty((1, len(band.offsets), len(position), count, n_q), complex)
        for number, (tone, share) in enumerate(zip(*band, strict=True)):
            for run in blocks(n_q, len(position) * len(root)):
                modes[0, number, ..., run] = (samples(run, tone) @ (np.sqrt(share) * basis)).mT
        if not instrument.bandwidth:
            return cls(modes, None, left[:count])
        field = parameters.alpha * diagonal(parameters.horn_jones).T[..., None]
        tones, path = 1j * band.offsets[:, None, None], alpha_path(instrument, position, field)[planes]
        by_alpha = np.exp(tones * path[:, None])[:, :, :, None]
        return cls(modes * by_alpha, np.exp(tones * reception(setup, parameters).phase.T), left[:count])

    def needed(self, accuracy: float) -> int:
        """How many modes leave out no more than this. Those of nearly one strength stay together."""
        count, shares = (
            min(int(np.count_nonzero(self.left > accuracy)) + 1, len(self.left)),
            -np.diff(self.left, prepend=1),
        )
        while count < len(shares) and shares[count] > 0.8 * shares[count - 1]:
            count += 1
        return count

    def part(self, modes: slice = slice(None), detectors: slice | Index = slice(None)) -> "SmearingModes":
        return SmearingModes(self.face[:, :, :, modes][..., detectors], self.tones, self.left[modes])


class Polarisation(NamedTuple):
    """The coherence behind the plate as W = Σ_k strength_k vector_k vector_k†.

    Each field is on (plane, pointing, channel, k, ...). With F(v) for the field of the polarisation v, a
    change δW changes the power by Re Σ_k F(vector_k)* F(lever_k · δW), where δW is flat.
    """

    strength: Real
    vector: Complex
    lever: Complex

    @classmethod
    def whole(cls, coherence: Complex, planes: slice) -> Self:
        """Two modes, which are exact for any channel. coherence: (pointing, channel, 2, 2)."""
        strength, vectors = np.linalg.eigh(coherence)
        lever = np.einsum("ax,...yk->...kaxy", np.eye(2), vectors).reshape(*strength.shape, 2, 4)
        count = len(range(2)[planes])
        return cls(*(np.broadcast_to(x, (count, *x.shape)) for x in (strength, vectors.mT, lever)))

    @classmethod
    def leading(cls, coherence: Complex, planes: slice) -> Self:
        """One mode. If no power is negative, it lacks only terms of second order in the horns' e."""
        parts = []
        for own in range(2)[planes]:
            other, power = 1 - own, coherence[..., own, own].real
            cross, floor = coherence[..., other, own], _CROSSED * np.trace(coherence, 0, -2, -1).real
            norm = np.where(floor > 0, power**2 + floor**2, 1)
            vector, lever = np.ones((*power.shape, 2), complex), np.zeros((*power.shape, 2, 4), complex)
            vector[..., other] = cross * power / norm
            lever[..., 3 * own] = vector
            lever[..., other, 3 * own] += 2 * power * cross * (floor**2 - power**2) / norm**2
            lever[..., other, 0::3] -= (4 * _CROSSED * floor * cross * (power / norm) ** 2)[..., None]
            lever[..., other, 2 * other + own] = 2 * power**2 / norm
            parts.append((power[..., None], vector[..., None, :], lever[..., None, :, :]))
        return cls(*map(np.stack, zip(*parts, strict=True)))

    @property
    def coherence(self) -> Complex:
        return np.einsum("...k,...ka,...kb->...ab", self.strength, self.vector, self.vector.conj())


def at_pointings(setup: Setup, terms: Complex) -> Complex:
    """From (..., term × channel, 2, 2) to (..., pointing, channel, 2, 2)."""
    roll = np.ones((1, len(setup.pointing_direction))) if setup.roll is None else setup.roll
    by_term = terms.reshape(*terms.shape[:-3], len(roll), terms.shape[-3] // len(roll), 2, 2)
    return np.einsum("tp,...tcab->...pcab", roll, by_term)


class HornFields:
    """What enters the horns in some readings. Arrays are (plane, reading, k or 1, horn or ·).

    source: β. passed: t β. polarised: row · vector. field: their product.
    """

    def __init__(self, optics: "ReadingOptics", patterns: Patterns, dtype: type) -> None:
        self.patterns, at = patterns, (slice(None), patterns.pointing, patterns.channel)
        strength, vector, self.lever = (x[at] for x in optics.polarisation)
        self.vector: Complex = np.ascontiguousarray(vector, dtype)
        self.strength = np.ascontiguousarray(strength, self.vector.real.dtype)[..., None]
        self.source: Complex = np.ascontiguousarray(optics.beta.mT[:, patterns.pointing, None], dtype)
        self.passed = self.source * np.where(patterns.horn_open, 1, optics.leak.astype(dtype))[:, None]
        flat = self.vector.reshape(len(vector), -1, 2) @ optics.rows.mT.astype(dtype)
        self.polarised = flat.reshape(*vector.shape[:3], -1)
        self.field = self.passed * self.polarised
        tones, self._is_own, self._rows = optics.smearing.tones, optics.is_own, optics.rows
        self.tones: Complex | None = (
            None if tones is None else tones[:, patterns.pointing, None].astype(dtype)
        )

    @cached_property
    def factors(self) -> tuple[Complex, Complex, Complex]:
        """2 strength × the change of `field`: for a unit δ ln β, leak, and smaller entry of a row."""
        doubled, cross = (
            2 * self.strength,
            np.sum(self.vector * ~self._is_own[:, None, None], axis=-1, keepdims=True),
        )
        closed = self.source * ~self.patterns.horn_open[:, None]
        return doubled * self.field, doubled * self.polarised * closed, doubled * cross * self.passed

    @cached_property
    def by_rows(self) -> Complex:
        """The conjugate of `passed` times each entry of the rows: (plane, reading, 2, horn)."""
        return np.multiply(
            self.passed.conj(), self._rows.mT.conj().astype(self.passed.dtype)[:, None], order="C"
        )

    @cached_property
    def by_pointing(self) -> list[tuple[int, slice]]:
        return self.patterns.by_pointing()

    @cached_property
    def by_channel(self) -> list[tuple[int, Index]]:
        channels = self.patterns.channel
        return [(channel, np.flatnonzero(channels == channel)) for channel in np.unique(channels)]

    def over_tones(self, values: Complex) -> Complex:
        """From (plane, reading, k, horn) to (plane, tone, reading × k, horn)."""
        by_tone = values[:, None] if self.tones is None else values[:, None] * self.tones
        return by_tone.reshape(*by_tone.shape[:2], -1, by_tone.shape[-1])

    def gathered(self, values: Complex) -> Complex:
        """The adjoint of `over_tones`."""
        values = values.reshape(*values.shape[:2], *self.field.shape[1:])
        return values[:, 0] if self.tones is None else (values * self.tones).sum(axis=1)


@dataclass(frozen=True)
class ReadingOptics:
    """An instrument's optics, for the planes that are read.

    alpha: (plane, horn, detector). beta: (plane, horn, pointing). rows: (plane, horn, 2). leak: (horn,).
    dtype: of the fields, which are (plane, tone, reading, k, mode, detector).
    """

    alpha: Complex
    beta: Complex
    rows: Complex
    leak: Complex
    polarisation: Polarisation
    smearing: SmearingModes
    dtype: type = np.complex128

    @classmethod
    def of(
        cls,
        setup: Setup,
        parameters: Parameters,
        leak: Complex,
        planes: slice,
        smearing: SmearingModes,
        is_whole: bool = True,
    ) -> Self:
        coherence = at_pointings(setup, setup.terms.coherence(parameters.hwp_jones))
        polarisation = (Polarisation.whole if is_whole else Polarisation.leading)(coherence, planes)
        parts = parameters.alpha, source_response(setup, parameters), jones_rows(parameters)
        alpha, beta, rows = (part[planes] for part in parts)
        return cls(alpha, beta, rows, leak, polarisation, smearing)

    @cached_property
    def combiner(self) -> Complex:
        """α in each mode: (plane, tone, horn, mode, detector)."""
        return np.multiply(self.alpha[:, None, :, None], self.smearing.face, order="C").astype(
            self.dtype, copy=False
        )

    @cached_property
    def is_own(self) -> Mask:
        """(plane, 2), true for the entry of a row that is nearly 1."""
        return np.eye(2, dtype=bool)[abs(self.rows).sum(axis=1).argmax(axis=1)]

    def runs(self, count: int) -> list[slice]:
        """Readings to take at a time."""
        face = self.smearing.face
        each = len(self.alpha) * face.shape[1] * self.polarisation.strength.shape[-1] * face[0, 0, 0].size
        each += 8 * self.alpha.shape[1]
        return blocks(count, 1, max(_LEAST_ROWS, 2**19 // each, min(self.alpha.shape[1], 2**23 // each)))

    def horn_fields(self, patterns: Patterns) -> HornFields:
        return HornFields(self, patterns, self.dtype)

    def fields(
        self, horn_fields: HornFields, entering: Complex | None = None, combiner: Complex | None = None
    ) -> Complex:
        """Or those with another field at the horns, or another combiner."""
        entering, combiner = (
            horn_fields.field if entering is None else entering,
            self.combiner if combiner is None else combiner,
        )
        fields = horn_fields.over_tones(entering) @ combiner.reshape(*combiner.shape[:3], -1)
        return fields.reshape(*fields.shape[:2], *entering.shape[1:3], *combiner.shape[3:])

    def powers(self, patterns: Patterns) -> Iterator[tuple[slice, Real]]:
        """A few readings at a time, as (plane, reading, detector)."""
        for run in self.runs(len(patterns)):
            horn_fields = self.horn_fields(patterns[run])
            yield run, detected(horn_fields, self.fields(horn_fields))


def overlap(first: Complex, other: Complex, strength: Real | int) -> Real:
    """Re Σ strength × first* other, over the tones and all modes: (plane, reading, detector)."""
    both = np.einsum("etrksx,etrksx->erkx", *(x.view(x.real.dtype) for x in (first, other)))
    both = both[..., 0::2] + both[..., 1::2]
    both *= strength
    return both[:, :, 0] if both.shape[2] == 1 else both.sum(axis=2)


def detected(horn_fields: HornFields, fields: Complex) -> Real:
    """P, as (plane, reading, detector)."""
    return overlap(fields, fields, horn_fields.strength)


def recorded(power: Real, compression: Real, brightest: Real) -> Real:
    """P (1 − κ P / P_max), with κ and P_max on (plane, detector)."""
    return power * (1 - (compression / brightest)[:, None] * power)
