"""The two tow directions of a survey, each gridded by offset."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from csemrt._arrays import Complex, Mask, Real
from csemrt.interferometry._scatter import Scatter
from csemrt.interferometry._soundings import Soundings

# An antenna within this angle of a direction, either way along it, belongs to it. Two directions
# must lie twice as far apart: nearer ones would more than double the errors.
SPREAD_DEG = 15.0


def find_directions(headings: Complex) -> list[tuple[complex, Mask]]:
    """The commonest two directions and their stacks, the one nearer to north first."""
    doubled = headings**2  # the same for both ways along a line
    free = np.ones(len(headings), bool)
    found: list[tuple[complex, Mask]] = []
    while free.any() and len(found) < 2:
        degrees = np.rint(np.angle(doubled[free], deg=True)).astype(int) % 360
        counts = np.bincount(degrees, minlength=360)
        smoothed = np.sum([(20 - abs(n)) * np.roll(counts, n) for n in range(-19, 20)], axis=0)
        peak = np.exp(1j * np.radians(smoothed.argmax()))
        apart_deg = np.angle(doubled / peak, deg=True) / 2
        members = np.abs(apart_deg) <= SPREAD_DEG
        direction = np.sqrt(peak * np.exp(2j * np.radians(np.median(apart_deg[members]))))
        found.append((complex(direction if direction.imag > -1e-9 else -direction), members))
        free &= np.abs(apart_deg) >= 2 * SPREAD_DEG
    return sorted(found, key=lambda each: -abs(each[0].real))


def in_frame(vectors: Complex, x_axis: complex) -> Real:
    """Map vectors as [..., x and y], with y 90° clockwise from ``x_axis``."""
    turned = vectors / x_axis
    return np.stack([turned.real, turned.imag], axis=-1)


class Tow:
    """The stacks of one tow direction, in the grid's frame.

    The fields are multiplied by the fifth power of the distance from the antenna while they are
    interpolated. That turns a dipole's near field into a quadratic, which the spline holds
    exactly. A misstated height only makes the product a little less smooth.
    """

    def __init__(
        self,
        soundings: Soundings,
        direction: complex,
        x_axis: complex,
        step_m: float,
        height_m: float,
        length_m: float,
    ) -> None:
        # A line towed the other way is the same source with the opposite sign.
        sign = np.sign((soundings.headings / direction).real)
        soundings = _straightened(soundings, sign * direction, length_m / 2 + 10 * height_m)
        self._height = height_m / step_m
        self._electrode = in_frame(np.asarray(direction), x_axis) * length_m / 2 / step_m
        points = in_frame(soundings.offsets_m, x_axis) / step_m
        cos, sin = in_frame(soundings.headings, x_axis).T
        inline, crossline = soundings.fields[:, 0::2].T, soundings.fields[:, 1::2].T
        (ex, hx), (ey, hy) = cos * inline - sin * crossline, sin * inline + cos * crossline
        fields = np.stack([ex, ey, hx, hy], axis=1) * self._weight(points)[:, None]
        self.scatter = Scatter(points, np.c_[fields, cos, sin] * sign[:, None])
        self.vertical_deg = soundings.dips_deg * sign

    def interpolate(self, nodes: Real, advance: Callable[[float], None]) -> tuple[Complex, Real]:
        """The fields [component, x, y], and the direction [x and y, x, y] of their source."""
        values = np.moveaxis(self.scatter.interpolate(nodes, advance), -1, 0)
        return values[:4] / self._weight(nodes), values[4:].real.copy()

    def _weight(self, points: Real) -> Real:
        ahead, behind = (
            np.sum((points - end) ** 2, axis=-1) + self._height**2
            for end in (self._electrode, -self._electrode)
        )
        return np.asarray((ahead * behind) ** 1.25)


def _straightened(soundings: Soundings, courses: Complex, near_m: float) -> Soundings:
    """Turn the near stacks about their receivers until the antenna points along ``courses``.

    Over a layered earth that changes nothing, and it keeps feathering out of the near field, which
    has to be the most exact. Far stacks stay where they are, or their lines would open gaps.
    """
    share = np.clip(2 - np.abs(soundings.offsets_m) / near_m, 0, 1)
    turn = np.exp(-1j * share * np.angle(soundings.headings / courses))
    return replace(
        soundings, offsets_m=soundings.offsets_m * turn, headings=soundings.headings * turn
    )


def resolve_sources(first: tuple[Complex, Real], second: tuple[Complex, Real]) -> Complex:
    """Fields [source, component, x, y] of x- and y-directed sources, from those of two tows.

    Solving node by node undoes the antenna's feathering, as well as tows at an oblique angle.
    """
    (one, (a, b)), (two, (c, d)) = first, second
    determinant = a * d - b * c
    fields = np.empty((2, *one.shape), complex)
    fields[0] = (d * one - b * two) / determinant
    fields[1] = (a * two - c * one) / determinant
    return fields
