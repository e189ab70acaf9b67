"""How each station's blocks are arriving. Noticing silence is the one use of the host's clock."""

import math
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from csemrt._core.records import Block
from csemrt._core.utc import NS
from csemrt._wire.stacks import Message

_LEAP_NS = 60 * NS  # a judgement: blocks that are merely out of order stray by less
_MOST_HOLES = 64

_PATIENCE_S = 3.0
_LONGEST_PAUSE_S = 15.0  # between the bursts of a link that bundles its blocks
_MOST_CHANNEL_SETS = 256


@dataclass(slots=True)
class Continuity:
    """A gap stops counting once late blocks have filled it.

    A block that leaps ahead alone, after which the stream carries on as before, is misdated.
    """

    head_ns: int
    gaps: int = 0
    missing_ns: int = 0
    late: int = 0
    repeats: int = 0
    misdated: int = 0
    bytes_per_s: float = 0.0
    _holes: list[tuple[int, int]] = field(default_factory=list)
    _leapt_from_ns: int | None = None

    def follow(self, block: Block, end_ns: int) -> None:
        start_ns, slack_ns = block.t0_ns, int(NS / 2 / block.rate_hz)
        self.bytes_per_s = block.data.nbytes / len(block.data) * block.rate_hz
        from_ns, self._leapt_from_ns = self._leapt_from_ns, None
        if from_ns is not None and abs(start_ns - from_ns) <= slack_ns:
            self._fill(from_ns, self.head_ns, slack_ns)
            self.head_ns, self.misdated = from_ns, self.misdated + 1
        step_ns = start_ns - self.head_ns
        if step_ns > slack_ns:
            self._holes = [*self._holes[1 - _MOST_HOLES :], (self.head_ns, start_ns)]
            self.gaps, self.missing_ns = self.gaps + 1, self.missing_ns + step_ns
            self._leapt_from_ns = self.head_ns if step_ns > _LEAP_NS else None
        elif step_ns < -slack_ns:
            if self._fill(start_ns, end_ns, slack_ns):
                self.late += 1
            else:
                self.repeats += 1
        self.head_ns = max(self.head_ns, end_ns)

    def _fill(self, start_ns: int, end_ns: int, slack_ns: int) -> bool:
        """Take a span out of the holes. Returns whether it was in any."""
        left = [
            (first, stop)
            for low, high in self._holes
            for first, stop in ((low, min(high, start_ns)), (max(low, end_ns), high))
            if stop - first > slack_ns
        ]
        filled_ns = sum(b - a for a, b in self._holes) - sum(b - a for a, b in left)
        self.gaps += len(left) - len(self._holes)
        self.missing_ns -= filled_ns
        self._holes = left[-_MOST_HOLES:]
        return filled_ns > 0


@dataclass(slots=True)
class StationArrivals:
    """When a station was last heard, and how long a pause is usual for it."""

    heard: float
    last: Block | None = None
    blocks: int = 0
    usual_pause_s: float = 0.0
    unfit: bool = False
    """The engine could not use its last block."""
    misdated_at: float = -math.inf
    parts: dict[tuple[str, ...], Continuity] = field(default_factory=dict)
    """One for each set of channels that comes in blocks of its own."""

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
        if block.channels not in self.parts and len(self.parts) < _MOST_CHANNEL_SETS:
            self.parts[block.channels] = Continuity(block.t0_ns)
        if part := self.parts.get(block.channels):
            misdated = part.misdated
            part.follow(block, block.end_ns)
            if part.misdated > misdated:
                self.misdated_at = now

    @property
    def bytes_per_s(self) -> float:
        """Of samples, for each second of data."""
        return sum(part.bytes_per_s for part in self.parts.values())

    def overdue_s(self, now: float) -> float:
        """By how much the silence has outlasted what is usual; negative if it has not."""
        return now - self.heard - _PATIENCE_S - 2 * self.usual_pause_s

    def message(self, now: float) -> Message:
        last, age_s, parts = self.last, now - self.heard, self.parts.values()
        return {
            "state": "waiting" if last is None else "silent" if self.overdue_s(now) > 0 else "live",
            "age_s": last and age_s,
            "blocks": self.blocks,
            "rate_hz": last and last.rate_hz,
            "end_ns": last and last.end_ns,
            "latency_s": last and time.time() - age_s - last.end_ns / NS,
            "gaps": sum(part.gaps for part in parts),
            "missing_s": max((part.missing_ns for part in parts), default=0) / NS,
            "late": sum(part.late for part in parts),
            "repeats": sum(part.repeats for part in parts),
            "timing_faults": sum(part.misdated for part in parts),
        }


class StreamMonitor:
    """Keeps the `StationArrivals` of each station that the survey expects."""

    def __init__(self, stations: Collection[str]) -> None:
        self.arrivals: dict[str, StationArrivals] = {}
        self._anyone_heard = False
        self.expect(stations)

    def expect(self, stations: Collection[str]) -> None:
        known, now = self.arrivals, time.monotonic()
        self.arrivals = {name: known.get(name) or StationArrivals(now) for name in sorted(stations)}

    def hear(self, blocks: Iterable[Block]) -> None:
        now = time.monotonic()
        for block in blocks:
            if arrivals := self.arrivals.get(block.station):
                if not self._anyone_heard:  # the others get their time to speak from now
                    self._anyone_heard = True
                    for other in self.arrivals.values():
                        other.heard = now
                arrivals.hear(block, now)

    def note_fit(self, station: str, fit: bool) -> None:
        self.arrivals[station].unfit = not fit

    def overdue(self, now: float) -> dict[str, float]:
        """The stations that are silent, and for how long beyond their usual pause."""
        return {name: s for name, p in self.arrivals.items() if (s := p.overdue_s(now)) > 0}
