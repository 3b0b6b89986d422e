"""The beams' widths and the source's power at each pointing, as further unknowns.

They follow the other numbers of `Step.rest`: δ ln fwhm (plane, horn), and then δ ln power (pointing,). Each
brings a null direction, and both together a third.
"""

from dataclasses import dataclass, replace

import numpy as np

from fringecal.arrays import Mask, Real, shares
from fringecal.config import SolverConfig
from fringecal.instrument.measurement import Factors, Parameters, Setup
from fringecal.instrument.optics import beam_curvature
from fringecal.unknowns.gauge import Anchors
from fringecal.unknowns.step import Step


@dataclass(frozen=True)
class Nuisance:
    widths: bool = False
    power: bool = False

    @classmethod
    def of(cls, options: SolverConfig) -> "Nuisance":
        return cls(options.fit_beam_widths, options.fit_source_power)

    def __bool__(self) -> bool:
        return self.widths or self.power

    @property
    def conventions(self) -> list[str]:
        texts = (
            "horns have no mean stretch from nominal",
            "the mean of 1/fwhm^2 is as given",
            "the geometric mean of the source's power is as given",
        )
        return [text for text, applies in zip(texts, self._nulls, strict=True) if applies]

    @property
    def _nulls(self) -> list[bool]:
        return [self.widths, self.widths and self.power, self.power]

    def rank(self, ports: int, pointings: int) -> int:
        return self.widths * ports + self.power * pointings - sum(self._nulls)

    def gradient(self, setup: Setup, parameters: Parameters, slopes: Factors) -> Real:
        """From slopes (see `Data.compare`), for all widths and powers, fitted or not."""
        by_beam, squared = slopes.beta.real, (parameters.pointing_direction**2).sum(axis=1)
        widths = beam_curvature(setup.instrument.primary_fwhm) * (by_beam @ squared)
        return np.concatenate([widths.ravel(), by_beam.sum(axis=(0, 1)) / 2])

    def fix_gauge(
        self, given: Setup, setup: Setup, parameters: Parameters, anchors: Anchors, pointings: Mask
    ) -> tuple[Setup, Parameters]:
        """The same fringes under `conventions`, for parameters that are in the gauge otherwise."""
        fwhm, power = setup.instrument.primary_fwhm, source_power(setup)
        if self.widths:
            lever, centre = anchors.lever(given.instrument), anchors.centre(parameters.horn_position)
            stretch = np.vdot(lever, parameters.horn_position) / np.vdot(lever, lever)
            position = centre + (parameters.horn_position - centre) / stretch
            pointing, fwhm = parameters.pointing_direction * stretch, fwhm * stretch
            parameters = replace(parameters, horn_position=position, pointing_direction=pointing)
        if self.widths and self.power:
            shift = (given.instrument.primary_fwhm**-2 - fwhm**-2)[anchors.port].mean()
            fwhm = np.maximum(fwhm**-2 + shift, 1e-6) ** -0.5
            power = power * np.exp(
                beam_curvature(1.0) * shift * (parameters.pointing_direction**2).sum(axis=1)
            )
        if self.power:
            mean = np.exp(np.log(power[pointings]).mean())
            power, parameters = power / mean, replace(parameters, alpha=parameters.alpha * np.sqrt(mean))
        return with_beams_and_power(setup, fwhm, power), parameters

    def null_directions(self, setup: Setup, parameters: Parameters) -> Step:
        """One for each of `conventions`."""
        curvature = beam_curvature(setup.instrument.primary_fwhm).ravel()
        x, n = parameters.horn_position, parameters.pointing_direction
        rest, alpha = _blank(parameters), np.zeros((3, *parameters.alpha.shape), complex)
        position, _, pointing, widths, power = _parts(rest, parameters)
        position[0], pointing[0], widths[0] = -x.ravel(), n.ravel(), 1
        widths[1], power[1] = -1 / (2 * curvature), (n**2).sum(axis=1)
        power[2], alpha[2] = 1, -0.5
        return Step(alpha[self._nulls], rest[self._nulls])

    def constraints(self, setup: Setup, parameters: Parameters, anchors: Anchors, pointings: Mask) -> Real:
        """The gradient of each of `conventions`, over `Step.rest`."""
        rest = _blank(parameters)
        position, _, _, widths, power = _parts(rest, parameters)
        position[0] = anchors.lever(setup.instrument).ravel()
        widths[1] = (setup.instrument.primary_fwhm**-2 * anchors.port).ravel()
        power[2] = shares(pointings, 0)
        return rest[self._nulls]


def _blank(parameters: Parameters) -> Real:
    return np.zeros((3, 12 * len(parameters.horn_position) + 8 + 3 * len(parameters.pointing_direction)))


def _parts(rest: Real, parameters: Parameters) -> list[Real]:
    """Views of the positions, the Jones matrices, the pointings, the widths and the powers."""
    n_h, n_p = len(parameters.horn_position), len(parameters.pointing_direction)
    return np.split(rest, np.cumsum([2 * n_h, 8 * n_h + 8, 2 * n_p, 2 * n_h]), axis=-1)


def split(step: Step, n_p: int) -> tuple[Step, Real]:
    """The step of the `Parameters`, and whatever follows it."""
    size = 10 * step.alpha.shape[-2] + 8 + 2 * n_p
    return Step(step.alpha, step.rest[..., :size]), step.rest[..., size:]


def source_power(setup: Setup) -> Real:
    return np.ones(len(setup.pointing_direction)) if setup.source_power is None else setup.source_power


def with_beams_and_power(setup: Setup, fwhm: Real, power: Real) -> Setup:
    return replace(setup, instrument=replace(setup.instrument, primary_fwhm=fwhm), source_power=power)


def advance_setup(setup: Setup, change: Real) -> Setup:
    fwhm = setup.instrument.primary_fwhm
    widths, power = np.split(np.exp(change.clip(-30, 30)), [fwhm.size])
    return with_beams_and_power(setup, fwhm * widths.reshape(fwhm.shape), source_power(setup) * power)
