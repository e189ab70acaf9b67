"""Count up one receiver's stacks, however many, and keep enough of them to draw."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from csemrt._records import Stack
from csemrt._wire.stacks import Message, stack_from_message
from csemrt_daemon._web import words
from csemrt_daemon._web.query import Query
from csemrt_daemon._web.source import Source

MOST_DRAWN = 1500


@dataclass(slots=True)
class Tally:
    """The counts are of every stack. ``drawn`` holds every ``stride``-th."""

    station: str
    stride: int = 1
    drawn: list[Stack] = field(default_factory=list)
    stacks: int = 0
    flagged: int = 0
    covered_ns: int = 0
    start_ns: int = 0
    end_ns: int = 0
    nearest_m: float | None = None
    outliers: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    flagged_channels: dict[str, set[str]] = field(default_factory=dict)

    def add(self, message: Message) -> None:
        if self.stacks % self.stride == 0:
            self.drawn.append(stack_from_message(message | {"response": None}))
        self.start_ns = self.start_ns if self.stacks else message["start_ns"]
        self.end_ns = message["end_ns"]
        self.stacks += 1
        self.covered_ns += message["end_ns"] - message["start_ns"]
        flags = set(message["flags"]) - words.HARMLESS
        for name, channel in message["channels"].items():
            self.outliers[name] += len(channel["outliers"])
            for flag in channel["flags"]:
                flags.add(flag)
                self.flagged_channels.setdefault(flag, set()).add(name)
        self.flags.update(sorted(flags))
        self.flagged += bool(flags)
        if message["offset_m"] is not None:
            distance_m = abs(message["offset_m"])
            self.nearest_m = (
                distance_m if self.nearest_m is None else min(self.nearest_m, distance_m)
            )


def tally(source: Source, query: Query, advance: Callable[[float], None]) -> Tally:
    """Of the stacks centred in the query's span."""
    span = query.start_ns - source.settings.stack_ns // 2, query.end_ns
    count = len(source.store.stack_revisions(query.station, *span))
    counted = Tally(query.station, stride=max(1, -(-count // MOST_DRAWN)))
    for message in source.store.stack_messages(query.station, *span):
        if query.start_ns <= (message["start_ns"] + message["end_ns"]) // 2 < query.end_ns:
            counted.add(message)
    advance(1)
    return counted
