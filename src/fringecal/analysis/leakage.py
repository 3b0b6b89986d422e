"""From an imperfect model of the instrument to an error on C_l^BB (Eq. 44 to 47).

With all horns open, R[t, s] is the response of the term t (cos 4θ or sin 4θ) to a unit Stokes parameter s
(Q or U) from one sky direction. Whoever analyses the true response with a model's finds (1 + Δ) times the
true Q and U, where Δ is the least-squares solution of R_true = R_model (1 + Δ) over all detectors, both
planes and a set of sky directions.
"""

import numpy as np

from fringecal.arrays import Complex, Real, as_complex, blocks
from fringecal.instrument.layouts import disc_grid
from fringecal.instrument.measurement import Parameters, jones_rows
from fringecal.instrument.optics import Instrument, horn_response
from fringecal.instrument.synthesis import combined_field, detected_power, stokes_channels
from fringecal.polarimetry.mueller import epsilon_rho
from fringecal.unknowns.step import Step

TERMS = ("epsilon", "rho")

_MOST_SKY_STEPS = 200  # on each side of the axis; the full instrument takes 35
_CHANNELS = stokes_channels(terms=[1, 2, 1, 2], sources=[1, 1, 2, 2])


def sky_grid(instrument: Instrument, radius: float, samples_per_fringe: float) -> Real:
    """Directions within `radius` rad of the axis, on a square grid.

    A grid coarser than the finest fringe would take a shift of the synthesised beam for a change of ε.
    """
    position = instrument.horn_position
    diameter = 2 * np.linalg.norm(position - position.mean(axis=0), axis=1).max()
    spacing = 2 * np.pi / (instrument.wavenumber * diameter * samples_per_fringe)
    return disc_grid(np.sin(radius), max(spacing, np.sin(radius) / _MOST_SKY_STEPS))


def _response(instrument: Instrument, parameters: Parameters, directions: Real) -> tuple[Complex, Real]:
    """The combined field, and R as (Stokes parameter, plane × term × detector × direction)."""
    field = combined_field(instrument, parameters, directions)
    power = detected_power(field, _CHANNELS.coherence(parameters.hwp_jones))
    return field, power.reshape(2, 2, -1).swapaxes(0, 1).reshape(2, -1)


def _patches(model: Parameters, directions: Real) -> list[Real]:
    return [directions[block] for block in blocks(len(directions), sum(model.alpha.shape))]


def stokes_error(
    instrument: Instrument,
    truth: Parameters,
    model: Parameters,
    directions: Real,
    true_beams: Instrument | None = None,
) -> Real:
    """The 2 × 2 matrix Δ of Eq. 45, over Q and U. true_beams: where they are not the model's."""
    normal, overlap = np.zeros((2, 2)), np.zeros((2, 2))
    for patch in _patches(model, directions):
        assumed, actual = (
            _response(instrument, model, patch)[1],
            _response(true_beams or instrument, truth, patch)[1],
        )
        normal += assumed @ assumed.T
        overlap += assumed @ (actual - assumed).T
    return np.linalg.solve(normal, overlap)


def leakage(
    instrument: Instrument,
    truth: Parameters,
    model: Parameters,
    directions: Real,
    true_beams: Instrument | None = None,
) -> Real:
    """(ε, ρ) of Eq. 46."""
    return epsilon_rho(stokes_error(instrument, truth, model, directions, true_beams))


def leakage_gradients(instrument: Instrument, model: Parameters, directions: Real) -> list[Step]:
    """The gradients of ε and ρ by the true parameters, where those equal the model's."""
    patches = _patches(model, directions)
    normal = sum(r @ r.T for r in (_response(instrument, model, patch)[1] for patch in patches))
    totals: list[Step] = []
    for patch in patches:
        field, response = _response(instrument, model, patch)
        q, u = np.linalg.inv(normal) @ response / 2
        parts = [_gradient(instrument, model, patch, field, np.stack(weight)) for weight in ((q, u), (-u, q))]
        totals = [total.plus(part) for total, part in zip(totals, parts, strict=True)] if totals else parts
    return totals


def _gradient(
    instrument: Instrument, model: Parameters, directions: Real, field: Complex, weight: Real
) -> Step:
    """The gradient of Σ weight × R. R changes by 2 Re(δF W F†) + F δW F†, with F = Σ_i α_i β_i row_i."""
    beta = horn_response(model.horn_position, directions, instrument.primary_fwhm, instrument.wavenumber)
    rows, coherence = jones_rows(model), _CHANNELS.coherence(model.hwp_jones)
    weighted = weight.reshape(2, 2, 2, 1, -1).swapaxes(0, 1).reshape(2, 4, 1, -1) * field.conj().reshape(
        2, 1, 2, -1
    )
    by_field = (2 * coherence.swapaxes(0, 1).reshape(2, 8) @ weighted.reshape(2, 8, -1)).reshape(field.shape)
    by_coherence = (field.reshape(2, 1, 2, -1) @ weighted.mT).sum(axis=0)
    per_detector = model.alpha[:, None] * (beta[:, None] @ by_field.mT)
    per_direction = beta[:, None] * (model.alpha[:, None] @ by_field)
    by_phase = -np.einsum("eia,eain->in", rows, per_direction).imag
    plate = np.einsum("kcab,cab->k", _CHANNELS.coherence_slope(model.hwp_jones), by_coherence).real
    return Step.of(
        alpha=np.einsum("eia,eaiq->eiq", rows, per_detector).conj(),
        position=instrument.wavenumber * by_phase @ directions,
        pointing=np.zeros_like(model.pointing_direction),
        plate=as_complex(plate).reshape(2, 2),
        rows=per_detector.sum(axis=-1).mT.conj(),
    )
