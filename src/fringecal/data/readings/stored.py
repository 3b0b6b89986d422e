"""Readings behind the solver's interface. Only a run of them is held at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Index, Mask, Real, blocks, ratio
from fringecal.data.interface import Noise, Retraction
from fringecal.data.readings.plate_valley import PlateValley
from fringecal.errors import InputError
from fringecal.instrument.combining import ReadingOptics, SmearingModes
from fringecal.instrument.measurement import Setup
from fringecal.instrument.observation import measured_planes
from fringecal.instrument.readings import Readings
from fringecal.kernels.derivatives import Effects
from fringecal.kernels.disk_backed import DiskBackedArray
from fringecal.kernels.reading_weights import ReadingWeights, left_by_fit
from fringecal.kernels.response import ReadingBlock, Response, Slopes, summed
from fringecal.kernels.threads import in_lanes
from fringecal.kernels.weights import inverse_variance
from fringecal.unknowns.model import Model

_GROSS = 300.0  # times the horns, times a typical power; the brightest peak reaches about a tenth of that


class Residuals(NamedTuple):
    """A run of readings against a model. Arrays are (plane, reading, detector), or (reading,).

    absorbed: γ P. slope: of the record by that. source: the γ that fits best, with its prior.
    """

    block: ReadingBlock
    weight: Real
    measured: Real
    residual: Real
    absorbed: Real
    slope: Real
    source: Real


@dataclass(frozen=True, eq=False)
class ReadingData:
    """power: zero where nothing was measured. given: 1/σ², or with a `noise` 1 for what was measured.

    weights: those in use. remainder: the power of the modes that are not fitted, at some earlier model.
    dtype: of the fields in χ². stated_jitter: as it was before the data widened it.
    slack: with the robust loss, the share of a power by which a model may still be off. glitches: 1 for each.
    left_out: (plane, detector) and dark: (pointing,), whose data are not used.
    """

    setup: Setup
    power: DiskBackedArray
    given: DiskBackedArray
    weights: ReadingWeights
    stated_jitter: float
    noise: Noise | None = None
    remainder: DiskBackedArray | None = None
    dtype: type = np.complex128
    slack: float | None = None
    glitches: DiskBackedArray | None = None
    left_out: Mask | None = None
    dark: Mask | None = None

    is_provisional = True  # if only for P_max
    is_separable = True  # each reading's source power is eliminated

    @property
    def is_large(self) -> bool:
        return self.weights.is_large

    @property
    def is_robust(self) -> bool:
        return self.slack is not None

    @property
    def holds_optics(self) -> bool:
        return self.setup.instrument.is_smeared or not self.weights.is_whole

    @property
    def has_gross_glitches(self) -> bool:
        """Whether it uses a reading that no detector of its typical power could give."""
        if self.is_robust:
            return False
        n_h, sums = self.weights.patterns.horn_open.shape[1], np.zeros((2, *self.power.shape[1:]))
        lowest, highest = np.zeros((2, *self.power.shape[1:]))
        for run in self.power.runs:
            power = self.power[run] * (used := self.usable(run) > 0)
            sums += np.sqrt(abs(power)).sum(axis=1), used.sum(axis=1)
            lowest, highest = np.minimum(lowest, power.min(axis=1)), np.maximum(highest, power.max(axis=1))
        return bool((highest - lowest > _GROSS * n_h * ratio(*sums) ** 2).any())

    def response(self, model: Model) -> Response:
        return response_of(model, self.weights, self.dtype)

    def usable(self, run: slice) -> Real:
        """`given`, without what is left out."""
        weight = self.given[run]
        if self.left_out is not None:
            weight = weight * ~self.left_out[self.weights.planes, None]
        return weight if self.dark is None else weight * ~self.dark[self.weights.patterns.pointing[run], None]

    def residuals(self, response: Response, lane: slice = slice(None)) -> Iterator[Residuals]:
        """Each reading's source power is eliminated by two steps of Gauss–Newton, as it is nearly linear."""
        jitter = self.weights.jitter
        for block in response.blocks(lane):
            weight, measured = self.weights.weight[block.run], self.power[block.run]
            power = block.power if self.remainder is None else block.power + self.remainder[block.run]
            source, absorbed, target = np.ones(power.shape[1]), power, measured - response.offset
            for remaining in reversed(range(3 if jitter else 1)):
                lost = response.compression * absorbed
                residual, slope = target - absorbed + lost * absorbed, 1 - 2 * lost
                if remaining:
                    weighted = (lever := slope * power) * weight
                    pull = np.einsum("erq,erq->r", weighted, residual) + (1 - source) / jitter**2
                    source = source + pull / (np.einsum("erq,erq->r", weighted, lever) + jitter**-2)
                    absorbed = power * source[:, None]
            yield Residuals(block, weight, measured, residual, absorbed, slope, source)

    def compare(self, model: Model) -> tuple[float, Effects]:
        """χ², with the prior of each reading's source power, and the slopes of −χ²/2."""
        response = self.response(model)

        def work(lane: slice) -> tuple[float, Effects]:
            chi2, slopes = 0.0, Slopes(response)
            for block, weight, _, residual, absorbed, slope, source in self.residuals(response, lane):
                pull = weight * residual
                chi2 += float(np.einsum("erq,erq->", pull, residual))
                chi2 += float(np.sum((source - 1) ** 2)) / (self.weights.jitter or 1) ** 2
                slopes.add(block, pull, slope * source[:, None], absorbed)
            return chi2, slopes.total()

        chi2, slopes = zip(*in_lanes(work, self.weights.is_large), strict=True)
        return sum(chi2), summed(slopes)

    def evaluate(self, model: Model) -> tuple[float, Effects]:
        return self.compare(model)

    def retraction(self, model: Model) -> Retraction:
        return PlateValley(model, response_of(model, self.weights)).moved

    def some(self, readings: Index, detectors: Index | None = None) -> "ReadingData":
        """Only these readings, in rising order, and these detectors."""
        weights, kept = self.weights, np.arange(self.power.shape[2]) if detectors is None else detectors
        power, given, weight = (
            DiskBackedArray.of(x.picked(readings, kept)) for x in (self.power, self.given, weights.weight)
        )
        weights = replace(
            weights,
            patterns=weights.patterns[readings],
            weight=weight,
            brightest=weights.brightest[:, kept],
            smearing=weights.smearing.part(detectors=kept),
        )
        setup = replace(self.setup, instrument=self.setup.instrument.of_detectors(kept))
        left_out = None if self.left_out is None else self.left_out[:, kept]
        return replace(
            self,
            setup=setup,
            power=power,
            given=given,
            weights=weights,
            remainder=None,
            glitches=None,
            left_out=left_out,
        )


def response_of(model: Model, weights: ReadingWeights, dtype: type = np.complex128) -> Response:
    leak, compression, offset = map(model.value, Effects._fields[4:])
    optics = ReadingOptics.of(
        model.setup, model.parameters, leak, weights.planes, weights.smearing, weights.is_whole
    )
    return Response.of(model.setup, weights, replace(optics, dtype=dtype), compression, offset)


def stored(readings: Readings, jitter: float, is_robust: bool) -> ReadingData:
    """Readings that have passed their `check`, put in the order of their pointings. Raises InputError."""
    setup, (count, _, n_q) = readings.setup, readings.power.shape
    planes, order = measured_planes(readings.power), np.argsort(readings.reading_pointing, kind="stable")
    power, given = (DiskBackedArray(count, len(range(2)[planes]), n_q) for _ in range(2))
    places, signal = np.argsort(order), 0.0
    lowest, highest = np.full(power.shape[1:], np.inf), np.full(power.shape[1:], -np.inf)
    for run in blocks(count, n_q, 2**20):
        values = readings.power[run][:, planes].astype(float)
        if np.isinf(values).any():
            raise InputError("power holds an infinite value; write NaN for what was not measured")
        weight = np.isfinite(values) * 1.0
        if (sigma := readings.sigma) is not None:
            noise = sigma[run if sigma.shape[0] > 1 else slice(None)]
            weight *= inverse_variance(noise[:, planes] if noise.shape[1] > 1 else noise, values, "power")
        lowest = np.minimum(lowest, values.min(axis=0, where=weight > 0, initial=np.inf))
        highest = np.maximum(highest, values.max(axis=0, where=weight > 0, initial=-np.inf))
        values[weight == 0] = 0
        with np.errstate(over="ignore"):
            signal += float(np.sum(weight * values**2))
        power[places[run]], given[places[run]] = values.swapaxes(0, 1), weight.swapaxes(0, 1)
    patterns = readings.patterns[order]
    smearing = SmearingModes.of(setup, setup.nominal(), planes, left_by_fit(patterns) / 100)
    weights = ReadingWeights(
        patterns=patterns,
        weight=given,
        planes=planes,
        jitter=jitter,
        brightest=np.ones(power.shape[1:]),
        smearing=smearing.part(slice(smearing.needed(left_by_fit(patterns)))),
        n_p=len(setup.pointing_direction),
        is_signed=bool((setup.modulation.weight < 0).any()),
        signal=signal,
    )
    if not weights.data_count():
        raise InputError("power holds no measured value that has a usable sigma")
    if not (highest > lowest).any():
        raise InputError("power is the same in every reading, for each detector")
    if not weights.seen_alpha(n_q).any():
        raise InputError(
            "horn_open has no open horn in any measured reading; it is 1 for open and 0 for closed"
        )
    if not signal < 1e100 * weights.data_count():
        raise InputError(
            "power holds values of more than 1e50 times sigma; write NaN for what was not measured"
        )
    ones = np.ones((2, len(setup.modulation.weight), n_q))
    noise_level = Noise(ones, ones) if readings.sigma is None else None
    return ReadingData(setup, power, given, weights, jitter, noise_level, slack=0.0 if is_robust else None)
