"""The transmitter's log: every order given, every upload sent and every report received.

All that decides whether current may flow is replayed from the entries, so a restart and a
reprocessing arrive at what the live run had.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.history import ConfirmedHistory, Order, StandingOrders
from csemrt.waveforms import SwitchTable, switch_table

LogEntry = dict[str, Any]


class Journal:
    """The transmitter's state, replayed from its log.

    ``sink`` gets each new log entry. Their times rise.
    """

    def __init__(
        self,
        entries: Iterable[LogEntry] = (),
        sink: Callable[[LogEntry], None] = lambda entry: None,
    ) -> None:
        self._sink = sink
        self.history = ConfirmedHistory()
        self.orders = StandingOrders()
        self.declarations: list[ScheduleEntry] = []
        """Every order that was not cancelled. With no driver, they say what ran."""
        self.undriven = [(BEFORE_ALL, AFTER_ALL)]
        """The spans in which the daemon had no driver."""
        self.armed = False
        self.off_pending = False
        """An off was ordered, and the transmitter has not confirmed it."""
        self.withdrawing = False
        """Since it was disarmed, the transmitter has not reported a queue with no table."""
        self.unanswered: list[ScheduleEntry] | None = None
        """The last upload, until a report shows whether it arrived."""
        self.clock_seen_ns = BEFORE_ALL
        """The latest reading of the transmitter's clock that an entry holds."""
        self.clock_ahead_ns: int | None = None
        """How far that clock was ahead of the host's."""
        # Each change that was ever sent and is still to come, and whether it was taken back.
        self._withdrawn: dict[tuple[int, SwitchTable | None], bool] = {}
        self._last_ns = 0
        for entry in entries:
            self._apply(entry)
        self.armed = False

    @property
    def held(self) -> list[ScheduleEntry]:
        """The changes that the transmitter may hold. An upload with no reply counts as held."""
        changes = dict.fromkeys([*self.history.pending, *(self.unanswered or ())])
        return sorted(changes, key=lambda change: change.from_ns)

    @property
    def uploaded(self) -> list[ScheduleEntry]:
        """Every change to come that was ever sent: a slow link may yet deliver a replaced one."""
        return [ScheduleEntry(*change) for change in self._withdrawn]

    def is_ours(self, change: ScheduleEntry) -> bool:
        return (change.from_ns, change.table) in self._withdrawn

    def is_withdrawn(self, change: ScheduleEntry) -> bool:
        return self._withdrawn.get((change.from_ns, change.table), False)

    def add(self, event: str, **keys: Any) -> None:
        entry = {"event": event, "t_ns": max(time.time_ns(), self._last_ns + 1), **keys}
        self._apply(entry)
        self._sink(entry)

    def _apply(self, entry: LogEntry) -> None:
        changes = list(map(from_map, entry.get("settings", ())))
        self._last_ns = entry["t_ns"]
        match entry["event"]:
            case "started":
                self._start(entry)
            case "command" if not entry.get("error"):
                self._apply_command(entry, changes)
            case "disarmed":
                self._disarm()
                self.off_pending |= entry.get("off", False)
            case "sent" if entry["command"] == "upload":
                self.unanswered = changes
                self._withdrawn |= {(s.from_ns, s.table): False for s in changes}
            case "sent" if not entry.get("error"):
                self.off_pending = False
            case "confirmed":
                self._confirm(changes, entry["running_ns"])
                if self.armed:
                    self.orders.armed_ns = entry.get("clock_ns") or entry["running_ns"]
            case "clock":
                seen_ns, now_ns = entry["seen_ns"], entry["clock_ns"]
                self.orders.given = [
                    Order(from_map(o), closing=o["closing"]) for o in entry["orders"]
                ]
                self.orders.armed_ns = now_ns
                self.history.step_clock(seen_ns, now_ns, entry["correction_ns"])
                self.unanswered, self.clock_seen_ns = None, now_ns
        self.clock_seen_ns = max(
            self.clock_seen_ns, self.history.running_ns, entry.get("clock_ns", BEFORE_ALL)
        )
        self.clock_ahead_ns = entry.get("clock_ahead_ns", self.clock_ahead_ns)

    def _start(self, entry: LogEntry) -> None:
        start_ns, end_ns = self.undriven[-1]
        if entry["driver"]:
            self.undriven[-1] = start_ns, min(end_ns, entry["t_ns"])
        elif end_ns != AFTER_ALL:
            self.undriven.append((entry["t_ns"], AFTER_ALL))
        # A table that began before this start did so while armed.
        self.armed, now_ns = False, entry["t_ns"] + (self.clock_ahead_ns or 0)
        self._withdraw([s.from_ns for s in self.uploaded if s.table and s.from_ns > now_ns])

    def _apply_command(self, entry: LogEntry, changes: list[ScheduleEntry]) -> None:
        cancelled: Sequence[int] = entry.get("cancelled", ())
        self.declarations = [s for s in self.declarations if s.from_ns not in cancelled] + changes
        self._withdraw(entry.get("withdrawn", ()))
        match entry["command"]:
            case "set":
                self.orders.given.append(Order.of(changes))
            case "cancel":
                ends_ns = entry.get("unended", cancelled)
                self.orders.given = self.orders.without(entry.get("unstarted", cancelled), ends_ns)
            case "arm":
                self.armed = True
                if "clock_ns" in entry:
                    self.orders.arm(entry["clock_ns"])
            case "disarm":
                self._disarm()
            case "off":
                self._disarm()
                self.orders.switch_off(changes[0].from_ns)
                self.off_pending = True

    def _disarm(self) -> None:
        self.armed, self.withdrawing = False, True
        self._withdraw([s.from_ns for s in self.uploaded if s.table])

    def _withdraw(self, times_ns: Sequence[int]) -> None:
        self._withdrawn |= {change: True for change in self._withdrawn if change[0] in times_ns}

    def _confirm(self, changes: list[ScheduleEntry], running_ns: int) -> None:
        if self.armed and any(s.table and s.from_ns <= running_ns for s in changes[1:]):
            self.orders.off_stands = False
        self.history.confirm(changes, running_ns)
        self.unanswered = None
        self.withdrawing &= any(change.table for change in self.history.pending)
        held = {(s.from_ns, s.table) for s in self.history.pending}
        self._withdrawn = {
            change: withdrawn
            for change, withdrawn in self._withdrawn.items()
            if change[0] > running_ns and (change[1] or change in held)
        }


def to_map(change: ScheduleEntry, spelt: bool = True) -> LogEntry:
    table = change.table
    return {
        "from_ns": change.from_ns,
        "waveform": (table.name or "table") if table else "off",
        "period_s": table.period_s if table else None,
        "clock_hz": table.clock_hz if table else None,
        "table": str(table) if table and spelt else None,
        "harmonics": list(change.harmonics),
    }


def from_map(keys: Mapping[str, Any]) -> ScheduleEntry:
    if keys["table"] is None:
        return ScheduleEntry(keys["from_ns"], None)
    table = switch_table(keys["table"], clock_hz=keys["clock_hz"])
    name = None if keys["waveform"] == "table" else keys["waveform"]
    return ScheduleEntry(keys["from_ns"], replace(table, name=name), tuple(keys["harmonics"]))
