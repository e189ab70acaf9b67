"""The navigated stacks that interferometry needs, sorted into the two tow directions."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from csemrt._core.arrays import Complex, Mask, Real
from csemrt._core.errors import CsemrtError
from csemrt._core.records import Stack
from csemrt.interferometry._grid import MU_0
from csemrt.interferometry._scatter import Scatter

NO_NAVIGATION, NO_FREQUENCY, CLIPPED = "no navigation", "other frequencies", "clipped"
NO_ELECTRIC, NO_MAGNETIC = "no Ex and Ey", "no Hx and Hy"

_ROTATED = ("E_inline", "E_crossline", "B_inline", "B_crossline")

# An antenna within this angle of a direction, either way along it, belongs to it. Two directions
# must lie twice as far apart: nearer ones would more than double the errors.
SPREAD_DEG = 15.0


@dataclass(frozen=True, slots=True, eq=False)
class Soundings:
    """One row for each navigated stack. Horizontal vectors are complex: north + i · east.

    ``offsets_m`` is receiver minus source, ``headings`` the antenna's unit vector, and ``fields``
    [stack, 4] holds E and H, inline then crossline; NaN where there is none.
    """

    offsets_m: Complex
    headings: Complex
    dips_deg: Real
    heights_m: Real
    fields: Complex

    def __getitem__(self, chosen: Mask) -> "Soundings":
        return Soundings(*(getattr(self, name)[chosen] for name in self.__slots__))

    def __len__(self) -> int:
        return len(self.offsets_m)


class SoundingCollector:
    """Takes stacks one at a time, so that a survey's records never sit in memory together.

    ``left_out`` counts the stacks that are of no use, by reason. ``lacking`` maps the reasons that
    concern a component to one station's name and channels.
    """

    def __init__(self, freq_hz: float | None) -> None:
        self.freq_hz = freq_hz
        self.stacks = 0
        self.length_m = 0.0
        self.receivers: set[str] = set()
        self.left_out: Counter[str] = Counter()
        self.lacking: dict[str, str] = {}
        self._offered_hz: set[float] = set()
        self._geometry, self._fields = array("d"), array("d")

    def collect(self, stacks: Iterable[Stack]) -> Soundings:
        for stack in stacks:
            self.stacks += 1
            if reason := self._add(stack):
                self.left_out[reason] += 1
        if self.stacks and self.left_out[NO_FREQUENCY] == self.stacks:
            offered = ", ".join(f"{freq_hz:g}" for freq_hz in sorted(self._offered_hz))
            raise CsemrtError(f"no stack holds {self.freq_hz:g} Hz: choose from {offered}")
        north, east, azimuths_deg, dips_deg, heights_m = np.reshape(self._geometry, (-1, 5)).T
        fields = np.array(self._fields).view(complex).reshape(-1, 4) / [1, 1, MU_0, MU_0]
        headings = np.exp(1j * np.radians(azimuths_deg))
        return Soundings(north + 1j * east, headings, dips_deg, heights_m, fields)

    def _add(self, stack: Stack) -> str | None:
        """Keep a stack's row, and return why it cannot be used, if so."""
        index = self._find_frequency(stack.freqs_hz.tolist())
        if index is None:
            return NO_FREQUENCY
        source, receiver = stack.source.pose, stack.pose
        if source is None or receiver is None or source.azimuth_deg is None:
            return NO_NAVIGATION
        values, reason = _read_fields(stack, index)
        for value in values:
            self._fields.extend((value.real, value.imag))
        offset_m = receiver.north_m - source.north_m, receiver.east_m - source.east_m
        height_m = receiver.depth_m - source.depth_m
        self._geometry.extend((*offset_m, source.azimuth_deg, source.dip_deg or 0.0, height_m))
        self.length_m = stack.source.length_m
        if reason is None:
            self.receivers.add(stack.station)
        elif reason != CLIPPED:
            for kind, value in ((NO_ELECTRIC, sum(values[:2])), (NO_MAGNETIC, sum(values[2:]))):
                if not np.isfinite(value) and kind not in self.lacking:
                    self.lacking[kind] = f"{stack.station} has {', '.join(stack.channels)}"
        return reason

    def _find_frequency(self, freqs_hz: list[float]) -> int | None:
        if self.freq_hz is None:
            self.freq_hz = min(freqs_hz)
        for index, freq_hz in enumerate(freqs_hz):
            if math.isclose(freq_hz, self.freq_hz, rel_tol=1e-4):
                self.freq_hz = freq_hz
                return index
        self._offered_hz.update(freqs_hz)
        return None


def _read_fields(stack: Stack, index: int) -> tuple[list[complex], str | None]:
    """The rotated components, after MT subtraction where there was any, and what is amiss."""
    values, reason = [], None
    for name in _ROTATED:
        channel = stack.rotated.get(name)
        value = complex((channel.cleaned or channel).tf[index]) if channel else complex("nan")
        if channel and CLIPPED in channel.flags:
            value, reason = complex("nan"), reason or CLIPPED
        elif not math.isfinite(abs(value)):
            reason = reason or (NO_ELECTRIC if name.startswith("E") else NO_MAGNETIC)
        values.append(value)
    return values, reason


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


class TowDirection:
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
