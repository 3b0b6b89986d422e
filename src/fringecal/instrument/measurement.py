"""The measurement equation: from an instrument's parameters to its fringes."""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Index, Real, as_real
from fringecal.instrument.modulation import Modulation
from fringecal.instrument.optics import Instrument, horn_response
from fringecal.polarimetry.jones import horn_jones, hwp_jones


@dataclass(frozen=True)
class Parameters:
    """The unknowns of Eq. 36.

    alpha: (plane, horn, detector), complex. horn_position: (horn, 2) in m.
    pointing_direction: (pointing, 2) direction cosines.
    horn_jones: (horn, 2, 2), complex; row η feeds focal plane η. hwp_jones: (2, 2), complex.
    """

    alpha: Complex
    horn_position: Real
    pointing_direction: Real
    horn_jones: Complex
    hwp_jones: Complex


@dataclass(frozen=True)
class Setup:
    """All that a fit may know beside the data. pointing_direction: (pointing, 2), nominal.

    source_power: (pointing,), relative to the modulation's Stokes I; None for a steady source.
    """

    instrument: Instrument
    modulation: Modulation
    pointing_direction: Real
    source_power: Real | None = None

    def nominal(self) -> Parameters:
        """The instrument with no systematic error."""
        no_error = np.zeros((len(self.instrument.horn_position), 2))
        return Parameters(
            alpha=np.stack([self.instrument.nominal_alpha] * 2),
            horn_position=self.instrument.horn_position,
            pointing_direction=self.pointing_direction,
            horn_jones=horn_jones(no_error, no_error),
            hwp_jones=hwp_jones([0, 0], [0, 0]),
        )


@dataclass(frozen=True)
class Factors:
    """The fringes in factorised form: 2 Re(U_q V_p m_c), U = α_iq α*_jq and V = β_ip β*_jp.

    alpha: (plane, horn, detector). beta: (plane, horn, pointing).
    m: (plane, channel, horn, horn), with m_c[i, j] = row_i W_c row_j†.
    """

    alpha: Complex
    beta: Complex
    m: Complex

    @property
    def fields(self) -> tuple[Complex, Complex]:
        return self.alpha, self.beta

    def zeros(self) -> "Factors":
        return Factors(*(np.zeros(x.shape, complex) for x in (self.alpha, self.beta, self.m)))

    def on_baselines(self, i: Index, j: Index) -> tuple[Complex, Complex, Complex]:
        """U, V and m, each (plane, baseline, ·)."""
        u = self.alpha[:, i] * self.alpha[:, j].conj()
        v = self.beta[:, i] * self.beta[:, j].conj()
        return u, v, self.m[:, :, i, j].mT


def jones_rows(parameters: Parameters) -> Complex:
    """The row of each horn's Jones matrix that feeds each plane: (plane, horn, 2)."""
    return parameters.horn_jones.swapaxes(0, 1)


def source_response(setup: Setup, parameters: Parameters) -> Complex:
    """β, with the source's power: (plane, horn, pointing)."""
    instrument = setup.instrument
    beta = horn_response(
        parameters.horn_position,
        parameters.pointing_direction,
        instrument.primary_fwhm,
        instrument.wavenumber,
    )
    if setup.source_power is not None:
        beta *= np.sqrt(setup.source_power)
    return beta


def factorise(setup: Setup, parameters: Parameters) -> Factors:
    rows = jones_rows(parameters)[:, None]
    m = rows @ setup.modulation.coherence(parameters.hwp_jones) @ rows.conj().mT
    return Factors(parameters.alpha, source_response(setup, parameters), m)


def rank_two_factors(u: Complex, v: Complex, m: Complex) -> tuple[Real, Real]:
    """Real matrices, (..., pointing × channel, 2) and (..., detector, 2), with fringes = left @ rightᵀ."""
    left = (v[..., :, None] * m[..., None, :]).reshape(*v.shape[:-1], -1, 1)
    return as_real(2 * left), as_real(u.conj()[..., None])


def fringes(setup: Setup, parameters: Parameters, horn_i: Index, horn_j: Index) -> Real:
    """Noise-free data, as a share of the source's power: (baseline, plane, pointing, channel, detector)."""
    u, v, m = factorise(setup, parameters).on_baselines(horn_i, horn_j)
    left, right = rank_two_factors(u, v, m)
    return (left @ right.mT).reshape(*v.shape, m.shape[-1], u.shape[-1]).swapaxes(0, 1)
