"""From an imperfect model of the instrument to an error on C_l^BB (Eq. 44 to 47).

With all horns open, R[t, s] is the response of the term t (cos 4θ or sin 4θ) to a unit Stokes parameter s
(Q or U) from one sky direction. Whoever analyses the true response with a model's finds (1 + Δ) times the
true Q and U, where Δ is the least-squares solution of R_true = R_model (1 + Δ) over all detectors, both
planes and a set of sky directions.
"""

import numpy as np

from fringecal.arrays import Complex, Real, as_complex
from fringecal.instrument.measurement import Parameters, jones_rows
from fringecal.instrument.optics import Instrument, horn_response
from fringecal.instrument.synthesis import combined_field, detected_power, stokes_channels
from fringecal.polarimetry.mueller import epsilon_rho
from fringecal.solver.step import Step

TERMS = ("epsilon", "rho")

_CHANNELS = stokes_channels(terms=[1, 2, 1, 2], sources=[1, 1, 2, 2])


def _response(instrument: Instrument, parameters: Parameters, directions: Real) -> tuple[Complex, Real]:
    """The combined field, and R as (Stokes parameter, plane × term × detector × direction)."""
    field = combined_field(instrument, parameters, directions)
    power = detected_power(field, _CHANNELS.coherence(parameters.hwp_jones))
    return field, power.reshape(2, 2, -1).swapaxes(0, 1).reshape(2, -1)


def stokes_error(instrument: Instrument, truth: Parameters, model: Parameters, directions: Real) -> Real:
    """The 2 × 2 matrix Δ of Eq. 45, over Q and U."""
    _, assumed = _response(instrument, model, directions)
    _, actual = _response(instrument, truth, directions)
    return np.linalg.solve(assumed @ assumed.T, assumed @ (actual - assumed).T)


def leakage(instrument: Instrument, truth: Parameters, model: Parameters, directions: Real) -> Real:
    """(ε, ρ) of Eq. 46."""
    return epsilon_rho(stokes_error(instrument, truth, model, directions))


def leakage_gradients(instrument: Instrument, model: Parameters, directions: Real) -> list[Step]:
    """The gradients of ε and ρ by the true parameters, where those equal the model's."""
    field, response = _response(instrument, model, directions)
    beta = horn_response(model.horn_position, directions, instrument.primary_fwhm, instrument.wavenumber)
    rows, coherence = jones_rows(model), _CHANNELS.coherence(model.hwp_jones)
    dual = np.linalg.solve(response @ response.T, response)

    gradients = []
    for weight in (dual / 2, np.stack([-dual[1], dual[0]]) / 2):
        weight = weight.reshape(2, 2, -1).swapaxes(0, 1).reshape(2, 4, *field.shape[2:])
        # The term changes by Σ weight × (2 Re(δF W F†) + F δW F†), with F = Σ_i α_i β_i row_i.
        weighted = weight[:, :, None] * field.conj()[:, None]
        by_field = 2 * np.moveaxis(np.tensordot(coherence, weighted, axes=([0, 2], [1, 2])), 0, 1)
        by_coherence = (field.reshape(2, 1, 2, -1) @ weighted.reshape(2, 4, 2, -1).mT).sum(axis=0)
        per_detector = model.alpha[:, None] * (beta[:, None] @ by_field.mT)
        per_direction = beta[:, None] * (model.alpha[:, None] @ by_field)
        by_phase = -np.einsum("eia,eain->in", rows, per_direction).imag
        plate = np.einsum("kcab,cab->k", _CHANNELS.coherence_slope(model.hwp_jones), by_coherence).real
        gradients.append(
            Step.of(
                alpha=np.einsum("eia,eaiq->eiq", rows, per_detector).conj(),
                position=instrument.wavenumber * by_phase @ directions,
                pointing=np.zeros_like(model.pointing_direction),
                plate=as_complex(plate).reshape(2, 2),
                rows=per_detector.sum(axis=-1).mT.conj(),
            )
        )
    return gradients
