"""The conventions that pick one set of parameters among all those that give the same data.

They fix the 2 n_q + 4 n_h + 7 directions that no datum sees, and nothing else.
"""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fringecal.arrays import Complex, Mask, Real, ratio, shares
from fringecal.instrument.measurement import Parameters, jones_rows
from fringecal.instrument.optics import Instrument, ideal_alpha, ideal_alpha_slope
from fringecal.polarimetry.jones import diagonal, off_diagonal, rotation
from fringecal.unknowns.step import Step

GAUGE = (
    "horns have no mean shift or rotation from nominal; the horns' mean complex polarisation angle is zero "
    "(sum of e_x - e_y = 0 to first order); h_x = h_y; 1 - g is the factor that all detectors share in alpha "
    "over its ideal value at the fitted horn position, with sum of g = 0 in each plane; that ratio has no "
    "mean phase on any detector; every mean and sum runs over what the data constrain"
)

_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])  # dR/dθ at θ = 0


@dataclass(frozen=True)
class Anchors:
    """What the conventions average over: alpha (plane, horn, detector), port (plane, horn) and horn (horn,).

    One free number among them would spread its infinite uncertainty to all the others.
    """

    alpha: Mask
    port: Mask
    horn: Mask

    @classmethod
    def of(cls, alpha: Mask) -> Self:
        return cls(alpha, np.asarray(alpha.any(axis=2)), np.asarray(alpha.any(axis=(0, 2))))

    def centre(self, position: Real) -> Real:
        return (shares(self.horn[:, None], 0) * position).sum(axis=-2, keepdims=True)

    def lever(self, instrument: Instrument) -> Real:
        """The nominal positions of the anchored horns about their centre, and zero for the others."""
        return (instrument.horn_position - self.centre(instrument.horn_position)) * self.horn[:, None]

    def shares(self, instrument: Instrument) -> tuple[Real, Real, Real]:
        """Weights ∝ |ideal α|² for means over horns and over detectors, and equal ones for 1 − g."""
        power = abs(instrument.nominal_alpha) ** 2 * self.alpha
        return shares(power, 1), shares(power, 2), shares(self.alpha.max(axis=2, keepdims=True), 1)


def fix_gauge(instrument: Instrument, parameters: Parameters, anchors: Anchors | None = None) -> Parameters:
    """The parameters that give the same fringes and keep the conventions of `GAUGE`."""
    anchors = anchors or Anchors.of(np.ones(parameters.alpha.shape, bool))
    centre, nominal = anchors.centre(instrument.horn_position), anchors.lever(instrument)
    position = parameters.horn_position - anchors.centre(parameters.horn_position)
    turn = rotation(np.arctan2(np.vdot(nominal, position @ _TURN), np.vdot(nominal, position))).real

    angles = np.arctan(off_diagonal(parameters.horn_jones) / diagonal(parameters.horn_jones)) * [1, -1]
    mixing = rotation(angles[anchors.port.T].mean())
    plate = mixing @ parameters.hwp_jones
    scale = (plate[0, 0] - plate[1, 1]) / 2
    aligned = Parameters(
        alpha=parameters.alpha * abs(scale),
        horn_position=position @ turn + centre,
        pointing_direction=parameters.pointing_direction @ turn,
        horn_jones=parameters.horn_jones @ mixing.T,
        hwp_jones=plate / scale,
    )
    return _split_gains(instrument, aligned, anchors)


def _split_gains(instrument: Instrument, parameters: Parameters, anchors: Anchors) -> Parameters:
    """Move what all detectors share from α into 1 − g, and take each detector's mean phase out."""
    over_horns, over_detectors, over_ports = anchors.shares(instrument)
    old_gain = diagonal(parameters.horn_jones).T[..., None]
    relative = parameters.alpha * old_gain / ideal_alpha(instrument, parameters.horn_position)
    # Each detector's arbitrary phase goes first, so that the logarithm meets no branch cut.
    rough = np.exp(-1j * np.angle((over_horns * relative).sum(axis=1, keepdims=True)))
    logarithm = np.log(relative * rough, out=np.zeros_like(relative), where=anchors.alpha)
    apart = logarithm - (over_horns * logarithm).sum(axis=1, keepdims=True)
    gain = np.exp((over_detectors * apart).sum(axis=2, keepdims=True))
    gain = np.where(over_ports > 0, ratio(gain, (over_ports * gain).sum(axis=1, keepdims=True)), 1)
    phase = (over_horns * (logarithm - np.log(gain)).imag).sum(axis=1, keepdims=True)
    return replace(
        parameters,
        alpha=parameters.alpha * (old_gain / gain) * (rough * np.exp(-1j * phase)),
        horn_jones=parameters.horn_jones * (gain / old_gain).swapaxes(0, 1),
    )


def global_null_directions(parameters: Parameters) -> Real:
    """The seven null directions that involve the whole instrument, in `Step.rest`: (7, ·).

    A change of α alone completes each. The diagonal of every J_horn stays as it is.
    """
    rows, hwp = jones_rows(parameters), parameters.hwp_jones
    position = np.zeros((7, *parameters.horn_position.shape))
    pointing = np.zeros((7, *parameters.pointing_direction.shape))
    plate, by_rows = np.zeros((7, 2, 2), complex), np.zeros((7, *rows.shape), complex)
    position[:2] = np.eye(2)[:, None]
    position[2], pointing[2] = parameters.horn_position @ _TURN, parameters.pointing_direction @ _TURN
    plate[3:] = hwp, 1j * hwp, _TURN @ hwp, 1j * _TURN @ hwp
    mixed = -rows @ _TURN
    mixed -= rows * (_own(mixed) / _own(rows))[..., None]
    by_rows[5:] = mixed, 1j * mixed
    return Step.of(np.zeros((7, *rows.shape[:2], 0), complex), position, pointing, plate, by_rows).rest


def _own(rows: Complex) -> Complex:
    """The diagonal entry of each row: (..., plane, horn, 2) to (..., plane, horn)."""
    return np.stack([rows[..., 0, :, 0], rows[..., 1, :, 1]], axis=-2)


class GaugeTangent:
    """The derivative of `fix_gauge`, at parameters that are already in the gauge."""

    def __init__(self, instrument: Instrument, parameters: Parameters, anchors: Anchors) -> None:
        self.parameters, self.anchors = parameters, anchors
        self.slope = ideal_alpha_slope(instrument, parameters.horn_position)
        self.rows = jones_rows(parameters)
        self.gain = _own(self.rows)
        self.over_horns, self.over_detectors, self.over_ports = anchors.shares(instrument)
        # Turning by `self.arm · δx` undoes the rotation in a change δx of the horns.
        nominal = anchors.lever(instrument)
        self.arm = nominal @ _TURN.T / np.vdot(nominal, parameters.horn_position)
        # The ports' mean polarisation angle, arctan(row_y / row_x), changes by `self.by_mixing · δrows`.
        by_port = self.rows @ _TURN / (self.rows**2).sum(axis=-1, keepdims=True)
        self.by_mixing = by_port * shares(anchors.port, (0, 1))[..., None]

    def pooled(self) -> "GaugeTangent":
        """The same for steps in which all detectors change α alike, and count as one."""
        pooled = copy.copy(self)
        pooled.slope = (self.over_detectors[..., None] * self.slope).sum(axis=2, keepdims=True)
        pooled.over_horns = shares(self.over_horns.sum(axis=2, keepdims=True), 1)
        pooled.over_detectors = self.over_detectors.sum(axis=2, keepdims=True)
        return pooled

    def plate_gradients(self) -> list[Step]:
        """The gradients of the real and imaginary parts of J_hwp's first three entries, in the gauge."""
        parameters, gradients = self.parameters, []
        alpha, position = np.zeros_like(parameters.alpha), np.zeros_like(parameters.horn_position)
        pointing = np.zeros_like(parameters.pointing_direction)
        for entry in np.eye(4)[:3].reshape(3, 2, 2):
            plate = entry - (entry * parameters.hwp_jones).sum() * np.diag([0.5, -0.5])
            rows = (plate * (_TURN @ parameters.hwp_jones)).sum() * self.by_mixing
            gradients += [
                Step.of(alpha, position, pointing, z * plate.conj(), z * rows.conj()) for z in (1, 1j)
            ]
        return gradients

    def project(self, step: Step) -> Step:
        """The same change of the fringes, made without leaving the gauge. Takes a batch."""
        parameters = self.parameters
        position, pointing, plate, rows = step.parts()
        angle = (self.arm * position).sum(axis=(-2, -1), keepdims=True)
        position = position + angle * (parameters.horn_position @ _TURN)
        position -= self.anchors.centre(position)
        pointing = pointing + angle * (parameters.pointing_direction @ _TURN)

        mixing = (self.by_mixing * rows).sum(axis=(-3, -2, -1))[..., None, None]
        rows = rows - mixing[..., None] * (self.rows @ _TURN)
        plate = plate + mixing * (_TURN @ parameters.hwp_jones)
        scale = (plate[..., :1, :1] - plate[..., 1:, 1:]) / 2
        plate = plate - scale * parameters.hwp_jones

        old_gain = (_own(rows) / self.gain)[..., None]
        along_x, along_y = position[..., None, :, :1], position[..., None, :, 1:]
        ideal = along_x * self.slope[..., 0] + along_y * self.slope[..., 1]
        relative = step.alpha + scale.real[..., None] + old_gain - ideal
        gain = self.gain_shares(relative).sum(axis=-1, keepdims=True)
        alpha = self.without_phase(relative - gain) + ideal
        return Step.of(alpha, position, pointing, plate, rows + self.rows * (gain - old_gain))

    def gain_shares(self, relative: Complex) -> Complex:
        """What each detector adds to δ ln(1 − g), for a change of ln(α (1 − g) / ideal α)."""
        parts = self.over_detectors * (relative - (self.over_horns * relative).sum(axis=-2, keepdims=True))
        mean = (self.over_ports * self.gain[..., None] * parts).sum(axis=-2, keepdims=True)
        return parts - mean * (self.over_ports > 0)

    def without_phase(self, relative: Complex) -> Complex:
        """Take each detector's mean phase out of such a change."""
        return relative - 1j * (self.over_horns * relative.imag).sum(axis=-2, keepdims=True)

    def unrotated(self, gradient: Step) -> Step:
        """The gradient of f(fix_gauge(·)), for a function f that feels no null direction but the rotation."""
        position, pointing, plate, rows = gradient.parts()
        along = np.vdot(position, self.parameters.horn_position @ _TURN)
        along += np.vdot(pointing, self.parameters.pointing_direction @ _TURN)
        return Step.of(gradient.alpha, position + along * self.arm, pointing, plate, rows)
