"""A primary beam that is given as a table of power against the angle from a horn's axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fringecal.arrays import Real
from fringecal.errors import InputError

MOST_ANGLES = 10_000
_ROUGHEST = 0.003


@dataclass(frozen=True, eq=False)
class Profile:
    """angle: in rad, rising from 0. power: positive, and 1 on the axis.

    ln power is a cubic spline in sin² angle, which is exact for a Gaussian, and goes on as one beyond
    `reach`.
    """

    angle: Real
    power: Real

    @classmethod
    def of(cls, angle: Real, power: Real) -> "Profile":
        """From a table in any order and scale.

        It ends at 90°, or before its first zero. Raises InputError.
        """
        if len(angle) > MOST_ANGLES:
            raise InputError(
                f"the beam's table has {len(angle):,} angles, above the limit of {MOST_ANGLES:,}"
            )
        if not (np.isfinite(angle).all() and np.isfinite(power).all()):
            raise InputError("the beam's table needs a number for every angle and power")
        order = np.argsort(angle)
        angle, power = angle[order], power[order]
        if len(angle) < 4 or angle[0] != 0 or (np.diff(angle) < 1e-7).any():
            raise InputError(
                "the beam's table needs four or more different angles from the axis, the first 0"
            )
        if (power < 0).any() or not power[0] > 0:
            raise InputError("the beam's table should hold power, which is positive, and not decibels")
        kept = (np.cumsum(power == 0) == 0) & (angle < np.pi / 2)
        if kept.sum() < 4 or power[kept].min() > power[0] / 2:
            raise InputError(
                "the beam's table should fall below half of its power on the axis, over four angles "
                "or more; check the unit of its angles"
            )
        profile = cls(angle[kept], power[kept] / power[0])
        if (scatter := profile._roughness()) > _ROUGHEST:
            raise InputError(
                f"the beam's table scatters by {scatter:.1%} from row to row, which a fit would take as "
                "exact; give the values of a smooth curve through it"
            )
        return profile

    def _roughness(self) -> float:
        """In the main lobe, how far a curve through every other row typically misses the rest."""
        count = int(np.cumprod(self.power > 0.01).sum())
        if count < 12:
            return 0.0
        curve = Profile(self.angle[:count:2], self.power[:count:2])._spline
        between = slice(1, count - 1, 2)
        return float(np.median(abs(curve(np.sin(self.angle[between]) ** 2) - np.log(self.power[between]))))

    @property
    def reach(self) -> float:
        """The sine of the last angle."""
        return float(np.sin(self.angle[-1]))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline  # slow to import, and a study's jobs seldom need it

        return CubicSpline(np.sin(self.angle) ** 2, np.log(self.power))

    @cached_property
    def fwhm(self) -> float:
        """Twice the sine of the angle of half power."""
        return float(2 * np.sqrt(self._spline.solve(np.log(0.5), extrapolate=False)[0]))

    def log_power(self, radius: Real) -> tuple[Real, Real]:
        """ln power and its slope, at radius = sin² angle / fwhm²."""
        squared = radius * self.fwhm**2
        within = np.minimum(squared, self.reach**2)
        slope = self._spline(within, 1)
        slope = np.where(squared > within, np.minimum(slope, 0), slope)
        return self._spline(within) + slope * (squared - within), slope * self.fwhm**2
