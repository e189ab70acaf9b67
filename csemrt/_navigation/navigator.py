"""Where each station is at any time, from its fixes or as the survey declares."""

import math
import sys
from collections.abc import Iterable, Mapping

from csemrt._core.records import Fix, Pose
from csemrt._core.settings import Site
from csemrt._navigation.lines import Lines
from csemrt._navigation.track import MAX_GAP_NS, PoseEstimate, Track

# Fixes held in memory, 56 bytes each: a day and an hour at one a second.
TRANSMITTER_FIXES = 86_400
RECEIVER_FIXES = 3_600
# A receiver whose last fix is further than this from its declared position is not taken to be
# there.
MOVED_M = 100.0


class Navigator:
    """Holds a survey's tow lines and its stations' fixes: the latest, if it is ``bounded``.

    A pose depends only on the fixes held, and not on the order in which they came.
    """

    def __init__(
        self,
        transmitter: str,
        sites: Mapping[str, Site],
        lines: Lines | None = None,
        bounded: bool = True,
    ) -> None:
        self.transmitter, self._bounded = transmitter, bounded
        self.sites = {transmitter: Site(), **sites}
        self.lines = lines or Lines()
        self.tracks: dict[str, Track] = {}

    def add(self, fix: Fix) -> tuple[int, int] | None:
        """Take a fix on the map. One of a station that is not in the survey is ignored.

        Returns the span of stack centres that may now be located differently, if any: every
        station's if the fix is the transmitter's, and otherwise that station's own.
        """
        if fix.station not in self.tracks:
            if fix.station not in self.sites:
                return None
            towing = fix.station == self.transmitter
            capacity = TRANSMITTER_FIXES if towing else RECEIVER_FIXES
            self.tracks[fix.station] = Track(capacity if self._bounded else sys.maxsize)
        return self.tracks[fix.station].add(fix)

    def remembers(self, stations: Iterable[str], t_ns: int) -> bool:
        """Whether these stations' last fixes up to ``t_ns`` are held, and not only stored."""
        tracks = filter(None, map(self.tracks.get, stations))
        return all(
            t.forgotten_ns is None or (t.around(t_ns)[0] or 0) > t.forgotten_ns for t in tracks
        )

    def nearer_than(self, range_m: float, stations: Iterable[str], t_ns: int) -> set[str]:
        """The stations within a range of the antenna, by the last fixes. None if its fix is old."""
        track = self.tracks.get(self.transmitter)
        fix_ns = track.around(t_ns)[0] if track else None
        if track is None or fix_ns is None or t_ns - fix_ns > MAX_GAP_NS:
            return set()
        antenna, near = track.last_place(t_ns), set()
        for name in stations:
            place = self.tracks[name].last_place(t_ns) if name in self.tracks else None
            if not place and (declared := self.sites[name].pose):
                place = declared.east_m, declared.north_m
            if antenna and place and math.dist(antenna, place) < range_m:
                near.add(name)
        return near

    def pose(self, station: str, t_ns: int) -> PoseEstimate:
        """A station's pose: from its fixes while they are fresh, or else as declared."""
        site, track = self.sites.get(station), self.tracks.get(station)
        declared = site.pose if site else None
        if track is None:
            return PoseEstimate(declared)
        estimate = track.at(t_ns)
        if estimate.pose or not declared:
            return estimate
        last = track.last_place(t_ns)
        if last and math.dist(last, (declared.east_m, declared.north_m)) > MOVED_M:
            return estimate
        return PoseEstimate(declared)


def signed_offset(antenna: Pose, receiver: Pose) -> float:
    """Horizontal distance, negative when the receiver lies ahead of the antenna's heading."""
    east_m, north_m = receiver.east_m - antenna.east_m, receiver.north_m - antenna.north_m
    distance_m = math.hypot(east_m, north_m)
    if antenna.azimuth_deg is None:
        return distance_m
    heading = math.radians(antenna.azimuth_deg)
    ahead_m = east_m * math.sin(heading) + north_m * math.cos(heading)
    # Exactly abeam is not ahead, whichever way the sine of 180° rounds.
    return -distance_m if ahead_m > 1e-9 * distance_m else distance_m
