"""The gains of data in an unknown unit, and which detectors and horns show no fringe."""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Mask, Real, add_by_horn, as_complex, ratio
from fringecal.config import SolverConfig
from fringecal.data.stored import StoredData
from fringecal.instrument.measurement import Factors, rank_two_factors
from fringecal.kernels.blocks import sum_over
from fringecal.solver.start.pointing_scan import scan_pointings
from fringecal.unknowns.model import Model

_ROUGH_GAIN_ERROR = 0.2  # about what the errors of Table 1 do to a gain that is taken from the data's power
_ALIGNED = 0.9  # the correlation of a start's fringes with the data's, from which a descent is safe
_MOST_ALIGNMENTS = 6


@dataclass(frozen=True)
class Gains:
    """What has data, and what shows no fringe that α could give.

    measured: (plane, horn, detector).
    silent: (plane, detector), noise or a constant. inverted: (plane, detector), the wrong sign.
    silent_ports: (plane, horn).
    For readings, each (horn,): stuck_open and stuck_closed, as the data show them, and never_open, as they
    say.
    """

    measured: Mask
    silent: Mask
    inverted: Mask
    silent_ports: Mask
    stuck_open: Mask | None = None
    stuck_closed: Mask | None = None
    never_open: Mask | None = None

    @property
    def left_out(self) -> Mask:
        return (self.silent | self.inverted)[:, None] | self.silent_ports[..., None]


def find_gains(data: StoredData, start: Model, options: SolverConfig) -> tuple[Model, Gains]:
    """The start with the data's amplitudes in its α.

    The data's power gives rough gains, those give the pointings, and those a matched filter.
    """
    start = _times(start, _gain_from_power(data, start.factors))
    for remaining in reversed(range(_MOST_ALIGNMENTS)):
        start = scan_pointings(data, start, options, _ROUGH_GAIN_ERROR)
        sums, overlap, constant = _matched_filter(data, start.factors)
        by_detector = _Signal(*sums.sum(axis=2) / 2)
        silent = by_detector.is_silent | (constant > np.maximum(by_detector.explained, by_detector.power / 2))
        # Optics far from the ideal: each α takes the phase that suits the others, and the scan is repeated.
        astray = ~silent & (abs(by_detector.coherence) < _ALIGNED)
        if not (remaining and astray.any()):
            break
        start = _times(start, np.exp(-1j * np.angle(overlap) * astray[:, None]))
    inverted = by_detector.agreement < -0.5
    if np.all(silent | inverted | (by_detector.count == 0)):  # then the fault lies with the model
        silent, inverted = by_detector.power == 0, np.zeros_like(inverted)
    gain = by_detector.gain[:, None]
    sums[-2:] *= np.stack([gain**2, gain])
    by_port = _Signal(*(sums * ~(silent | inverted)[:, None]).sum(axis=3))
    silent_ports = by_port.is_silent
    if (~silent_ports & (by_port.count > 0)).any(axis=0).sum() < 3:
        silent_ports = by_port.power == 0
    typical = np.median(by_port.gain[~silent_ports])
    start = _times(start, np.sqrt(gain / typical) * by_port.gain[..., None])
    measured = data.weights.seen_alpha(silent.shape[-1])
    return start, Gains(
        measured, silent & (by_detector.count > 0), inverted & ~silent, silent_ports & (by_port.count > 0)
    )


def _times(start: Model, gain: Complex | Real) -> Model:
    return start.with_values(alpha=start.value("alpha") * gain)


def _gain_from_power(data: StoredData, model: Factors) -> Real:
    """The mean square of a fringe is 2 |U V m|² if its phases are spread, whatever they are."""
    weights = data.weights
    by_pointing = weights.measured.sum(axis=(0, 1))
    beam = np.average((abs(model.beta) ** 4).mean(axis=1), axis=1, weights=by_pointing)
    typical = model.at_pointings(np.einsum("ecii->eic", model.m))
    channels = np.average((abs(typical) ** 2).mean(axis=(1, 2)), axis=1, weights=weights.channel)
    expected = 2 * (abs(model.alpha) ** 4).mean(axis=1) * (beam * channels)[:, None]
    squared = ratio(data.survey.mean_square, expected)
    return np.where(squared > 0, squared, 1)[:, None] ** 0.25


def _matched_filter(data: StoredData, model: Factors) -> tuple[Real, Complex, Real]:
    """A complex U is fitted for every baseline and detector.

    Returns the fields of `_Signal` for each α, its complex overlap with the data, and the power that one
    constant for each channel explains: (plane, detector).
    """
    sums, overlap = np.zeros((6, *model.alpha.shape)), np.zeros_like(model.alpha)
    means = np.zeros((2, 2, *data.observation.fringe.shape[3:]))
    for i, j, fringe, weight, _ in data.blocks():
        u, v, m = model.of_planes(data.planes).on_baselines(i, j)
        left = rank_two_factors(u, v, m)[0]
        flat, weighted = (*left.shape[:-1], -1), weight * fringe
        y = as_complex(weighted.reshape(flat).mT @ left)[..., 0] / 2
        line = as_complex(left) / 2
        squares = np.concatenate([abs(line) ** 2, (line**2).real, (line**2).imag], axis=-1)
        spread = np.broadcast_to(weight, (*fringe.shape[:-1], weight.shape[-1]))
        plain, real, imaginary = np.moveaxis(spread.reshape(flat).mT @ squares, -1, 0)
        plain, twice = plain * (1 + 1e-6), real + 1j * imaginary  # a single datum leaves U half free
        count = sum_over(weight > 0, fringe.shape, (2, 3))
        fields = (
            count,
            np.minimum(count, 2),
            np.einsum("ebpcq,ebpcq->ebq", weighted, fringe),
            2
            * ratio(
                abs(y) ** 2 - ratio(twice.conj() * y**2, plain).real, plain - ratio(abs(twice) ** 2, plain)
            ),
            2 * (plain * abs(u) ** 2 + (twice * u**2).real),
            2 * (u * y).real,
        )
        for total, values in zip(sums, fields, strict=True):
            add_by_horn(total[data.planes], i, j, values)
        add_by_horn(overlap[data.planes], i, j, u * y)
        means[:, data.planes] += [sum_over(values, fringe.shape, (1, 2)) for values in (weighted, weight)]
    return sums, overlap, ratio(means[0] ** 2, means[1]).sum(axis=1)


@dataclass(frozen=True)
class _Signal:
    """The data's power, the part of it that `fitted` numbers explain, the model's, and their overlap."""

    count: Real
    fitted: Real
    power: Real
    explained: Real
    model: Real
    overlap: Real

    @property
    def _from_noise(self) -> Real:
        """What the fit would explain if the data were noise."""
        return self.fitted * ratio(self.power - self.explained, self.count - self.fitted)

    @property
    def is_silent(self) -> Mask:
        """No more is explained than noise gives at six standard deviations."""
        spread = np.sqrt(2 * ratio(self.count, self.fitted * (self.count - self.fitted)))
        like_noise = (self.explained < self._from_noise * (1 + 6 * spread)) & (
            self.explained < self.power / 2
        )
        return like_noise | (self.power == 0)

    @property
    def gain(self) -> Real:
        """The data's amplitude over the model's."""
        squared = ratio(np.maximum(self.explained - self._from_noise, self.explained / 10), self.model)
        return np.sqrt(np.where(squared > 0, squared, 1))

    @property
    def agreement(self) -> Real:
        return ratio(self.overlap, np.sqrt(self.power * self.model))

    @property
    def coherence(self) -> Real:
        """`agreement` with only that part of the data which has the form of fringes."""
        return ratio(self.overlap, self.gain * self.model)
