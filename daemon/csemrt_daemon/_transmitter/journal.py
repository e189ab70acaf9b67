"""Everything that was ordered of the transmitter, sent to it and heard from it.

The entries are the record. The operator's schedule and the history are replayed from them, so a
restart and a reprocessing arrive at what the live run had.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from csemrt._engine.settings import BEFORE_ALL
from csemrt._transmitter.schedule import Setting
from csemrt.waveforms import switch_table

Entry = dict[str, Any]


class Journal:
    """``history`` is what ran and what is confirmed to come; that up to ``running_ns`` is settled.

    ``orders`` is what the operator has added to the survey file's schedule. ``off_owed`` says that
    an off was ordered and the transmitter has not confirmed it. ``sink`` gets each new entry.
    """

    def __init__(
        self, entries: Iterable[Entry] = (), sink: Callable[[Entry], None] = lambda entry: None
    ) -> None:
        self.history: list[Setting] = []
        self.orders: list[Setting] = []
        self.running_ns = BEFORE_ALL
        self.off_owed = False
        self.sink = sink
        for entry in entries:
            self._apply(entry)

    def add(self, event: str, **keys: Any) -> None:
        entry = {"event": event, "t_ns": time.time_ns(), **keys}
        self._apply(entry)
        self.sink(entry)

    def confirm(self, history: Sequence[Setting], running: Setting) -> None:
        """Record how the history now ends, if that is news."""
        if history != self.history or running.from_ns != self.running_ns:
            news = [setting for setting in history if setting.from_ns >= self.running_ns]
            self.add("confirmed", running_ns=running.from_ns, settings=list(map(to_map, news)))

    def _apply(self, entry: Entry) -> None:
        settings = list(map(from_map, entry.get("settings", ())))
        match entry["event"]:
            case "confirmed":
                settled = [s for s in self.history if s.from_ns < settings[0].from_ns]
                self.history, self.running_ns = settled + settings, entry["running_ns"]
            case "command" if not entry.get("error"):
                cancelled = entry.get("cancelled", ())
                self.orders = [s for s in self.orders if s.from_ns not in cancelled] + settings
                self.off_owed |= entry["command"] == "off"
            case "sent" if entry["command"] == "off" and not entry.get("error"):
                self.off_owed = False


def to_map(setting: Setting) -> Entry:
    table = setting.table
    return {
        "from_ns": setting.from_ns,
        "waveform": (table.name or "table") if table else "off",
        "period_s": table.period_s if table else None,
        "clock_hz": table.clock_hz if table else None,
        "table": str(table) if table else None,
        "harmonics": list(setting.harmonics),
    }


def from_map(keys: Mapping[str, Any]) -> Setting:
    if keys["table"] is None:
        return Setting(keys["from_ns"], None)
    table = switch_table(keys["table"], clock_hz=keys["clock_hz"])
    name = None if keys["waveform"] == "table" else keys["waveform"]
    return Setting(keys["from_ns"], replace(table, name=name), tuple(keys["harmonics"]))
