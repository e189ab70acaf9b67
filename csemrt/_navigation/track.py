"""One station's fixes, and its pose between them."""

import math
from array import array
from bisect import bisect_left, bisect_right
from typing import NamedTuple

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix, Pose
from csemrt._core.utc import NS

# Judgements, for a tow at about 1 m/s whose acoustic fixes come every 5 to 30 s.
FRESH_NS = 30 * NS  # a pose this near a fix is fresh; also the furthest we extrapolate
MAX_GAP_NS = 600 * NS  # the longest gap that a straight line may bridge
COURSE_NS = 60 * NS  # velocity is taken over this long, to average out the scatter of fixes
MIN_TRAVEL_M = 2.0  # less movement than this gives no course

REACH_NS = MAX_GAP_NS + COURSE_NS
"""No fix further than this from a time affects the pose at that time."""

STALE = "nav_stale"
EXTRAPOLATED = "nav_extrapolated"
FROM_COURSE = "heading_from_course"

_END_NS = 2**63 - 1
_EAST, _NORTH, _DEPTH, _AZIMUTH, _DIP, _ALTITUDE = range(6)


class PoseEstimate(NamedTuple):
    """A pose, or None where none can be trusted, and its flags."""

    pose: Pose | None
    flags: tuple[str, ...] = ()


class Track:
    """The latest ``capacity`` fixes of one station, in time order however they arrived.

    A pose depends only on which fixes are held. It uses none later than the first one after its
    time, so it is final as soon as that one is in.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._t_ns = array("q")
        self._columns = [array("d") for _ in range(6)]
        self.forgotten_ns: int | None = None
        """The time of the latest fix that is stored, and not held here."""

    def __len__(self) -> int:
        return len(self._t_ns)

    @property
    def latest_ns(self) -> int | None:
        return self._t_ns[-1] if self._t_ns else None

    def add(self, fix: Fix) -> tuple[int, int] | None:
        """Take a fix on the map, in place of any at the same time.

        Returns the span of time in which poses may have changed, or None for an exact repeat.
        """
        values = _values(fix)
        times = self._t_ns
        at = bisect_left(times, fix.t_ns)
        if at < len(times) and times[at] == fix.t_ns:
            held = array("d", (column[at] for column in self._columns))
            if held.tobytes() == array("d", values).tobytes():  # NaN equals NaN as bytes
                return None
            for column, value in zip(self._columns, values, strict=True):
                column[at] = value
        else:
            times.insert(at, fix.t_ns)
            for column, value in zip(self._columns, values, strict=True):
                column.insert(at, value)
        start = max(times[at - 1] + 1, fix.t_ns - MAX_GAP_NS) if at else fix.t_ns - REACH_NS
        end = times[at + 1] + REACH_NS if at + 1 < len(times) else _END_NS
        if len(times) > self._capacity:
            self._forget(max(1, self._capacity // 10))
        return start, min(end, _END_NS)

    def _forget(self, count: int) -> None:
        last = self._t_ns[count - 1]
        self.forgotten_ns = last if self.forgotten_ns is None else max(last, self.forgotten_ns)
        del self._t_ns[:count]
        for column in self._columns:
            del column[:count]

    def around(self, t_ns: int) -> tuple[int | None, int | None]:
        """The times of the last fix up to ``t_ns``, and of the first after it."""
        at, times = bisect_right(self._t_ns, t_ns), self._t_ns
        return times[at - 1] if at else None, times[at] if at < len(times) else None

    def last_place(self, t_ns: int) -> tuple[float, float] | None:
        """East and north of the last fix up to ``t_ns``, however old."""
        at = bisect_right(self._t_ns, t_ns) - 1
        return (self._columns[_EAST][at], self._columns[_NORTH][at]) if at >= 0 else None

    def at(self, t_ns: int) -> PoseEstimate:
        """The pose at ``t_ns``. Before the track begins there is no pose, and no flag either."""
        times = self._t_ns
        after = bisect_left(times, t_ns)
        if after < len(times) and times[after] == t_ns:
            return self._between(after, after, t_ns)
        before = after - 1
        if before >= 0 and after < len(times) and times[after] - times[before] <= MAX_GAP_NS:
            return self._between(before, after, t_ns)
        if before >= 0 and t_ns - times[before] <= FRESH_NS:
            return self._beyond(before, t_ns)
        return PoseEstimate(None, (STALE,) if before >= 0 else ())

    def _between(self, before: int, after: int, t_ns: int) -> PoseEstimate:
        since, until = t_ns - self._t_ns[before], self._t_ns[after] - t_ns
        share = since / (since + until) if since else 0.0
        values = []
        for index, column in enumerate(self._columns):
            first, last = column[before], column[after]
            if math.isnan(first):
                values.append(last if until <= FRESH_NS else math.nan)
            elif math.isnan(last):
                values.append(first if since <= FRESH_NS else math.nan)
            elif index == _AZIMUTH:
                values.append(first + share * ((last - first + 180) % 360 - 180))
            else:
                values.append(first + share * (last - first))
        return self._estimate(values, after, (STALE,) if min(since, until) > FRESH_NS else ())

    def _beyond(self, last: int, t_ns: int) -> PoseEstimate:
        """Dead reckoning: the position moves on, and the rest is held."""
        values = [column[last] for column in self._columns]
        east_m, north_m, span_ns = self._travel(last)
        if span_ns:
            share = (t_ns - self._t_ns[last]) / span_ns
            # Scatter over a very short baseline would be magnified: hold the position instead.
            if share <= 4:
                values[_EAST] += share * east_m
                values[_NORTH] += share * north_m
        return self._estimate(values, last, (EXTRAPOLATED,))

    def _travel(self, last: int) -> tuple[float, float, int]:
        """Metres east, metres north and nanoseconds covered on the way to fix ``last``."""
        times = self._t_ns
        first = bisect_left(times, times[last] - COURSE_NS)
        if first == last and last and times[last] - times[last - 1] <= MAX_GAP_NS:
            first -= 1
        east, north = self._columns[_EAST], self._columns[_NORTH]
        return east[last] - east[first], north[last] - north[first], times[last] - times[first]

    def _estimate(self, values: list[float], last: int, flags: tuple[str, ...]) -> PoseEstimate:
        east_m, north_m, depth_m, azimuth, dip, altitude = values
        if math.isnan(azimuth):
            # What is towed trails along its own track.
            moved_east, moved_north, _ = self._travel(last)
            if math.hypot(moved_east, moved_north) >= MIN_TRAVEL_M:
                azimuth = math.degrees(math.atan2(moved_east, moved_north))
                flags += (FROM_COURSE,)
        pose = Pose(
            east_m=east_m,
            north_m=north_m,
            depth_m=depth_m,
            azimuth_deg=None if math.isnan(azimuth) else azimuth % 360 % 360,  # -1e-20 % 360 = 360
            dip_deg=None if math.isnan(dip) else dip,
            altitude_m=None if math.isnan(altitude) else altitude,
        )
        return PoseEstimate(pose, flags)


def _values(fix: Fix) -> list[float]:
    given = (fix.east_m, fix.north_m, fix.depth_m, fix.azimuth_deg, fix.dip_deg, fix.altitude_m)
    values = [value if value is not None and math.isfinite(value) else math.nan for value in given]
    if any(map(math.isnan, values[:_AZIMUTH])):
        raise CsemrtError(f"a fix of {fix.station} needs a finite east_m, north_m and depth_m")
    return values
