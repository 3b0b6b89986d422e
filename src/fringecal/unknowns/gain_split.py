"""α's own null directions: a phase for each detector, and a factor between each port's α and its 1 − g.

So g exists only by convention. It is what all detectors share in α over its ideal value (Eq. 25).
"""

import copy
from functools import cached_property

import numpy as np

from fringecal.arrays import Array, Complex, Real, phasor, ratio, shares
from fringecal.instrument.optics import Instrument, ideal_alpha, ideal_alpha_slope
from fringecal.polarimetry.jones import diagonal
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import Values

CONVENTION = (
    "1 - g is the factor that all detectors share in alpha over its ideal value at the fitted horn position, "
    "with sum of g = 0 in each plane; that ratio has no mean phase on any detector"
)


def _shares(design: Instrument, anchors: Anchors) -> tuple[Real, Real, Real]:
    """Weights ∝ |ideal α|² for means over horns and over detectors, and equal ones for 1 − g."""
    power = abs(design.nominal_alpha) ** 2 * anchors.alpha
    return shares(power, 1), shares(power, 2), shares(anchors.alpha.max(axis=2, keepdims=True), 1)


def split_gains(values: Values, design: Instrument, anchors: Anchors) -> Values:
    """Move what all detectors share from α into 1 − g, and take each detector's mean phase out."""
    over_horns, over_detectors, over_ports = _shares(design, anchors)
    alpha, horn = values["alpha"], values["horn_jones"]
    old_gain = diagonal(horn).T[..., None]
    relative = alpha * old_gain * (1 / ideal_alpha(design, values["horn_position"]))
    # Each detector's arbitrary phase goes first, so that the logarithm meets no branch cut.
    rough = phasor(-np.angle(np.einsum("eiq,eiq->eq", over_horns, relative)))[:, None]
    relative *= rough
    relative[~anchors.alpha] = 1
    logarithm = np.log(abs(relative)), np.angle(relative)  # many times faster than a complex one
    means = [np.einsum("eiq,eiq->eq", over_horns, part)[:, None] for part in logarithm]
    size, turn = (np.vecdot(over_detectors, part - mean) for part, mean in zip(logarithm, means, strict=True))
    gain = np.exp(size + 1j * turn)[..., None]
    gain = np.where(over_ports > 0, ratio(gain, (over_ports * gain).sum(axis=1, keepdims=True)), 1)
    phase = means[1] - np.angle(gain).mT @ over_horns
    return {
        "alpha": alpha * (old_gain / gain) * (rough * phasor(-phase)),
        "horn_jones": horn * (gain / old_gain).swapaxes(0, 1),
    }


def _weighted_sum(values: Complex, weights: Real) -> Complex:
    """Over the last axis, of a batch (..., plane, a, b or 1) and of (plane, a, b)."""
    batch = np.broadcast_to(values, (*values.shape[:-3], *weights.shape)).reshape(-1, *weights.shape)
    sums = (weights[:, :, None].astype(complex) @ batch.transpose(1, 2, 3, 0))[:, :, 0]
    return sums.transpose(2, 0, 1).reshape(*values.shape[:-3], *weights.shape[:2])


def _applied(vectors: Array, matrices: Real) -> Array:
    """A batch (..., plane, a) times (plane, a, b)."""
    batch = vectors.reshape(-1, *matrices.shape[:2]).swapaxes(0, 1)
    return (batch @ matrices).swapaxes(0, 1).reshape(*vectors.shape[:-1], -1)


class GainSplit:
    """The derivative of `split_gains`, at values that keep its convention already."""

    def __init__(self, values: Values, design: Instrument, anchors: Anchors) -> None:
        self._slope = ideal_alpha_slope(design)
        self._jones, self._gain = values["horn_jones"], diagonal(values["horn_jones"]).T
        self._over_horns, self.over_detectors, self._over_ports = _shares(design, anchors)

    def pooled(self) -> "GainSplit":
        """The same for steps in which all detectors change α alike, and count as one."""
        pooled = copy.copy(self)
        vars(pooled).pop("_slope_means", None)
        pooled._slope = (self.over_detectors[..., None] * self._slope).sum(axis=2, keepdims=True)
        pooled._over_horns = shares(self._over_horns.sum(axis=2, keepdims=True), 1)
        pooled.over_detectors = self.over_detectors.sum(axis=2, keepdims=True)
        return pooled

    def project(self, alpha: Complex, position: Real, jones: Complex) -> tuple[Complex, Complex]:
        """The steps of α and J_horn that change the fringes as these do, and keep the convention."""
        old_gain = (diagonal(jones).mT / self._gain)[..., None]
        # The change of ln(α (1 − g) / ideal α) is never formed: only its means count.
        over_horns, over_detectors = self._over_horns, self.over_detectors
        by_horns, by_detectors = self._slope_means
        of_detector = _weighted_sum(alpha.mT, over_horns.mT) + _applied(old_gain[..., 0], over_horns)
        of_detector -= 1j * np.tensordot(position, by_horns, 2)
        of_port = _weighted_sum(alpha, over_detectors) + old_gain[..., 0] * over_detectors.sum(axis=2)
        of_port -= 1j * np.einsum("...ia,eia->...ei", position, by_detectors)
        gain = self._without_mean((of_port - _applied(of_detector, over_detectors.mT))[..., None])
        phase = of_detector.imag - _applied(gain[..., 0].imag, over_horns)
        result = np.empty_like(alpha, complex, shape=(*gain.shape[:-1], phase.shape[-1]))
        np.add(alpha, old_gain - gain, out=result)
        result.imag -= phase[..., None, :]
        return result, jones + self.scaled_rows(gain - old_gain)

    @cached_property
    def _slope_means(self) -> tuple[Real, Real]:
        """Of the ideal phase by x_i: over horns, (horn, 2, plane, detector), and over detectors."""
        slope = self._slope.imag
        by_horns = np.ascontiguousarray((self._over_horns[..., None] * slope).transpose(1, 3, 0, 2))
        return by_horns, (self.over_detectors[..., None] * slope).sum(axis=2)

    def scaled_rows(self, gain: Complex) -> Complex:
        """The step of J_horn for a δ ln(1 − g) on (..., plane, horn, 1)."""
        return self._jones * gain.swapaxes(-3, -2)

    def gain_shares(self, relative: Complex) -> Complex:
        """What each detector adds to δ ln(1 − g), for a change of ln(α (1 − g) / ideal α)."""
        parts = self.over_detectors * (relative - (self._over_horns * relative).sum(axis=-2, keepdims=True))
        return self._without_mean(parts)

    def _without_mean(self, parts: Complex) -> Complex:
        mean = (self._over_ports * self._gain[..., None] * parts).sum(axis=-2, keepdims=True)
        return parts - mean * (self._over_ports > 0)

    def without_phase(self, relative: Complex) -> Complex:
        """Take each detector's mean phase out of such a change."""
        return relative - 1j * (self._over_horns * relative.imag).sum(axis=-2, keepdims=True)
