"""Everything that was ordered of the transmitter, sent to it and heard from it.

The entries are the record. The operator's schedule and the history are replayed from them, so a
restart and a reprocessing arrive at what the live run had.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL
from csemrt._transmitter.schedule import Setting
from csemrt.waveforms import switch_table
from csemrt_daemon._store.reader import Store

Entry = dict[str, Any]
KIND = "transmitter"  # of the stored records, and of the messages


class Journal:
    """``history`` is what ran and what is confirmed to come; that up to ``running_ns`` is settled.

    ``orders`` is what the operator has added to the survey file's schedule. ``off_owed`` says that
    an off was ordered and the transmitter has not confirmed it. ``undriven`` are the spans in which
    the daemon had no driver. ``sink`` gets each new entry, and their times always rise.
    """

    def __init__(
        self, entries: Iterable[Entry] = (), sink: Callable[[Entry], None] = lambda entry: None
    ) -> None:
        self.history: list[Setting] = []
        self.orders: list[Setting] = []
        self.running_ns = BEFORE_ALL
        self.off_owed = False
        self.undriven = [(BEFORE_ALL, AFTER_ALL)]
        self.sink = sink
        self._last_ns = 0
        for entry in entries:
            self._apply(entry)

    @classmethod
    def stored(cls, store: Store) -> Self:
        return cls(record.body for record in store.records(KIND))

    def add(self, event: str, **keys: Any) -> None:
        entry = {"event": event, "t_ns": max(time.time_ns(), self._last_ns + 1), **keys}
        self._apply(entry)
        self.sink(entry)

    def confirm(self, history: Sequence[Setting], running: Setting) -> None:
        """Record how the history now ends, if that is news."""
        if history != self.history or running.from_ns != self.running_ns:
            news = [setting for setting in history if setting.from_ns >= self.running_ns]
            self.add("confirmed", running_ns=running.from_ns, settings=list(map(to_map, news)))

    def _apply(self, entry: Entry) -> None:
        settings = list(map(from_map, entry.get("settings", ())))
        self._last_ns = entry["t_ns"]
        match entry["event"]:
            case "started":
                start_ns, end_ns = self.undriven[-1]
                if entry["driver"]:
                    self.undriven[-1] = start_ns, min(end_ns, entry["t_ns"])
                elif end_ns != AFTER_ALL:
                    self.undriven.append((entry["t_ns"], AFTER_ALL))
            case "confirmed":
                settled = [s for s in self.history if s.from_ns < settings[0].from_ns]
                self.history, self.running_ns = settled + settings, entry["running_ns"]
            case "command" if not entry.get("error"):
                cancelled = entry.get("cancelled", ())
                self.orders = [s for s in self.orders if s.from_ns not in cancelled] + settings
                self.off_owed |= entry["command"] == "off"
            case "sent" if entry["command"] == "off" and not entry.get("error"):
                self.off_owed = False


def to_map(setting: Setting, spelt: bool = True) -> Entry:
    table = setting.table
    return {
        "from_ns": setting.from_ns,
        "waveform": (table.name or "table") if table else "off",
        "period_s": table.period_s if table else None,
        "clock_hz": table.clock_hz if table else None,
        "table": str(table) if table and spelt else None,
        "harmonics": list(setting.harmonics),
    }


def from_map(keys: Mapping[str, Any]) -> Setting:
    if keys["table"] is None:
        return Setting(keys["from_ns"], None)
    table = switch_table(keys["table"], clock_hz=keys["clock_hz"])
    name = None if keys["waveform"] == "table" else keys["waveform"]
    return Setting(keys["from_ns"], replace(table, name=name), tuple(keys["harmonics"]))
