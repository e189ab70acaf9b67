"""Raise an alarm while a receiver's running stacks carry a flag that calls for action."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message
from csemrt_daemon._service.feature import Context, Feature

Flagged = set[tuple[str, str]]
"""Pairs of a flag and the channel that has it."""

_MEANINGS = {
    "gap": "samples are missing",
    "clock_step": "the clock stepped back, and two versions of some samples came",
    "clipped": "the signal is clipped",
    "flat": "the signal is flat",
    "burst": "bursts of noise have spoilt much of the stack",
}
_OF_THE_CURRENT = {
    "no_current": "the current is missing from the stacks of",
    "current_clipped": "the current is clipped in the stacks of",
}
_MOST_NAMED = 3


class Quality(Feature):
    def __init__(self, context: Context) -> None:
        self._context = context
        self._latest: dict[str, Flagged] = {}
        self._lately: defaultdict[str, Flagged] = defaultdict(set)
        """Since the last status, so that a fault is shown even when data come fast."""
        self._shown: dict[str, Flagged] = {}
        self._first_ns: dict[str, int] = {}
        self._clock_steps: Counter[str] = Counter()

    def carries_on(self, old: Survey, new: Survey) -> bool:
        return True

    def on_published(self, kind: str, messages: Sequence[Message]) -> None:
        for message in messages if kind == "running" else ():
            station = message["station"]
            # A stream's first minute lacks what came before it, and the current's gaps are its own.
            starting = message["start_ns"] < self._first_ns.setdefault(station, message["end_ns"])
            flagged = {
                (flag, name)
                for name, channel in message["channels"].items()
                for flag in channel["flags"]
                if not (starting and flag in ("gap", "no_current"))
                and not (flag == "gap" and "no_current" in channel["flags"])
            }
            if _stepped(flagged) and not _stepped(self._latest.get(station, set())):
                self._clock_steps[station] += 1
            self._latest[station] = flagged
            self._lately[station] |= flagged

    def status(self) -> Message:
        streams = {}
        for station in self._latest.keys() & self._context.survey.settings.by_name.keys():
            flagged = self._latest[station] | self._lately.pop(station, set())
            if flagged or self._shown.get(station):
                self._warn(station, flagged)
            self._shown[station] = flagged
            clipped = sorted(name for flag, name in flagged if flag == "clipped")
            streams[station] = {"clipped": clipped, "clock_steps": self._clock_steps[station]}
        self._warn_of_current(sorted(streams))
        return {"streams": streams}

    def _warn_of_current(self, stations: list[str]) -> None:
        """Once, and not for each receiver."""
        source = self._context.survey.settings.transmitter.stream.name
        for flag, meaning in _OF_THE_CURRENT.items():
            hit = [name for name in stations if any(f == flag for f, _ in self._shown[name])]
            more = f" and {len(hit) - _MOST_NAMED} more" if hit[_MOST_NAMED:] else ""
            text = f"{source}: {meaning} {', '.join(hit[:_MOST_NAMED])}{more}"
            self._context.alarms.set(flag, source, text if hit else None)

    def _warn(self, station: str, flagged: Flagged) -> None:
        for flag, meaning in _MEANINGS.items():
            names = ", ".join(sorted(name for raised, name in flagged if raised == flag))
            self._context.alarms.set(
                flag, station, f"{station} {names}: {meaning}" if names else None
            )


def _stepped(flagged: Flagged) -> bool:
    return any(flag == "clock_step" for flag, _ in flagged)
