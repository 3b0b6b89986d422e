"""The synthesised beam of a calibrated instrument, with its uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fringecal.arrays import Index, Mask, Real, blocks, ratio
from fringecal.instrument.layouts import disc_grid
from fringecal.instrument.modulation import Modulation
from fringecal.instrument.optics import Instrument
from fringecal.instrument.smearing import ACCURACY
from fringecal.instrument.synthesis import synthesised_beam
from fringecal.polarimetry.jones import diagonal
from fringecal.solver.solution import Solution
from fringecal.solver.uncertainty.draws import ErrorDraws
from fringecal.unknowns.model import Model

STOKES = ("I", "Q", "U")
ROUGH = 0.05  # the accuracy of the face and the band, where only an error is wanted
_REACH = 1.2  # widths from the axis, where a Gaussian has 2% of its power left
_SAMPLES = 2.5  # in the finest fringe; 2 would just do
_FELT = 1e-4  # of a detector's peak, for a unit step in a free direction


def beam_grid(instrument: Instrument) -> Real:
    """Directions on a square grid that resolves the beam's finest fringes, as far as the horns see."""
    radius = min(_REACH * float(np.median(instrument.primary_fwhm)), 0.9)
    if instrument.primary_profile is not None:
        radius = min(radius, instrument.primary_profile.reach)
    span = np.ptp(instrument.horn_position, axis=0).max()
    spacing = 2 * np.pi / (instrument.wavenumber * span * _SAMPLES)
    return disc_grid(radius, float(np.clip(spacing, radius / 500, radius / 10)))


@dataclass(frozen=True)
class Calibration:
    """What the beam needs of a solution. seen: (plane, horn, detector), the α that have data.

    A horn counts as closed for a detector on which it has no data, and
    a detector without data has a beam of NaN.
    draws: None if the solution has no covariance. Beams are (plane, channel, stokes, detector, direction).
    """

    model: Model
    seen: Mask
    draws: ErrorDraws | None
    converged: bool = True
    assumptions: str = ""

    @classmethod
    def of(cls, solution: Solution) -> "Calibration":
        return cls(
            solution.model,
            solution.seen.alpha,
            solution.error_draws,
            solution.converged,
            solution.assumptions,
        )

    @property
    def planes(self) -> slice:
        measured = np.flatnonzero(self.seen.any(axis=(1, 2)))
        return slice(measured[0], measured[-1] + 1)

    def nominal(self) -> Model:
        """The instrument as designed, with each detector's measured gain."""
        nominal = Model(self.model.unknowns, {})
        fields = (
            p.alpha * diagonal(p.horn_jones).T[..., None] for p in (self.model.parameters, nominal.parameters)
        )
        fitted, ideal = ((abs(field) ** 2 * self.seen).sum(axis=1, keepdims=True) for field in fields)
        return nominal.with_values(alpha=nominal.value("alpha") * np.sqrt(ratio(fitted, ideal)))

    def beam(self, model: Model, directions: Real, detectors: Index, accuracy: float = ACCURACY) -> Real:
        """Of the fitted model, or of another with its unknowns."""
        setup, seen = model.setup, self.seen[..., detectors]
        parameters = replace(model.parameters, alpha=model.parameters.alpha[..., detectors] * seen)
        instrument, weight = setup.instrument.of_detectors(detectors), setup.modulation.weight
        channels = Modulation(
            setup.modulation.angle, np.repeat(weight, 3, axis=0), np.tile(np.eye(3, 4), (len(weight), 1))
        )
        runs = blocks(len(directions), len(detectors) + len(instrument.horn_position), budget=2**16)
        parts = [
            synthesised_beam(instrument, parameters, directions[run], channels, self.planes, accuracy)
            for run in runs
        ]
        power = np.concatenate(parts, axis=-1).reshape(-1, len(weight), 3, len(detectors), len(directions))
        power.swapaxes(1, 3)[~seen.max(axis=1)[self.planes]] = np.nan
        return power

    def sigma(
        self, directions: Real, detectors: Index, progress: Callable[[str, float], None] = lambda *_: None
    ) -> Real:
        """Infinite for a channel and Stokes parameter that a free direction changes."""
        centre = self.beam(self.model, directions, detectors, ROUGH)
        if self.draws is None:
            return abs(centre) + np.inf
        variance, peak = np.zeros_like(centre), abs(centre).max(axis=(1, 2, 4), keepdims=True)
        for number, (model, weight, size) in enumerate(self.draws.models(self.model), 1):
            change = self.beam(model, directions, detectors, ROUGH)
            change -= centre
            if math.isinf(weight):
                variance += np.where(abs(change).max(axis=-1, keepdims=True) > _FELT * size * peak, np.inf, 0)
            else:
                variance += np.multiply(np.square(change, out=change), weight / size**2, out=change)
            if number % 10 == 0:
                count = len(self.draws.weight)
                progress(f"the beam's uncertainty: draw {number} of {count}", number / count)
        return np.sqrt(variance)
