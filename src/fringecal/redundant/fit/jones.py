"""A Jones matrix for each antenna: V_ij = J_i C_β J_j†, which is Eq. 16 with C_β the coherence of V_β."""

from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Mask, Real
from fringecal.polarimetry.jones import diagonal, off_diagonal
from fringecal.redundant.baselines.products import UNITS, Products, exponential
from fringecal.redundant.fit.descent import Fit, Samples, minimise
from fringecal.redundant.fit.jones_start import diagonal_starts
from fringecal.redundant.fit.scalar import ScalarModel
from fringecal.redundant.linear.degeneracies import Degeneracies
from fringecal.redundant.linear.equations import Design
from fringecal.redundant.linear.normal_equations import Formed, Normal

_NULL_EIGENVALUE = 1e-10
_FIRST_DAMPING = 1e-3
_ALIKE, _RACE = 0.9, 12  # the coherence above which two starts are one, and the steps that decide otherwise
_GAUGE_STEPS = 40
# The off-diagonal K for which J → J exp(K) keeps the sky within its first 1 to 4 Stokes visibilities.
_XY, _YX = UNITS[1], UNITS[2]
_MIXINGS = {
    1: np.array([_XY - _YX, 1j * (_XY + _YX)]) / np.sqrt(2),
    2: np.zeros((0, 2, 2)),
    3: np.array([_XY, _YX]),
    4: np.array([_XY, _YX, 1j * _XY, 1j * _YX]),
}


def _generic(*shape: int) -> Complex:
    """Numbers with no special relation among them, and the same on every call."""
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ np.array([1, 1j])


def _whitener(blocks: Complex) -> Complex:
    """W with W† W = the inverse of each group's normal matrix, even where a Jones matrix is singular."""
    eye, size = np.eye(blocks.shape[-1]), abs(blocks).max(axis=(-2, -1), keepdims=True)
    sound = (size > 1e-280) & (size < 1e280)
    whitener = np.linalg.inv(np.linalg.cholesky(np.where(sound, blocks + 1e-13 * size * eye, eye)))
    return np.where(sound, whitener, np.nan)


class JonesModel:
    """The polarised fit on one design. A step is J → J exp(Σ x_k T_k), with real x.

    On a weakly polarised sky, phase gradients between the two polarisations are all but degenerate. Their
    valley is straight in x, and the residuals' curvature rivals the data's there, so the fit ends by Newton.
    """

    gauss_newton = False

    def __init__(self, design: Design, variant: int, products: Products, leakage: bool = True) -> None:
        self.design, self.products = design, products
        self._scalar = ScalarModel(design, variant)
        units = products.measurable if leakage else UNITS[[0, 3]]
        self.generators = np.concatenate([units, 1j * units])
        self._sky_generators = np.concatenate([products.sky, 1j * products.sky])
        self.numbers_each = 100 * len(design.i) + 16 * len(design.antennas) * len(design.groups)

    @cached_property
    def free(self) -> Degeneracies:
        return self._scalar.free.for_two_feeds(self.products.stokes)

    @cached_property
    def nullities(self) -> list[int]:
        """The normal matrix's nullity for generic Jones matrices and a generic sky, where it is least."""
        d, shape = self.design, (1, len(self.design.i), len(self.products.readout))
        steps = 0.3 * _generic(1, len(d.antennas), len(self.generators)).real
        jones = self.advance(np.tile(np.eye(2, dtype=complex), (1, len(d.antennas), 1, 1)), steps)
        sky = _generic(1, len(d.groups), self.products.stokes)
        samples = Samples(np.zeros(shape, complex), np.ones(shape))
        normal = self.normal(jones, sky, samples, np.zeros(1, bool))[0].formed()
        return [int((np.linalg.eigvalsh(normal.matrices) < _NULL_EIGENVALUE * normal.scale.max()).sum())]

    @property
    def dof(self) -> float:
        d = self.design
        unknowns = self.products.stokes * len(d.groups) + len(self.generators) / 2 * len(d.antennas)
        return len(self.products.readout) * len(d.i) - unknowns + sum(self.nullities) / 2

    def gather(self, data: Complex, variance: Real) -> Samples:
        """The design's baselines, from (sample, all baselines, product)."""
        d, swapped = self.design, self.products.swapped
        picked, weight = data[:, d.baselines].astype(complex), 1 / variance[:, d.baselines].astype(float)
        picked[:, d.reverse] = picked[:, d.reverse][..., swapped].conj()
        weight[:, d.reverse] = weight[:, d.reverse][..., swapped]
        return Samples(picked, weight)

    def _response(self, jones: Complex, samples: Samples) -> Complex:
        """(sample, baseline, product, 4): takes a flattened C_β to the data over their noise."""
        first, second = jones[:, self.design.i], jones.conj()[:, self.design.j]
        response = (first[..., :, None, :, None] * second[..., None, :, None, :]).reshape(
            len(jones), -1, 4, 4
        )
        if not self.products.correlations:
            response = self.products.readout @ response
        return response * np.sqrt(samples.weight)[..., None]

    def project(self, gains: Complex, samples: Samples) -> tuple[Complex, Real]:
        d, signal = self.design, (samples.data * np.sqrt(samples.weight))[..., None]
        columns = np.tensordot(self._response(gains, samples), self.products.sky.reshape(-1, 4).T, 1)
        adjoint = columns.conj().mT
        whitener = _whitener(d.by_group(adjoint @ columns))
        sky = whitener.conj().mT @ (whitener @ d.by_group(adjoint @ signal))
        # Once more on what is left, which takes out the bias of the whitener's ridge.
        sky += whitener.conj().mT @ (whitener @ d.by_group(adjoint @ (signal - columns @ sky[:, d.group])))
        return sky[..., 0], (abs(signal - columns @ sky[:, d.group]) ** 2).sum(axis=(2, 3))

    def _baseline_blocks(
        self, jones: Complex, sky: Complex, samples: Samples, curved: Mask
    ) -> tuple[Real, Real]:
        """Half of each baseline's Hessian, and its right-hand side, in (x_i, x_j, V_β)."""
        d, turns, skies = self.design, self.generators, self._sky_generators
        coherence = np.tensordot(sky, self.products.sky, 1)
        left, right = turns @ coherence[:, :, None], coherence[:, :, None] @ turns.conj().mT
        changes = np.concatenate(
            [left, right, np.broadcast_to(skies, (*sky.shape[:2], *skies.shape))], axis=2
        )
        response = self._response(jones, samples)
        columns = response @ changes.reshape(*changes.shape[:3], 4).mT[:, d.group]
        residual = (samples.data * np.sqrt(samples.weight))[..., None]
        residual = residual - response @ coherence.reshape(len(sky), -1, 4, 1)[:, d.group]
        columns = np.concatenate([columns.real, columns.imag], axis=2)
        blocks = columns.mT @ columns
        pulls = columns.mT @ np.concatenate([residual.real, residual.imag], axis=2)
        if curved.any():
            # The terms in x_i² and x_j² add up to a multiple of the gradient, and are left out.
            back = (residual.conj().mT @ response)[..., 0, :] * curved[:, None, None]
            k = len(turns)
            both = back[..., None] * coherence.reshape(len(sky), -1, 1, 4)[:, d.group]
            table = np.einsum("kac,lbd->abcdkl", turns, turns.conj()).reshape(4, 4, k, k)
            blocks[..., :k, k : 2 * k] -= np.tensordot(both, table, 2).real
            table = np.concatenate([turns[:, None] @ skies, skies @ turns.conj().mT[:, None]])
            blocks[..., : 2 * k, 2 * k :] -= np.tensordot(back, table.reshape(2 * k, -1, 4), (2, 2)).real
        return blocks, pulls[..., 0]

    def normal(self, gains: Complex, sky: Complex, samples: Samples, curved: Mask) -> tuple[Normal, Real]:
        d, count, k = self.design, len(gains), len(self.generators)
        n, at_i, at_j, at_sky = len(d.antennas), slice(k), slice(k, 2 * k), slice(2 * k, None)
        blocks, pulls = self._baseline_blocks(gains, sky, samples, curved)
        own = d.by_antenna(blocks[..., at_i, at_i], blocks[..., at_j, at_j])
        matrix = np.zeros((count, n, n, k, k))
        matrix[:, d.i, d.j], matrix[:, d.j, d.i] = blocks[..., at_i, at_j], blocks[..., at_i, at_j].mT
        matrix[:, np.arange(n), np.arange(n)] = own
        coupling = np.zeros((count, len(d.groups), n, len(self._sky_generators), k))
        coupling[:, d.group, d.i] = blocks[..., at_i, at_sky].mT
        coupling[:, d.group, d.j] += blocks[..., at_j, at_sky].mT
        whitener = _whitener(d.by_group(blocks[..., at_sky, at_sky])).real
        whitened = whitener @ coupling.swapaxes(2, 3).reshape(count, len(d.groups), -1, n * k)
        stacked = whitened.reshape(count, -1, n * k)
        reduced = matrix.swapaxes(2, 3).reshape(count, n * k, n * k)
        reduced -= stacked.mT @ stacked
        right = d.by_antenna(pulls[..., at_i], pulls[..., at_j]).reshape(count, 1, -1)
        scale = np.repeat(np.trace(own, axis1=2, axis2=3) / k, k, axis=1)
        return Formed(reduced[:, None], scale[:, None], definite=False), right

    def advance(self, gains: Complex, step: Real) -> Complex:
        return gains @ exponential(np.tensordot(step.reshape(*gains.shape[:2], -1), self.generators, 1))

    def _race(self, samples: Samples) -> Fit:
        """A few steps from the most promising start, and from the others unless that reaches the noise."""
        starts = np.array(diagonal_starts(self._scalar, self.products, samples))[..., None] * np.eye(2)
        order = np.argsort([self.project(start, samples)[1].sum(axis=1) for start in starts], axis=0)
        first, *others = starts[order, np.arange(order.shape[1])]
        fit = minimise(self, first, samples, _FIRST_DAMPING, _RACE)
        for other in others:
            mean = (other[..., 1, 1] / first[..., 1, 1]).mean(axis=1)
            # A common phase between the feeds is degenerate, unless the sky has U and no V.
            differs = abs(mean.real if self.products.stokes == 3 else mean) < _ALIKE
            at_noise = abs(fit.chi2 - self.dof) < 4 * np.sqrt(self.dof)
            if len(rows := np.flatnonzero(differs & ~at_noise)):
                fit.take_lower(rows, minimise(self, other[rows], samples[rows], _FIRST_DAMPING, _RACE))
        if len(rows := np.flatnonzero(~fit.converged)):
            fit.take_lower(rows, minimise(self, fit.gains[rows], samples[rows], _FIRST_DAMPING))
        return fit

    def fit(self, samples: Samples, start: Complex | None = None) -> Fit:
        """start: (sample, feed) gains to take the place of the scalar fits."""
        if start is None:
            fit = self._race(samples)
        else:
            jones = start.reshape(len(start), 2, -1, 1).swapaxes(1, 2) * np.eye(2)
            fit = minimise(self, jones, samples, _FIRST_DAMPING)
        return Fit(self.without_mean_leakage(fit.gains), fit.misfit, fit.converged)

    def without_mean_leakage(self, jones: Complex) -> Complex:
        """Eq. 26, for e = (J_xy / J_xx, J_yx / J_yy), as far as one matrix for all antennas can meet it."""
        mixings = _MIXINGS[self.products.stokes]
        for _ in range(_GAUGE_STEPS):
            mean = (off_diagonal(jones) / diagonal(jones)).mean(axis=1)
            amounts = np.nan_to_num((mean @ off_diagonal(mixings).conj().T).real)
            if abs(amounts).max(initial=0) < 1e-13:
                break
            jones = jones @ exponential(-np.tensordot(amounts.clip(-0.2, 0.2), mixings, 1))[:, None]
        return jones

    def feed_gains(self, gains: Complex) -> Complex:
        """(sample, feed): J_xx of every antenna and then J_yy, which is what `free` acts on."""
        return diagonal(gains).mT.reshape(len(gains), -1)

    def fix_gauge(self, gains: Complex, factors: Complex) -> Complex:
        return gains * factors.reshape(len(gains), 2, -1).mT[:, :, None, :]
