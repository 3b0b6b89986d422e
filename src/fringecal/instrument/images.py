"""Fringes as the QUBIC collaboration keeps them: an image of the focal plane for each of a few baselines."""

from dataclasses import dataclass, replace
from typing import Self

from fringecal.arrays import Index
from fringecal.instrument.observation import Observation


@dataclass(frozen=True, kw_only=True)
class FringeImages(Observation):
    """Each file is a pointing and has its own copy of the detectors, as their gains change from day to day.

    A baseline that is imaged again gets a further channel.
    images: (image, 3), the baseline, the pointing and the channel of each, in the order of the files.
    has_known_face: false if the data are to say whether the detectors add power over their faces.
    """

    images: Index
    has_known_face: bool = False

    @property
    def may_be_of_points(self) -> bool:
        """Whether the detectors have faces only by assumption."""
        return not self.has_known_face and self.setup.instrument.detector_width > 0

    def with_point_detectors(self) -> Self:
        instrument = replace(self.setup.instrument, detector_width=0.0)
        return replace(self, setup=replace(self.setup, instrument=instrument))
