"""How each stream is arriving. Noticing silence is the one use of the host's clock."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from csemrt._core.records import Block
from csemrt._core.utc import NS
from csemrt._wire.stacks import Message
from csemrt_daemon._service.alarms import Alarms
from csemrt_daemon._service.continuity import Continuity

_PATIENCE_S = 3.0
_LONGEST_PAUSE_S = 15.0  # between the bursts of a link that bundles its blocks
_NEVER_HEARD_S = 10.0
_ALL_SILENT_S = 60.0
_MISDATED_SHOWN_S = 60.0
_MOST_CHANNEL_SETS = 256


@dataclass(slots=True)
class Presence:
    """When a station was last heard, and how long a pause is usual for it."""

    heard: float
    last: Block | None = None
    blocks: int = 0
    usual_pause_s: float = 0.0
    unfit: bool = False
    """The engine could not use its last block."""
    misdated_at: float = -_MISDATED_SHOWN_S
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


class Roster:
    """The stations that the survey expects, and the alarms about their arrival."""

    def __init__(self, alarms: Alarms, stations: Collection[str]) -> None:
        self._alarms = alarms
        self._present: dict[str, Presence] = {}
        self._anyone_heard = False
        self.expect(stations)

    def __contains__(self, station: str) -> bool:
        return station in self._present

    def expect(self, stations: Collection[str]) -> None:
        for station in self._present.keys() - stations:
            self._alarms.clear(station)
        known, now = self._present, time.monotonic()
        self._present = {name: known.get(name) or Presence(now) for name in sorted(stations)}

    def hear(self, blocks: Iterable[Block]) -> None:
        now = time.monotonic()
        for block in blocks:
            if presence := self._present.get(block.station):
                if not self._anyone_heard:  # the others get their time to speak from now
                    self._anyone_heard = True
                    for other in self._present.values():
                        other.heard = now
                presence.hear(block, now)

    def judge(self, station: str, fit: bool) -> None:
        self._present[station].unfit = not fit

    def overdue(self, now: float) -> dict[str, float]:
        """The stations that are silent, and for how long beyond their usual pause."""
        return {name: s for name, p in self._present.items() if (s := p.overdue_s(now)) > 0}

    def live(self) -> dict[str, Presence]:
        now = time.monotonic()
        return {name: p for name, p in self._present.items() if p.last and p.overdue_s(now) <= 0}

    @property
    def bytes_per_s(self) -> float:
        """Of samples, for each second of data."""
        return sum(part.bytes_per_s for p in self._present.values() for part in p.parts.values())

    def streams(self) -> dict[str, Message]:
        """Bring the alarms up to date, and describe each stream."""
        now = time.monotonic()
        overdue = self.overdue(now)
        for station, presence in self._present.items():
            self._warn(station, presence, now, overdue.get(station, 0.0))
        dead = all(overdue.get(station, 0.0) > _ALL_SILENT_S for station in self._present)
        self._alarms.set("no_data", None, "No station is sending" if dead else None, "failed")
        return {station: presence.message(now) for station, presence in self._present.items()}

    def _warn(self, station: str, presence: Presence, now: float, overdue_s: float) -> None:
        silent = None
        if presence.last and overdue_s:
            silent = f"{station} has sent nothing for {now - presence.heard:.0f} s"
        elif overdue_s > _NEVER_HEARD_S:
            silent = f"{station} has not been heard since the daemon started"
        self._alarms.set("silent", station, silent)
        unfit = f"{station}'s sample rate is too low or too high for the waveform's period"
        self._alarms.set("unfit_rate", station, unfit if presence.unfit else None)
        lately = now - presence.misdated_at < _MISDATED_SHOWN_S
        misdated = f"{station} sent a block dated far ahead of the rest: check its clock"
        self._alarms.set("misdated", station, misdated if lately else None)
