"""α's own null directions: a phase for each detector, and a factor between each port's α and its 1 − g.

So g exists only by convention. It is what all detectors share in α over its ideal value (Eq. 25).
"""

import copy

import numpy as np

from fringecal.arrays import Complex, Real, ratio, shares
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
    relative = alpha * old_gain / ideal_alpha(design, values["horn_position"])
    # Each detector's arbitrary phase goes first, so that the logarithm meets no branch cut.
    rough = np.exp(-1j * np.angle((over_horns * relative).sum(axis=1, keepdims=True)))
    logarithm = np.log(relative * rough, out=np.zeros_like(relative), where=anchors.alpha)
    apart = logarithm - (over_horns * logarithm).sum(axis=1, keepdims=True)
    gain = np.exp((over_detectors * apart).sum(axis=2, keepdims=True))
    gain = np.where(over_ports > 0, ratio(gain, (over_ports * gain).sum(axis=1, keepdims=True)), 1)
    phase = (over_horns * (logarithm - np.log(gain)).imag).sum(axis=1, keepdims=True)
    return {
        "alpha": alpha * (old_gain / gain) * (rough * np.exp(-1j * phase)),
        "horn_jones": horn * (gain / old_gain).swapaxes(0, 1),
    }


class GainSplit:
    """The derivative of `split_gains`, at values that keep its convention already."""

    def __init__(self, values: Values, design: Instrument, anchors: Anchors) -> None:
        self._slope = ideal_alpha_slope(design)
        self._jones, self._gain = values["horn_jones"], diagonal(values["horn_jones"]).T
        self._over_horns, self.over_detectors, self._over_ports = _shares(design, anchors)

    def pooled(self) -> "GainSplit":
        """The same for steps in which all detectors change α alike, and count as one."""
        pooled = copy.copy(self)
        pooled._slope = (self.over_detectors[..., None] * self._slope).sum(axis=2, keepdims=True)
        pooled._over_horns = shares(self._over_horns.sum(axis=2, keepdims=True), 1)
        pooled.over_detectors = self.over_detectors.sum(axis=2, keepdims=True)
        return pooled

    def project(self, alpha: Complex, position: Real, jones: Complex) -> tuple[Complex, Complex]:
        """The steps of α and J_horn that change the fringes as these do, and keep the convention."""
        old_gain = (diagonal(jones).mT / self._gain)[..., None]
        along_x, along_y = position[..., None, :, :1], position[..., None, :, 1:]
        ideal = along_x * self._slope[..., 0] + along_y * self._slope[..., 1]
        relative = alpha + old_gain - ideal
        gain = self.gain_shares(relative).sum(axis=-1, keepdims=True)
        return self.without_phase(relative - gain) + ideal, jones + self.scaled_rows(gain - old_gain)

    def scaled_rows(self, gain: Complex) -> Complex:
        """The step of J_horn for a δ ln(1 − g) on (..., plane, horn, 1)."""
        return self._jones * gain.swapaxes(-3, -2)

    def gain_shares(self, relative: Complex) -> Complex:
        """What each detector adds to δ ln(1 − g), for a change of ln(α (1 − g) / ideal α)."""
        parts = self.over_detectors * (relative - (self._over_horns * relative).sum(axis=-2, keepdims=True))
        mean = (self._over_ports * self._gain[..., None] * parts).sum(axis=-2, keepdims=True)
        return parts - mean * (self._over_ports > 0)

    def without_phase(self, relative: Complex) -> Complex:
        """Take each detector's mean phase out of such a change."""
        return relative - 1j * (self._over_horns * relative.imag).sum(axis=-2, keepdims=True)
