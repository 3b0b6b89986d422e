"""The first half of the optical path: β, the field that each horn picks up from a unit source (Eq. 29).

The source lies at R (n_x, n_y, n_z), at a distance L from a horn, which sees it in the direction u:

    β = √B(u − tilt) · (R / L) · exp(−ik (L − R)),    or in the far field √B(n − tilt) · exp(ik x·n)

With (a, b) = u − tilt, the beam's power B depends on

    z = [a² + b² − ε₁ (a² − b²) − 2 ε₂ ab] / fwhm²,

where the ellipticities ε are, to first order, the ratio of the axes less 1. ln B is −4 ln2 z for a Gaussian,
or comes from a table, and the skirt s adds −4 ln2 s min(z, 2)².
"""

import math
from functools import cached_property

import numpy as np

from fringecal.arrays import Array, Complex, Real, phasor
from fringecal.instrument.optics import Instrument

_GAUSSIAN = -4 * math.log(2)
_SKIRT_ENDS = 2.0  # z, at 0.4% of a Gaussian's power; a term in z² would swamp the far sidelobes


def _ellipses(a: Real, b: Real) -> Real:
    """What ε₁ and ε₂ multiply: (horn, 2, pointing)."""
    return np.stack([a * a - b * b, 2 * a * b], axis=1)


class Reception:
    """position: (horn, 2) in m. directions: (pointing, 2) direction cosines. distance: R in m.

    Vectors here are (horn, 2, pointing), and have one horn where all are alike. Each `by_` is the slope of
    ln β, and broadcasts to (plane, horn, k, pointing).
    """

    def __init__(
        self, instrument: Instrument, position: Real, directions: Real, distance: float = math.inf
    ) -> None:
        self._instrument, self._nearness = instrument, 1 / distance
        self._x, self._n = position[..., None], directions.T[None]
        self._ahead = position @ directions.T  # x·n
        self._range: Array = np.ones((1, 1, 1))  # L / R
        self._seen = self._n  # u
        if self._nearness:
            self._ahead = 2 * self._ahead - self._nearness * (position**2).sum(axis=1, keepdims=True)
            self._range = np.sqrt(1 - self._nearness * self._ahead)[:, None]
            self._ahead /= 1 + self._range[:, 0]  # R − L, without cancellation
            self._seen = (self._n - self._nearness * self._x) / self._range
        tilt, ellipticity = instrument.beam_tilt, instrument.beam_ellipticity
        self._off_axis = self._seen if tilt is None else self._seen - tilt[..., None]
        self._squeezed = self._off_axis  # half the slope of z fwhm²
        if ellipticity is not None:
            (first, second), (a, b) = ellipticity.T[..., None], self._off_axis.swapaxes(0, 1)
            self._squeezed = self._off_axis - np.stack(
                [first * a + second * b, second * a - first * b], axis=1
            )
        self._scale = instrument.primary_fwhm[..., None, None] ** -2
        self._z = self._scale * (self._off_axis * self._squeezed).sum(axis=1, keepdims=True)

    @cached_property
    def _log_power(self) -> tuple[Real, Array]:
        """ln B and its slope by z."""
        profile, skirt, z = self._instrument.primary_profile, self._instrument.beam_skirt, self._z
        value, slope = (_GAUSSIAN * z, np.array(_GAUSSIAN)) if profile is None else profile.log_power(z)
        if skirt:
            return value + skirt * self.by_skirt * 2, slope + 2 * _GAUSSIAN * skirt * z * (z < _SKIRT_ENDS)
        return value, slope

    @property
    def phase(self) -> Real:
        """(horn, pointing), not wrapped."""
        return self._instrument.wavenumber * self._ahead

    @property
    def beta(self) -> Complex:
        """(plane, horn, pointing)."""
        amplitude = np.exp(self._log_power[0][:, :, 0] / 2)
        return (amplitude / self._range[:, 0] if self._nearness else amplitude) * phasor(self.phase)

    @cached_property
    def _by_direction(self) -> Real:
        return self._log_power[1] * self._scale * self._squeezed

    @cached_property
    def _by_path(self) -> Complex:
        """−∂ ln β / ∂L at a fixed x and R n, through the phase, the spreading and the beam."""
        if not self._nearness:
            return np.array(1j * self._instrument.wavenumber)
        outward = (self._by_direction * self._seen).sum(axis=2, keepdims=True)
        return 1j * self._instrument.wavenumber + self._nearness / self._range * (1 + outward)

    @property
    def by_position(self) -> Complex:
        along = self._by_path * self._seen
        return along - self._nearness / self._range * self._by_direction if self._nearness else along

    @property
    def by_pointing(self) -> Complex:
        return self._by_path * (self._x / self._range) + self._by_direction / self._range

    @property
    def by_log_distance(self) -> Complex:
        """R ∂L/∂R is L + x·u."""
        beyond = (self._x * self._seen).sum(axis=1, keepdims=True)
        across = (self._by_direction * self._x).sum(axis=2, keepdims=True) * self._nearness / self._range
        return across - self._by_path * beyond + 1j * self.phase[:, None]

    @property
    def by_log_width(self) -> Real:
        return -self._log_power[1] * self._z

    @property
    def by_tilt(self) -> Real:
        return -self._by_direction

    @property
    def by_ellipticity(self) -> Real:
        return -self._log_power[1] * self._scale * _ellipses(*self._off_axis.swapaxes(0, 1)) / 2

    @property
    def by_skirt(self) -> Real:
        return _GAUSSIAN * np.minimum(self._z, _SKIRT_ENDS) ** 2 / 2
