"""Slow, obvious twins of the fast code, written straight from the measurement equation."""

import numpy as np
from scipy.linalg import block_diag

from fringecal.arrays import as_complex, as_real
from fringecal.instrument.measurement import Parameters
from fringecal.kernels.fisher import plane_fisher
from fringecal.unknowns.step import Step, advance, plane_columns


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


def flatten(step):
    """α by plane, detector, horn and part, then the rest."""
    return np.concatenate([as_real(step.alpha.mT).reshape(*step.rest.shape[:-1], -1), step.rest], axis=-1)


def unflatten(vector, parameters):
    _, n_h, n_q = parameters.alpha.shape
    alpha = as_complex(vector[..., : 4 * n_h * n_q]).reshape(*vector.shape[:-1], 2, n_q, n_h).mT
    return Step(alpha, vector[..., 4 * n_h * n_q :])


def size(parameters):
    return (
        2 * parameters.alpha.size
        + 10 * len(parameters.horn_position)
        + parameters.pointing_direction.size
        + 8
    )


def jacobian(setup, parameters, i, j):
    """The dense analytic Jacobian by the product rule, one column at a time: (*fringe.shape, unknown)."""
    alpha, beta, chain = fields = _fields(setup, parameters)
    x, n = parameters.horn_position, parameters.pointing_direction
    columns = []
    for unit in np.eye(size(parameters)):
        step = unflatten(unit, parameters)
        dx, dn, plate, rows = step.parts()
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
            changed = (alpha, beta, _chain(setup, rows.swapaxes(0, 1), parameters.hwp_jones))
        columns.append(_cross(setup, changed, fields, i, j) + _cross(setup, fields, changed, i, j))
    return np.stack(columns, axis=-1)


def _sigma(observation):
    return observation.sigma[:, None] if observation.sigma.ndim == 1 else observation.sigma


def whitened_jacobian(observation, parameters):
    """J/σ over the measured data: (datum, unknown)."""
    full = jacobian(observation.setup, parameters, observation.horn_i, observation.horn_j)
    return (full / _sigma(observation)[..., None])[~np.isnan(observation.fringe)]


def assembled_fisher(model, weights):
    """The fast code's blocks, put into one matrix in the order of `flatten`."""
    _, n_h, n_q = model.parameters.alpha.shape
    fisher = np.zeros((size(model.parameters),) * 2)
    for plane in range(2):
        blocks = plane_fisher(model, weights, plane)
        rest = 4 * n_h * n_q + plane_columns(n_h, len(model.parameters.pointing_direction), plane)
        horns, pointings = rest[: len(blocks.rest)], rest[len(blocks.rest) :]
        fisher[np.ix_(horns, rest)] += blocks.rest
        fisher[np.ix_(pointings, horns)] += blocks.rest[:, len(horns) :].T
        fisher[np.ix_(pointings, pointings)] += block_diag(*blocks.pointing)
        for q in range(n_q):
            own = 2 * n_h * (plane * n_q + q) + np.arange(2 * n_h)
            fisher[np.ix_(own, own)] = blocks.alpha[q]
            fisher[np.ix_(own, rest)] = blocks.coupling[q]
            fisher[np.ix_(rest, own)] = blocks.coupling[q].T
    return fisher


def numbers(parameters: Parameters):
    """Every real number of a set of parameters, in one vector."""
    return np.concatenate([np.ascontiguousarray(v).view(float).ravel() for v in vars(parameters).values()])


def whitened_residual(observation, parameters):
    model = fringes(observation.setup, parameters, observation.horn_i, observation.horn_j)
    return ((observation.fringe - model) / _sigma(observation))[~np.isnan(observation.fringe)]


def covariance(observation, parameters):
    """A generalised inverse of the dense Fisher matrix."""
    jacobian = whitened_jacobian(observation, parameters)
    norm = np.linalg.norm(jacobian, axis=0)
    norm[norm == 0] = 1
    inverse = np.linalg.pinv(jacobian / norm, rcond=1e-9) / norm[:, None]
    return inverse @ inverse.T


def propagate(function, parameters, covariance):
    """σ of each number that a function of the parameters returns, by finite differences."""
    units = 1e-7 * np.eye(len(covariance))
    up, down = ([function(advance(parameters, unflatten(s * u, parameters))) for u in units] for s in (1, -1))
    slope = (np.array(up) - np.array(down)) / 2e-7
    return np.sqrt(np.einsum("ka,kl,la->a", slope, covariance, slope, optimize=True))
