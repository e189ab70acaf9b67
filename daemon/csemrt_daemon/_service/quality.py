"""Raise an alarm while a receiver's running stacks carry a flag that calls for action."""

from collections.abc import Sequence

from csemrt._wire.stacks import Message
from csemrt_daemon._service.feature import Context, Feature

_MEANINGS = {
    "gap": "samples are missing",
    "clock_step": "the clock stepped back, and two versions of some samples came",
    "clipped": "the signal is clipped",
    "flat": "the signal is flat",
    "burst": "bursts of noise have spoilt much of the stack",
}


class Quality(Feature):
    def __init__(self, context: Context) -> None:
        self._context = context
        self._latest: dict[str, Message] = {}
        self._first_ns: dict[str, int] = {}

    def on_published(self, kind: str, messages: Sequence[Message]) -> None:
        for message in messages if kind == "running" else ():
            self._latest[message["station"]] = message
            self._first_ns.setdefault(message["station"], message["end_ns"])

    def status(self) -> Message:
        for station, message in self._latest.items():
            # A stream's first minute lacks what came before it, and the current's gaps are its own.
            starting = message["start_ns"] < self._first_ns[station]
            flagged = {name: c["flags"] for name, c in message["channels"].items() if c["flags"]}
            for flag, meaning in _MEANINGS.items():
                names = [
                    name
                    for name, flags in flagged.items()
                    if flag in flags and not (flag == "gap" and (starting or "no_current" in flags))
                ]
                text = f"{station} {', '.join(names)}: {meaning}" if names else None
                self._context.alarms.set(flag, station, text)
        self._latest.clear()
        return {}
