"""Slow, obvious twins of the fast code, written straight from the measurement equation."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from fringecal.arrays import as_complex, as_real
from fringecal.instrument.counts import data_count
from fringecal.instrument.measurement import Parameters
from fringecal.instrument.switches import SwitchPowers
from fringecal.instrument.synthesis import synthesised_beam
from fringecal.kernels.fisher import plane_fisher
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step


def constraint_count(n_h, n_q, n_p, channels=3):
    """Data in two planes, plus the paper's eight normalisations (Eq. 37, which has three channels)."""
    return data_count(n_h, n_q, n_p, channels) + 8


def degeneracy_count(n_h, n_q):
    """Directions among the unknowns that change no datum, whatever the scheme."""
    return 2 * n_q + 4 * n_h + 7


def model(setup, parameters, options=None):
    return Model(configured_unknowns(setup, options), vars(parameters))


def baseline_mueller(jones_i, jones_j):
    """M_ij = A (J_i ⊗ J_j*) A⁻¹, which takes true visibilities to measured ones (Eq. 16)."""
    a = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]])
    product = np.einsum("...ab,...cd->...acbd", jones_i, jones_j.conj())
    return a @ product.reshape(*product.shape[:-4], 4, 4) @ np.linalg.inv(a)


def mueller(jones):
    """The Mueller matrix of one element (Eq. 13)."""
    return baseline_mueller(jones, jones).real


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _source(stokes):
    i, q, u, v = stokes.T
    return np.moveaxis(np.array([[i + q, u - 1j * v], [u + 1j * v, i - q]]), -1, 0) / 2


def _beta(setup, parameters):
    n, instrument = parameters.pointing_direction, setup.instrument
    beam = np.exp(-2 * np.log(2) * (n**2).sum(axis=1) / instrument.primary_fwhm[..., None] ** 2)
    return beam * np.exp(2j * np.pi * instrument.frequency / 299792458 * parameters.horn_position @ n.T)


def _chain(setup, horn, plate):
    """J_horn R(θ)ᵀ J_hwp R(θ): (plane, horn, step, 2)."""
    turns = np.array([turn(angle) for angle in setup.modulation.angle])
    return np.einsum("iea,sba,bc,scd->eisd", horn, turns, plate, turns)


def _cross(setup, first, second, i, j):
    """Σ_s w_cs 2 Re⟨E_i E_j*⟩, with horn i's field from `first` and horn j's from `second`."""
    (alpha, beta, chain), (alpha2, beta2, chain2) = first, second
    modulation = setup.modulation
    source = _source(modulation.stokes)
    m = np.einsum("cs,ebsa,cad,ebsd->bec", modulation.weight, chain[:, i], source, chain2[:, j].conj())
    u, v = alpha[:, i] * alpha2[:, j].conj(), beta[:, i] * beta2[:, j].conj()
    return 2 * np.einsum("ebq,ebp,bec->bepcq", u, v, m).real


def _fields(setup, p):
    return p.alpha, _beta(setup, p), _chain(setup, p.horn_jones, p.hwp_jones)


def fringes(setup, parameters, i, j):
    fields = _fields(setup, parameters)
    return _cross(setup, fields, fields, i, j)


def switch_powers(setup, parameters, i, j):
    """The noise-free powers in the four switch states of baseline (i, j)."""
    horns = np.arange(len(parameters.horn_position))[:, None]

    def power(*closed):
        some = replace(parameters, alpha=parameters.alpha * ~np.isin(horns, closed))
        beam = synthesised_beam(setup.instrument, some, parameters.pointing_direction, setup.modulation)
        return beam.transpose(0, 3, 1, 2)

    return SwitchPowers(power(), power(i), power(j), power(i, j))


def flatten(step):
    """α by plane, detector, horn and part, then the rest."""
    return np.concatenate([as_real(step.alpha.mT).reshape(*step.rest.shape[:-1], -1), step.rest], axis=-1)


def unflatten(vector, parameters):
    _, n_h, n_q = parameters.alpha.shape
    alpha = as_complex(vector[..., : 4 * n_h * n_q]).reshape(*vector.shape[:-1], 2, n_q, n_h).mT
    return Step(alpha, vector[..., 4 * n_h * n_q :])


def size(model):
    return 2 * model.parameters.alpha.size + model.unknowns.size


def fitted(model):
    """Which numbers of `flatten` a fit changes."""
    return np.r_[[True] * (2 * model.parameters.alpha.size), model.unknowns.widths > 0]


def advance(model, vector):
    return model.moved(unflatten(vector, model.parameters))


def slopes(function, model, nudge=1e-7):
    """By finite differences, and for fitted numbers only: (function's values, number)."""
    units = nudge * np.eye(size(model))[fitted(model)]
    up, down = (np.array([function(advance(model, s * unit)) for unit in units]) for s in (1, -1))
    return (up - down).T / (2 * nudge)


def jacobian(setup, parameters, i, j):
    """The dense analytic Jacobian by the product rule, one column at a time: (*fringe.shape, unknown)."""
    alpha, beta, chain = fields = _fields(setup, parameters)
    x, n = parameters.horn_position, parameters.pointing_direction
    columns = []
    ours = model(setup, parameters)
    for unit in np.eye(size(ours)):
        step = unflatten(unit, parameters)
        names = ("horn_position", "pointing_direction", "hwp_jones", "horn_jones")
        dx, dn, plate, horn = (ours.unknowns.view(step, name) for name in names)
        if step.alpha.any():
            changed = (alpha * step.alpha, beta, chain)
        elif dx.any() or dn.any():
            slope = -4 * np.log(2) * (n * dn).sum(axis=1) / setup.instrument.primary_fwhm[..., None] ** 2
            changed = (
                alpha,
                beta * (slope + 1j * setup.instrument.wavenumber * (dx @ n.T + x @ dn.T)),
                chain,
            )
        elif plate.any():
            changed = (alpha, beta, _chain(setup, parameters.horn_jones, plate))
        else:
            changed = (alpha, beta, _chain(setup, horn, parameters.hwp_jones))
        columns.append(_cross(setup, changed, fields, i, j) + _cross(setup, fields, changed, i, j))
    return np.stack(columns, axis=-1)


def _sigma(observation):
    return observation.sigma[:, None] if observation.sigma.ndim == 1 else observation.sigma


def whitened_jacobian(observation, parameters):
    """J/σ over the measured data: (datum, unknown). It has columns for 1 − g, which a fit holds."""
    full = jacobian(observation.setup, parameters, observation.horn_i, observation.horn_j)
    return (full / _sigma(observation)[..., None])[~np.isnan(observation.fringe)]


def assembled_fisher(model, weights, planes=None):
    """The fast code's blocks, put into one matrix over the fitted numbers in the order of `flatten`."""
    (_, n_h, n_q), places = model.parameters.alpha.shape, model.unknowns.indices
    fisher = np.zeros((size(model),) * 2)
    planes = planes or (plane_fisher(model.factors, model.derivatives, weights, plane) for plane in range(2))
    for plane, blocks in enumerate(planes):
        seen = places._replace(own_beta=places.own_beta[plane], rows=places.rows[plane])
        rest = 4 * n_h * n_q + np.concatenate([group.ravel() for group in seen])
        horns, pointings = rest[: len(blocks.rest)], rest[len(blocks.rest) :]
        fisher[np.ix_(horns, rest)] += blocks.rest
        fisher[np.ix_(pointings, horns)] += blocks.rest[:, len(horns) :].T
        fisher[np.ix_(pointings, pointings)] += block_diag(*blocks.pointing)
        for q in range(n_q):
            own = 2 * n_h * (plane * n_q + q) + np.arange(2 * n_h)
            fisher[np.ix_(own, own)] = blocks.alpha[q]
            fisher[np.ix_(own, rest)] = blocks.coupling[q]
            fisher[np.ix_(rest, own)] = blocks.coupling[q].T
    return fisher[np.ix_(fitted(model), fitted(model))]


def joined(arrays):
    return np.concatenate([np.ascontiguousarray(v).view(float).ravel() for v in arrays])


def numbers(parameters: Parameters):
    """Every real number of a set of parameters, in one vector."""
    return joined(vars(parameters).values())


def whitened_residual(observation, parameters):
    model = fringes(observation.setup, parameters, observation.horn_i, observation.horn_j)
    return ((observation.fringe - model) / _sigma(observation))[~np.isnan(observation.fringe)]


def covariance(observation, parameters):
    """A generalised inverse of the dense Fisher matrix, over the fitted numbers."""
    jacobian = whitened_jacobian(observation, parameters)[:, fitted(model(observation.setup, parameters))]
    norm = np.linalg.norm(jacobian, axis=0)
    norm[norm == 0] = 1
    inverse = np.linalg.pinv(jacobian / norm, rcond=1e-9) / norm[:, None]
    return inverse @ inverse.T


def propagate(function, model, covariance):
    """σ of each number that a function of the parameters returns, by finite differences."""
    slope = slopes(lambda moved: function(moved.parameters), model)
    return np.sqrt(np.einsum("ak,kl,al->a", slope, covariance, slope, optimize=True))
