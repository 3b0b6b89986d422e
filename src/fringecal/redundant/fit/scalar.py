"""One complex gain for each antenna: V_ij = g_i g_j* V_β (Eq. 23)."""

from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Mask, Real
from fringecal.redundant.fit.descent import Fit, Samples, minimise
from fringecal.redundant.linear.degeneracies import Degeneracies
from fringecal.redundant.linear.equations import Design
from fringecal.redundant.linear.normal_equations import LEAST_DAMPING, Normal
from fringecal.redundant.linear.phases import Spread


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


class ScalarModel:
    """The scalar fit on one design. A step is a relative change of gain, real parts then imaginary ones.

    In those terms Gauss–Newton has the normal matrices of Eq. 24, with weights |model|²/σ².
    """

    gauss_newton = True

    def __init__(self, design: Design, variant: int = 0) -> None:
        self.design, self._variant = design, variant
        self.numbers_each = 4 * len(design.i) + len(design.antennas) * len(design.groups)

    @cached_property
    def spread(self) -> Spread:
        return Spread(self.design, self._variant)

    @cached_property
    def free(self) -> Degeneracies:
        return Degeneracies.of(self.design, self.spread)

    @property
    def nullities(self) -> list[int]:
        return [basis.shape[1] for basis in self.design.null_spaces]

    @property
    def dof(self) -> float:
        d = self.design
        return len(d.i) - len(d.groups) - len(d.antennas) + sum(self.nullities) / 2

    def gather(self, data: Complex, variance: Real) -> Samples:
        """The design's baselines, from (sample, all baselines, 1)."""
        d = self.design
        picked = data[..., 0].take(d.baselines, axis=1).astype(complex, copy=False)
        np.conjugate(picked, out=picked, where=d.reverse)
        return Samples(picked, 1 / variance[..., 0].take(d.baselines, axis=1).astype(float, copy=False))

    def _products(self, gains: Complex) -> Complex:
        return gains.take(self.design.i, axis=1) * gains.conj().take(self.design.j, axis=1)

    def _on_baselines(self, per_group: Complex) -> Complex:
        return np.repeat(per_group, self.design.sizes, axis=1)

    def project(self, gains: Complex, samples: Samples) -> tuple[Complex, Real]:
        d, products = self.design, self._products(gains)
        sky = d.by_group(samples.weight * samples.data * products.conj())
        sky /= d.by_group(samples.weight * _power(products))
        products *= self._on_baselines(sky)
        products -= samples.data
        return sky, samples.weight * _power(products)

    def _right(self, pulls: Complex) -> Real:
        total = self.design.by_antenna(pulls, pulls.conj())
        return np.stack([total.real, total.imag], axis=1)

    def normal(self, gains: Complex, sky: Complex, samples: Samples, curved: Mask) -> tuple[Normal, Real]:
        model = self._products(gains) * self._on_baselines(sky)
        normal = self.design.normal(samples.weight * _power(model))
        return normal, self._right(samples.weight * model.conj() * (samples.data - model))

    def advance(self, gains: Complex, step: Real) -> Complex:
        return gains * np.exp(step[:, 0] + 1j * step[:, 1])

    def log_linear(self, samples: Samples) -> Complex:
        """Eq. 24 by weighted least squares, about phases that have taken out the wraps."""
        d, signal = self.design, samples.data * np.sqrt(samples.weight)
        gains = np.exp(1j * self.spread.phases(signal))
        turned = samples.data * self._products(gains).conj()
        weight, size = _power(signal), abs(turned)
        turned *= self._on_baselines(d.by_group(weight / size * turned).conj())
        logs = np.empty_like(turned)
        logs.real, logs.imag = np.log(size), np.angle(turned)
        logs -= self._on_baselines(d.by_group(weight * logs) / d.by_group(weight))
        step = d.normal(weight).solve(self._right(weight * logs), np.full(len(gains), LEAST_DAMPING))
        return self.advance(gains, step)

    def fit(self, samples: Samples, start: Complex | None = None) -> Fit:
        """start: (sample, antenna) gains to take the place of the log-linear solution."""
        return minimise(self, self.log_linear(samples) if start is None else start, samples)

    def feed_gains(self, gains: Complex) -> Complex:
        """(sample, feed): the gains that `free` acts on."""
        return gains

    def fix_gauge(self, gains: Complex, factors: Complex) -> Complex:
        return gains * factors
