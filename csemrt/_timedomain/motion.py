"""A time-domain response assumes that nothing moves. Navigation tells whether that was so."""

from dataclasses import replace

import numpy as np

from csemrt._navigation.navigator import Navigator
from csemrt._records import Stack
from csemrt._timedomain.responder import SOURCE_MOVED

_LOOKS = 9  # during a stack: enough to see an antenna that swings out and back


def judge_motion(stack: Stack, navigator: Navigator, most_m: float) -> Stack:
    """Set the response's ``moved_m``, the widest spread of the antenna about the receiver."""
    if stack.response is None:
        return stack
    places = []
    for look in range(_LOOKS):
        t_ns = stack.start_ns + (stack.end_ns - stack.start_ns) * look // (_LOOKS - 1)
        antenna = navigator.pose(navigator.transmitter, t_ns).pose
        receiver = navigator.pose(stack.station, t_ns).pose
        # A receiver of unknown position is taken to lie still.
        if antenna and (receiver or not stack.pose):
            place = np.array([antenna.east_m, antenna.north_m, antenna.depth_m])
            if receiver and stack.pose:
                place -= [receiver.east_m, receiver.north_m, receiver.depth_m]
            places.append(place)
    moved_m = None
    if len(places) > 1:
        moved_m = float(np.linalg.norm(np.array(places)[:, None] - places, axis=-1).max())
    flags = (SOURCE_MOVED,) if moved_m is not None and moved_m > most_m else ()
    return replace(stack, response=replace(stack.response, moved_m=moved_m, flags=flags))
