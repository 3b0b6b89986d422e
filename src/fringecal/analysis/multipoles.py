"""The Fourier modes of a flat sky, and means over the modes of each multipole l.

If the sky is scanned evenly at one orientation, a detector's data are the sky convolved with its beam. Each
mode is then mapped on its own, with the beams' Fourier transforms in place of the beams.

Errors of the beam's shape thus enter as a function of l. Modes within about 6 of each l are averaged with
inverse-noise weights, and the curves ripple because a lattice of horns sees different directions at different
l. If Δ holds only ε and ρ, the result is that of the paper's Appendix B.
"""

import numpy as np
import scipy

from fringecal.arrays import Complex, Mask, Real
from fringecal.errors import InputError
from fringecal.instrument.layouts import disc_grid
from fringecal.instrument.optics import Instrument

LEAST_L = 20  # below this the sky is not flat
MOST_DIRECTIONS = 100_000
_REACH = 1.4  # widths from the axis, where a Gaussian has 0.4% of its power left
_BLUR = 6.0  # over the beam's width: how far in l a baseline sees from its own, 2.5σ for a Gaussian
_STEP, _RING = 8.0, 6.0  # between modes at most, and the rms width in l of a mean


class Multipoles:
    """Those up to `l_max` that some baseline sees. Raises InputError.

    seen: (plane, horn, detector), the α that have data.
    directions: (direction, 2), a grid on which no fringe aliases into them. l: (l,).
    rotation: (mode, 3, 3), from I, Q and U to T, E and B. Modes fill half of the plane, as the sky is real.
    """

    def __init__(self, instrument: Instrument, seen: Mask, l_max: int) -> None:
        fwhm = float(np.median(instrument.primary_fwhm))
        position = instrument.horn_position[seen.any(axis=(0, 2))]
        half_band, blur = instrument.bandwidth / instrument.frequency / 2, _BLUR / fwhm
        lengths = np.unique(np.r_[0, instrument.wavenumber * scipy.spatial.distance.pdist(position)].round())
        every = np.arange(LEAST_L, l_max + 1)
        self.l = every[(abs(every[:, None] - lengths) <= blur + half_band * lengths).any(axis=1)]
        if not len(self.l):
            raise InputError(f"no baseline sees a multipole from {LEAST_L} to {l_max}; raise leakage.l_max")

        profile, top = instrument.primary_profile, self.l[-1] + 3 * _RING
        radius = min(_REACH * fwhm, profile.reach if profile else 1, 0.9)
        finest = instrument.wavenumber * (1 + half_band) * np.ptp(position, axis=0).max() + blur
        spacing = 2 * np.pi / (finest + top)
        if (count := np.pi * (radius / spacing) ** 2) > MOST_DIRECTIONS:
            raise InputError(
                f"beams this wide on an array this large need {count:,.0f} directions for the leakage, above "
                f"the limit of {MOST_DIRECTIONS:,}"
            )
        self.directions, side = disc_grid(radius, spacing), int(radius / spacing)
        self._pixels = np.rint(self.directions / spacing).astype(int).T + side

        step = min(_STEP, np.pi / radius)
        half = np.arange(step / 2, top, step)
        axes = np.r_[-half[::-1], half], half
        self._waves = [np.exp(1j * spacing * np.outer(axis, np.arange(-side, side + 1))) for axis in axes]
        modes = np.add.outer(axes[0], 1j * axes[1]).ravel()
        self._kept = np.argsort(abs(modes))[: np.count_nonzero(abs(modes) <= top)]
        modes = modes[self._kept]
        rings, self._starts = np.unique(abs(modes).round(), return_index=True)
        self._kernel = np.exp(-0.5 * ((self.l[:, None] - rings) / _RING) ** 2)
        spin = (modes / abs(modes)) ** 2
        self.rotation = np.tile(np.eye(3), (len(modes), 1, 1))
        self.rotation[:, 1:, 1:] = np.transpose([[spin.real, spin.imag], [-spin.imag, spin.real]], (2, 0, 1))

    def transform(self, products: Real) -> Complex:
        """From (plane, 4, detector, direction) to (mode, 4, plane × detector)."""
        along_x, along_y = self._waves
        side = along_x.shape[1]
        image = np.zeros((side, side, 4 * products.shape[0] * products.shape[2]))
        image[*self._pixels] = products.transpose(3, 1, 0, 2).reshape(len(self.directions), -1)
        modes = along_x @ (along_y @ image).reshape(side, -1)
        return modes.reshape(len(along_x) * len(along_y), 4, -1)[self._kept]

    def means(self, values: Real, weight: Real) -> Real:
        """From (mode, ...) to (..., l), with a weight for each mode."""
        rings = np.add.reduceat(values.reshape(len(weight), -1) * weight[:, None], self._starts)
        means = self._kernel @ rings / (self._kernel @ np.add.reduceat(weight, self._starts))[:, None]
        return means.T.reshape(*values.shape[1:], -1)
