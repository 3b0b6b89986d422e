"""The measurement equation at one set of parameters, with the analytic derivatives of its factors."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Mask, Real, as_complex, as_real
from fringecal.instrument.measurement import Factors, Parameters, Setup, factorise, jones_rows
from fringecal.instrument.optics import beam_curvature
from fringecal.unknowns.gauge import Anchors, fix_gauge
from fringecal.unknowns.nuisance import Nuisance, advance_setup, split
from fringecal.unknowns.step import Step, advance


@dataclass(frozen=True)
class Model:
    setup: Setup
    parameters: Parameters
    nuisance: Nuisance = field(default_factory=Nuisance)

    @cached_property
    def factors(self) -> Factors:
        return factorise(self.setup, self.parameters)

    @cached_property
    def rows(self) -> Complex:
        return jones_rows(self.parameters)

    @cached_property
    def curvature(self) -> Real:
        """γ in ln β_ip = −γ_i |n_p|² / 2 + i k x_i·n_p: (plane, horn)."""
        return beam_curvature(self.setup.instrument.primary_fwhm)

    @cached_property
    def coherence(self) -> Complex:
        return self.setup.modulation.coherence(self.parameters.hwp_jones)

    @cached_property
    def row_slope(self) -> Complex:
        """∂m_c[i, j] / ∂row_i = W_c row_j†, the same for every i: (plane, channel, 2, horn j)."""
        return self.coherence @ self.rows.conj().mT[:, None]

    @cached_property
    def coherence_slope(self) -> Complex:
        return self.setup.modulation.coherence_slope(self.parameters.hwp_jones)

    def moved(self, step: Step) -> "Model":
        own, further = split(step, len(self.parameters.pointing_direction))
        setup = advance_setup(self.setup, further) if self.nuisance else self.setup
        return Model(setup, advance(self.parameters, own), self.nuisance)

    def push_forward(self, step: Step) -> Factors:
        """The first-order change of the factors, as δα/α, δβ/β and δm."""
        position, pointing, plate, rows = step.parts()
        x, n = self.parameters.horn_position, self.parameters.pointing_direction
        beta = np.empty(self.factors.beta.shape, complex)
        beta.real = -self.curvature[..., None] * (n * pointing).sum(axis=1)
        beta.imag = np.hstack([position, x]) @ (self.setup.instrument.wavenumber * np.hstack([n, pointing]).T)
        coherence = np.tensordot(as_real(plate).ravel(), self.coherence_slope, 1)
        # δm = h row† + row h†, with h = δrow W + row δW / 2.
        half = rows[:, None] @ self.coherence + self.rows[:, None] @ coherence / 2
        own = np.broadcast_to(self.rows[:, None], half.shape)
        m = np.concatenate([half, own], axis=-1) @ np.concatenate([own, half], axis=-1).conj().mT
        return Factors(step.alpha, beta, m)

    def pull_back(self, slopes: Factors) -> Step:
        """The chain rule, from slopes (see `Data.compare`) to a gradient: the adjoint of `push_forward`."""
        parameters, wavenumber = self.parameters, self.setup.instrument.wavenumber
        by_phase = -wavenumber * slopes.beta.imag.sum(axis=0)
        by_radius = -np.einsum("ei,eip->p", self.curvature, slopes.beta.real)
        gathered = slopes.m @ self.rows.conj()[:, None]
        by_coherence = (self.rows.mT[:, None] @ gathered).sum(axis=0)
        plate = np.einsum("kcab,cab->k", self.coherence_slope, by_coherence).real
        own = Step.of(
            alpha=slopes.alpha.conj(),
            position=by_phase @ parameters.pointing_direction,
            pointing=by_phase.T @ parameters.horn_position
            + by_radius[:, None] * parameters.pointing_direction,
            plate=as_complex(plate).reshape(2, 2),
            rows=2 * (gathered @ self.coherence.mT).sum(axis=1).conj(),
        )
        if not self.nuisance:
            return own
        return Step(
            own.alpha, np.concatenate([own.rest, self.nuisance.gradient(self.setup, parameters, slopes)])
        )


def in_full_gauge(
    given: Setup, model: Model, anchors: Anchors | None = None, pointings: Mask | None = None
) -> Model:
    """`fix_gauge`, and the conventions of any fitted widths and power. By default all is measured."""
    setup, parameters = model.setup, fix_gauge(given.instrument, model.parameters, anchors)
    if model.nuisance:
        anchors = anchors or Anchors.of(np.ones(parameters.alpha.shape, bool))
        pointings = np.ones(len(given.pointing_direction), bool) if pointings is None else pointings
        setup, parameters = model.nuisance.fix_gauge(given, setup, parameters, anchors, pointings)
        parameters = fix_gauge(given.instrument, parameters, anchors)  # 1 − g follows the horns' positions
    return Model(setup, parameters, model.nuisance)
