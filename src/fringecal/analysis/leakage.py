"""From an imperfect model of the instrument to an error on C_l^BB (Eq. 44 to 47).

With all horns open, R[t, s] is the response of the term t (cos 4θ or sin 4θ) to a unit Stokes parameter s
(Q or U) from one sky direction. Whoever analyses the true response with a model's finds (1 + Δ) times the
true Q and U, where Δ is the least-squares solution of R_true = R_model (1 + Δ) over all detectors, both
planes and a set of sky directions. It is taken at the centre of each detector and of the band.
"""

import numpy as np

from fringecal.arrays import Array, Complex, Real, blocks
from fringecal.instrument.layouts import disc_grid
from fringecal.instrument.measurement import Parameters, jones_rows, source_response
from fringecal.instrument.optics import Instrument
from fringecal.instrument.reception import Reception
from fringecal.instrument.synthesis import combined_field, detected_power, field_products, stokes_channels
from fringecal.polarimetry.mueller import epsilon_rho
from fringecal.unknowns.model import Model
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
    beta = Reception(instrument, parameters.horn_position, directions).beta
    field = combined_field(parameters.alpha, beta, jones_rows(parameters))
    power = detected_power(field_products(field), _CHANNELS.coherence(parameters.hwp_jones))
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


def leakage_gradients(model: Model, directions: Real) -> list[dict[str, Array]]:
    """The gradients of ε and ρ by the true instrument's unknowns, where those equal the model's."""
    instrument, parameters = model.setup.instrument, model.parameters
    patches = _patches(parameters, directions)
    normal = sum(r @ r.T for r in (_response(instrument, parameters, patch)[1] for patch in patches))
    totals: list[dict[str, Array]] = [{}, {}]
    for patch in patches:
        sky, (field, response) = model.on_sky(patch, _CHANNELS), _response(instrument, parameters, patch)
        q, u = np.linalg.inv(normal) @ response / 2
        for total, weight in zip(totals, ((q, u), (-u, q)), strict=True):
            gradient = _gradient(sky, field, np.stack(weight))
            for name in (kind.name for kind in sky.unknowns.reported if kind.is_on_sky):
                total[name] = total.get(name, 0) + sky.unknowns.view(gradient, name)
    return totals


def _gradient(sky: Model, field: Complex, weight: Real) -> Step:
    """The gradient of Σ weight × R. R changes by 2 Re(δF W F†) + F δW F†, with F = Σ_i α_i β_i row_i."""
    alpha, beta = sky.parameters.alpha, source_response(sky.setup, sky.parameters)
    rows, coherence = sky.derivatives.rows, sky.derivatives.coherence
    weighted = weight.reshape(2, 2, 2, 1, -1).swapaxes(0, 1).reshape(2, 4, 1, -1) * field.conj().reshape(
        2, 1, 2, -1
    )
    by_field = (2 * coherence.swapaxes(0, 1).reshape(2, 8) @ weighted.reshape(2, 8, -1)).reshape(field.shape)
    by_coherence = (field.reshape(2, 1, 2, -1) @ weighted.mT).sum(axis=0)
    per_detector = alpha[:, None] * (beta[:, None] @ by_field.mT)
    by_alpha = np.einsum("eia,eaiq->eiq", rows, per_detector)
    by_beta = beta * np.einsum("eia,eain->ein", rows, alpha[:, None] @ by_field)
    return sky.gradient(by_alpha, by_beta, per_detector.sum(axis=-1).mT, by_coherence)
