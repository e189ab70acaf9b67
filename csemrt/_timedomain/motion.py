"""A time-domain response assumes that nothing moves. Navigation tells whether that was so."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csemrt._records import Pose, Stack
from csemrt._timedomain.records import TimeResponse
from csemrt._timedomain.responder import SOURCE_MOVED

_LOOKS = 9  # during a stack: enough to see an antenna that swings out and back


def looks(stack: Stack) -> list[int]:
    """The times at which a stack's motion is judged."""
    if stack.response is None:
        return []
    length_ns = stack.end_ns - stack.start_ns
    return [stack.start_ns + length_ns * look // (_LOOKS - 1) for look in range(_LOOKS)]


def judge_motion(
    response: TimeResponse,
    antennas: Sequence[Pose | None],
    receivers: Sequence[Pose | None],
    most_m: float,
) -> TimeResponse:
    """Set ``moved_m``, the widest spread of the antenna about the receiver over the `looks`.

    A receiver whose position is never known is taken to lie still.
    """
    if not any(receivers):
        receivers = [Pose(east_m=0, north_m=0, depth_m=0)] * len(antennas)
    places = np.array(
        [
            (a.east_m - r.east_m, a.north_m - r.north_m, a.depth_m - r.depth_m)
            for a, r in zip(antennas, receivers, strict=True)
            if a and r
        ]
    )
    if len(places) < 2:
        return replace(response, moved_m=None, flags=())
    moved_m = float(np.linalg.norm(places[:, None] - places, axis=-1).max())
    return replace(response, moved_m=moved_m, flags=(SOURCE_MOVED,) if moved_m > most_m else ())
