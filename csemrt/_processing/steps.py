"""The steps that finish a stack after the engine, in order. To add one, list it in `STEPS`.

A step takes stacks, many at a time, and returns them with more filled in. What it fills in
depends only on the engine's numbers, the steps before it and the navigator. So the steps can be
applied again to a stored stack, when fixes come late.
"""

from collections.abc import Callable
from dataclasses import replace

from csemrt._core.records import Stack
from csemrt._core.settings import Site
from csemrt._navigation.navigator import Navigator, signed_offset
from csemrt._navigation.rotation import RotationInput, rotate
from csemrt._navigation.track import EXTRAPOLATED, FROM_COURSE, STALE, PoseEstimate
from csemrt._timedomain.response import motion_times, with_motion

Step = Callable[[list[Stack], Navigator], list[Stack]]

NO_HEADING = "no_heading"
_NAVIGATION_FLAGS = frozenset({STALE, EXTRAPOLATED, FROM_COURSE, NO_HEADING})
_UNDECLARED = Site()


def locate(stacks: list[Stack], navigator: Navigator) -> list[Stack]:
    """Fill in ``offset_m``, ``pose``, ``source.pose``, ``line`` and the navigation's flags."""
    centres_ns = {stack.centre_ns for stack in stacks}
    antennas = {t_ns: navigator.pose(navigator.transmitter, t_ns) for t_ns in centres_ns}
    return [_located(stack, antennas[stack.centre_ns], navigator) for stack in stacks]


def _located(stack: Stack, antenna: PoseEstimate, navigator: Navigator) -> Stack:
    receiver = navigator.pose(stack.station, stack.centre_ns)
    raised = {*antenna.flags, *receiver.flags}
    turns = navigator.sites.get(stack.station, _UNDECLARED).turns
    if FROM_COURSE not in antenna.flags and not turns:
        raised.discard(FROM_COURSE)  # nothing rests on this receiver's heading
    offset_m = None
    if antenna.pose and receiver.pose:
        offset_m = signed_offset(antenna.pose, receiver.pose)
        if antenna.pose.azimuth_deg is None:
            raised.add(NO_HEADING)
    flags = (*(flag for flag in stack.flags if flag not in _NAVIGATION_FLAGS), *sorted(raised))
    line = navigator.lines.at(stack.centre_ns)
    name = line.name if line else None
    unknown = not (antenna.pose or receiver.pose or stack.pose or stack.source.pose)
    if unknown and (name, flags) == (stack.line, stack.flags):
        return stack
    source = replace(stack.source, pose=antenna.pose)
    return replace(
        stack, offset_m=offset_m, pose=receiver.pose, source=source, line=name, flags=flags
    )


def rotate_channels(stacks: list[Stack], navigator: Navigator) -> list[Stack]:
    """Fill in ``rotated``, the inline and crossline components."""
    inputs = []
    for stack in stacks:
        site = navigator.sites.get(stack.station, _UNDECLARED)
        inline_deg = stack.source.pose.azimuth_deg if stack.source.pose else None
        frame_deg = (stack.pose.azimuth_deg if stack.pose else None) if site.turns else 0.0
        if inline_deg is None or frame_deg is None:
            inputs.append(RotationInput((), {}, 0.0))
        else:
            inputs.append(RotationInput(site.sensors, stack.channels, inline_deg - frame_deg))
    return [
        replace(stack, rotated=rotated) if rotated or stack.rotated else stack
        for stack, rotated in zip(stacks, rotate(inputs), strict=True)
    ]


def check_source_motion(stacks: list[Stack], navigator: Navigator) -> list[Stack]:
    """Fill in how far the antenna moved during each time-domain response."""

    def checked(stack: Stack) -> Stack:
        if stack.response is None:
            return stack
        times_ns = motion_times(stack.start_ns, stack.end_ns)
        antennas, receivers = (
            [navigator.pose(station, t_ns).pose for t_ns in times_ns]
            for station in (navigator.transmitter, stack.station)
        )
        most_m = navigator.sites.get(stack.station, _UNDECLARED).max_move_m
        return replace(stack, response=with_motion(stack.response, antennas, receivers, most_m))

    return list(map(checked, stacks))


STEPS: tuple[Step, ...] = (locate, rotate_channels, check_source_motion)


def apply_steps(stacks: list[Stack], navigator: Navigator) -> list[Stack]:
    for step in STEPS if stacks else ():
        stacks = step(stacks, navigator)
    return stacks
