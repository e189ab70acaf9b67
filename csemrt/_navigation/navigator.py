"""The step that gives each stack its geometry and its tow line."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from csemrt._core.records import ChannelStack, Fix, Pose, Stack
from csemrt._navigation.lines import Lines
from csemrt._navigation.rotation import RotationInput, Sensor, rotate
from csemrt._navigation.track import EXTRAPOLATED, FROM_COURSE, REACH_NS, STALE, PoseEstimate, Track
from csemrt._timedomain.response import judge_motion, motion_times

NO_HEADING = "no_heading"
FLAGS = frozenset({STALE, EXTRAPOLATED, FROM_COURSE, NO_HEADING})

# Fixes held in memory, 56 bytes each: a day and an hour at one a second.
TRANSMITTER_FIXES = 86_400
RECEIVER_FIXES = 3_600
# A receiver last heard of further than this from its declared position is not taken to be there.
MOVED_M = 100.0


@dataclass(frozen=True, slots=True)
class Site:
    """What the survey says of a station.

    ``pose`` is where it stands, if it is fixed. ``sensors`` are its channels of known direction;
    if it ``turns``, their azimuths count from its own heading and not from grid north.
    """

    pose: Pose | None = None
    sensors: tuple[Sensor, ...] = ()
    turns: bool = False
    max_move_m: float = math.inf
    """How far the antenna may move against it during a time-domain response."""


class Navigator:
    """Holds the recent fixes of a survey's stations, and locates stacks.

    A stack's geometry depends only on the fixes and lines held: not on the order in which they
    came, nor on any geometry that the stack already has.
    """

    def __init__(
        self, transmitter: str, sites: Mapping[str, Site], lines: Lines | None = None
    ) -> None:
        self.transmitter = transmitter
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
            self.tracks[fix.station] = Track(TRANSMITTER_FIXES if towing else RECEIVER_FIXES)
        return self.tracks[fix.station].add(fix)

    def remembers(self, station: str, t_ns: int) -> bool:
        """Whether every fix added that bears on this station's stack at ``t_ns`` is still held."""
        tracks = (self.tracks.get(name) for name in (station, self.transmitter))
        return all(
            track is None or track.forgotten_ns is None or track.forgotten_ns < t_ns - REACH_NS
            for track in tracks
        )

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

    def locate(self, stacks: Iterable[Stack]) -> list[Stack]:
        """Fill in ``offset_m``, ``pose``, ``source.pose``, ``line``, ``rotated`` and ``flags``.

        Stacks are best given many at a time. One that nothing is known of comes back as it is.
        """
        stacks = list(stacks)
        centres = [stack.centre_ns for stack in stacks]
        antennas = {t_ns: self.pose(self.transmitter, t_ns) for t_ns in set(centres)}
        pairs = [
            (antennas[t_ns], self.pose(stack.station, t_ns))
            for stack, t_ns in zip(stacks, centres, strict=True)
        ]
        return [
            self._judged(self._located(stack, *pair, rotated))
            for stack, pair, rotated in zip(stacks, pairs, self._rotate(stacks, pairs), strict=True)
        ]

    def _judged(self, stack: Stack) -> Stack:
        if stack.response is None:
            return stack
        antennas, receivers = (
            [self.pose(station, t_ns).pose for t_ns in motion_times(stack)]
            for station in (self.transmitter, stack.station)
        )
        most_m = self.sites.get(stack.station, Site()).max_move_m
        return replace(stack, response=judge_motion(stack.response, antennas, receivers, most_m))

    def _rotate(
        self, stacks: Sequence[Stack], pairs: Sequence[tuple[PoseEstimate, PoseEstimate]]
    ) -> list[dict[str, ChannelStack]]:
        requests = []
        for stack, (antenna, receiver) in zip(stacks, pairs, strict=True):
            site = self.sites.get(stack.station)
            inline_deg = _heading(antenna)
            frame_deg = _heading(receiver) if site and site.turns else 0.0
            if site is None or inline_deg is None or frame_deg is None:
                requests.append(RotationInput((), {}, 0.0))
            else:
                requests.append(RotationInput(site.sensors, stack.channels, inline_deg - frame_deg))
        return rotate(requests)

    def _located(
        self,
        stack: Stack,
        antenna: PoseEstimate,
        receiver: PoseEstimate,
        rotated: dict[str, ChannelStack],
    ) -> Stack:
        doubts = {*antenna.flags, *receiver.flags}
        if FROM_COURSE not in antenna.flags and not self.sites.get(stack.station, Site()).turns:
            doubts.discard(FROM_COURSE)  # nothing rests on this receiver's heading
        offset_m = None
        if antenna.pose and receiver.pose:
            offset_m = signed_offset(antenna.pose, receiver.pose)
            if antenna.pose.azimuth_deg is None:
                doubts.add(NO_HEADING)
        flags = (*(flag for flag in stack.flags if flag not in FLAGS), *sorted(doubts))
        line = self.lines.at(stack.centre_ns)
        name = line.name if line else None
        unknown = not (antenna.pose or receiver.pose or stack.pose or stack.source.pose)
        if unknown and (name, flags) == (stack.line, stack.flags):
            return stack
        return replace(
            stack,
            offset_m=offset_m,
            pose=receiver.pose,
            source=replace(stack.source, pose=antenna.pose),
            line=name,
            rotated=rotated,
            flags=flags,
        )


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


def _heading(estimate: PoseEstimate) -> float | None:
    return estimate.pose.azimuth_deg if estimate.pose else None
