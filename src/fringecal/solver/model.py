"""The measurement equation at one set of parameters, with the analytic derivatives of its factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Real
from fringecal.instrument.measurement import Factors, Parameters, Setup, factorise, jones_rows
from fringecal.instrument.optics import beam_curvature
from fringecal.solver.step import Step


@dataclass(frozen=True)
class Model:
    setup: Setup
    parameters: Parameters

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
    def row_slope(self) -> Complex:
        """∂m_c[i, j] / ∂row_i = W_c row_j†, the same for every i: (plane, channel, 2, horn j)."""
        return self.setup.modulation.coherence(self.parameters.hwp_jones) @ self.rows.conj().mT[:, None]

    @cached_property
    def coherence_slope(self) -> Complex:
        return self.setup.modulation.coherence_slope(self.parameters.hwp_jones)

    def pull_back(self, slopes: Factors) -> Step:
        """The chain rule, from a gradient with respect to the factors to one with respect to the unknowns.

        The function changes by Re Σ (slopes.alpha δα/α + slopes.beta δβ/β + slopes.m δm), where each
        matrix of slopes.m is Hermitian.
        """
        parameters, wavenumber = self.parameters, self.setup.instrument.wavenumber
        by_phase = -wavenumber * slopes.beta.imag.sum(axis=0)
        by_radius = -np.einsum("ei,eip->p", self.curvature, slopes.beta.real)
        by_coherence = (self.rows.mT[:, None] @ slopes.m @ self.rows.conj()[:, None]).sum(axis=0)
        plate = np.einsum("kcab,cab->k", self.coherence_slope, by_coherence).real
        return Step.of(
            alpha=slopes.alpha.conj(),
            position=by_phase @ parameters.pointing_direction,
            pointing=by_phase.T @ parameters.horn_position
            + by_radius[:, None] * parameters.pointing_direction,
            plate=(plate[0::2] + 1j * plate[1::2]).reshape(2, 2),
            rows=2 * (slopes.m @ self.row_slope.mT).sum(axis=1).conj(),
        )
