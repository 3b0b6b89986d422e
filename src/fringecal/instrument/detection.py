"""The fringes that detectors record, with power added over each one's face and band."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fringecal.arrays import Complex, Index, Real, blocks
from fringecal.instrument.measurement import Parameters, Setup, factorise, predicted, reception
from fringecal.instrument.smearing import across_face, alpha_path, band_samples, face_samples
from fringecal.polarimetry.jones import diagonal

_MOST_KEPT = 2**24  # samples of the faces; more are worked out for each baseline
_STAND_INS = 16  # detectors, for a mean over them


class Detection:
    """planes: those of the two that the results have.

    Results are (plane, baseline, pointing, channel, detector).
    """

    def __init__(self, setup: Setup, parameters: Parameters, planes: slice = slice(None)) -> None:
        self._setup, self._parameters, self._planes = setup, parameters, planes
        self._instrument, self._position = setup.instrument, parameters.horn_position
        self.factors = factorise(setup, parameters).of_planes(planes)
        self._face = face_samples(setup.instrument)
        self._band = band_samples(setup.instrument, parameters.pointing_direction)

    @cached_property
    def _paths(self) -> tuple[Real, Real]:
        """The phases of α, (plane, horn, detector), and of β, (horn, pointing)."""
        field = self._parameters.alpha * diagonal(self._parameters.horn_jones).T[..., None]
        alpha = alpha_path(self._instrument, self._position, field)[self._planes]
        return alpha, reception(self._setup, self._parameters).phase

    @cached_property
    def _faces(self) -> dict[float, Complex]:
        if len(self._position) * self._face.offsets[..., 0].size * len(self._band.offsets) > _MOST_KEPT:
            return {}
        return {
            tone: across_face(self._instrument, self._position, self._face, tone)
            for tone in self._band.offsets
        }

    def _over_face(self, i: Index, j: Index, tone: float) -> Complex:
        """The factor on U: (baseline, detector)."""
        if (kept := self._faces.get(tone)) is not None:
            return (kept[i] * kept[j].conj()) @ self._face.weights
        baselines = self._position[i] - self._position[j]
        return across_face(self._instrument, baselines, self._face, tone) @ self._face.weights

    def fringes(self, i: Index, j: Index) -> Real:
        u, v, m = self.factors.on_baselines(i, j)
        if not self._instrument.bandwidth:
            return predicted(u * self._over_face(i, j, 0.0) if self._instrument.detector_width else u, v, m)
        alpha, beta = self._paths
        total = np.zeros((*v.shape, m.shape[-1], u.shape[-1]))
        for tone, weight in zip(*self._band, strict=True):
            by_q = weight * self._over_face(i, j, tone) * np.exp(1j * tone * (alpha[:, i] - alpha[:, j]))
            total += predicted(u * by_q, v * np.exp(1j * tone * (beta[i] - beta[j])), m)
        return total

    @cached_property
    def _by_spot(self) -> Real:
        """∂d/∂r, as (2, 2 × detector)."""
        d = self._instrument.detector_direction.T
        slope = (np.eye(2)[..., None] - d[:, None] * d) * np.sqrt(1 - (d**2).sum(axis=0))
        return slope.reshape(2, -1) / self._instrument.focal_length

    def envelope(self, i: Index, j: Index) -> Real:
        """Nearly the factor between `fringes` and those of `factors`.

        Axes that it is even along have length 1.
        """
        instrument = self._instrument
        across = ((self._position[i] - self._position[j]) @ self._by_spot).reshape(len(i), 2, -1)
        waves = instrument.wavenumber / (2 * np.pi)
        face = np.sinc(waves * instrument.detector_width * across).prod(axis=1)[None, :, None, None]
        if not instrument.bandwidth:
            return face
        alpha, beta = self._paths
        phase = (alpha[:, i] - alpha[:, j])[:, :, None] + (beta[i] - beta[j])[..., None]
        return face * np.sinc(
            phase[:, :, :, None] * instrument.bandwidth / instrument.frequency / (2 * np.pi)
        )


def fringes(setup: Setup, parameters: Parameters, horn_i: Index, horn_j: Index) -> Real:
    """Noise-free data, as a share of the source's power: (baseline, plane, pointing, channel, detector)."""
    return Detection(setup, parameters).fringes(horn_i, horn_j).swapaxes(0, 1)


def mean_square_envelope(setup: Setup, i: Index, j: Index) -> Real:
    """What smearing leaves of each weight, as a mean over the detectors: (baseline, pointing or 1)."""
    instrument = setup.instrument
    count = len(instrument.detector_position)
    some = instrument.of_detectors(np.linspace(0, count - 1, min(count, _STAND_INS)).astype(int))
    few = replace(setup, instrument=some)
    detection, power = Detection(few, few.nominal(), slice(1)), abs(some.nominal_alpha[0]) ** 4
    runs = blocks(len(i), _STAND_INS * len(setup.pointing_direction))
    parts = [detection.envelope(i[run], j[run])[0, :, :, 0] ** 2 @ power / power.sum() for run in runs]
    return np.concatenate(parts, dtype=np.float32)
