"""A model's field at any receiver, from a table, so that the daemon needs no modelling code.

Over a layered earth each component of a level dipole's field is a function of range times a sine
or cosine of the bearing. Six such functions give the field everywhere.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from csemrt._arrays import Complex, Real
from csemrt._planning.forward import antenna_points, radial_fields
from csemrt._planning.model import Model

FARTHEST_M = 50e3
_STEP = 0.02  # in asinh(range ÷ height): even steps near the antenna, and 2 % far from it
_LEAST_HEIGHT_M = 10.0


@dataclass(frozen=True, eq=False)
class Curves:
    """``radial`` [frequency, range, 6] is as `radial_fields` gives it, for a point dipole."""

    model: Model
    freqs_hz: Real
    ranges_m: Real
    radial: Complex

    @classmethod
    def of(cls, model: Model, freqs_hz: Real) -> "Curves":
        scale_m = max(abs(model.height_m), _LEAST_HEIGHT_M)
        ranges_m = scale_m * np.sinh(np.arange(0.1, np.arcsinh(FARTHEST_M / scale_m), _STEP))
        return cls(model, freqs_hz, ranges_m, radial_fields(model, freqs_hz, ranges_m))

    def fields(self, freqs_hz: Real, ahead_m: Real, starboard_m: Real) -> Complex:
        """The TFs [place, frequency, 6] of E and then B: ahead, to starboard and down.

        Places count from the antenna's centre. What the table does not reach is NaN.
        """
        along_m, weights = antenna_points(self.model, np.hypot(ahead_m, starboard_m).min())
        x, y = ahead_m[:, None] - along_m, starboard_m[:, None]
        range_m, bearing = np.hypot(x, y), np.arctan2(y, x)
        cos, sin = np.cos(bearing), np.sin(bearing)
        weights = weights * np.where(range_m <= self.ranges_m[-1], self._spreading(range_m), np.nan)
        fields = np.full((len(x), len(freqs_hz), 6), complex(np.nan, np.nan))
        for column, row in np.argwhere(np.isclose(freqs_hz[:, None], self.freqs_hz, 1e-6, 0)):
            e_on, e_off, e_z, b_on, b_off, b_z = np.moveaxis(self._splines[row](range_m), -1, 0)
            points = (
                e_on * cos**2 + e_off * sin**2,
                (e_on - e_off) * cos * sin,
                e_z * cos,
                (b_off - b_on) * cos * sin,
                b_on * cos**2 + b_off * sin**2,
                b_z * sin,
            )
            fields[:, column] = np.sum(points * weights, axis=-1).T
        return fields

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        level = self.radial / self._spreading(self.ranges_m)[:, None]
        return [CubicSpline(self.ranges_m, each) for each in level]

    def _spreading(self, range_m: Real) -> Real:
        return np.asarray((range_m**2 + max(abs(self.model.height_m), 1.0) ** 2) ** -1.5)
