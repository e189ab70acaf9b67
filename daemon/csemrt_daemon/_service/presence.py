"""Notice silence: the one thing that the host's clock is used for."""

import time
from dataclasses import dataclass

from csemrt._records import Block
from csemrt._wire.stacks import Message

_PATIENCE_S = 3.0
_LONGEST_PAUSE_S = 15.0  # between the bursts of a link that bundles its blocks


@dataclass(slots=True)
class Presence:
    """When a station was last heard, and how long a pause is usual for it."""

    heard: float
    last: Block | None = None
    blocks: int = 0
    usual_pause_s: float = 0.0
    unfit: bool = False
    """The engine could not use its last block."""

    def hear(self, block: Block, now: float) -> None:
        if self.last:
            longest_s = max(_LONGEST_PAUSE_S, len(block.data) / block.rate_hz)
            pause_s = now - self.heard
            # An outage says nothing of the sender's habits.
            self.usual_pause_s = max(
                0.99 * self.usual_pause_s, pause_s * (pause_s < 1.5 * longest_s)
            )
        self.heard, self.last = now, block
        self.blocks += 1

    def overdue_s(self, now: float) -> float:
        """By how much the silence has outlasted what is usual; negative if it has not."""
        return now - self.heard - _PATIENCE_S - 2 * self.usual_pause_s

    def message(self, now: float) -> Message:
        last, age_s = self.last, now - self.heard
        return {
            "state": "waiting" if last is None else "silent" if self.overdue_s(now) > 0 else "live",
            "age_s": last and age_s,
            "blocks": self.blocks,
            "rate_hz": last and last.rate_hz,
            "end_ns": last and last.end_ns,
            "latency_s": last and time.time() - age_s - last.end_ns / 1e9,
        }
