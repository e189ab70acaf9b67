"""Bring a new engine to where an old one stood, with samples from the store."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from csemrt._core.records import Block, Span
from csemrt._core.settings import Settings
from csemrt._engine.engine import Engine, reach_ns
from csemrt._store.reader import StoreReader
from csemrt._wire.stacks import Message
from csemrt_daemon._reprocess import dated_blocks

_SAMPLES_PER_ADVANCE = 2_000_000
_BLOCKS_PER_ADVANCE = 2000
_STACKS_OF_CURRENT = 30  # a receiver that lags by more has its stacks made from the store


@dataclass(frozen=True, slots=True)
class Position:
    """Where an engine stands, just after an advance. See `Engine` for the first three.

    ``silent`` holds the stations that it has stopped waiting for, and whether for good.
    """

    heads: list[tuple[str, int]] = field(default_factory=list)
    held: list[Span] = field(default_factory=list)
    owed: list[Span] = field(default_factory=list)
    silent: dict[str, bool] = field(default_factory=dict)

    @classmethod
    def of(cls, engine: Engine, silent: Mapping[str, bool]) -> Self:
        return cls(engine.heads(), engine.held(), engine.pending_stacks(), dict(silent))

    @classmethod
    def saved_as(cls, body: Message) -> Self:
        held, owed = ([Span(*span) for span in body[key]] for key in ("held", "owed"))
        return cls([(name, t_ns) for name, t_ns in body["heads"]], held, owed, body["silent"])


def primed(
    settings: Settings,
    store: StoreReader,
    position: Position,
    is_to_come: Callable[[Block], bool],
    on_progress: Callable[[], None],
) -> tuple[Engine, set[Span]]:
    """A new engine, and the stacks that it cannot be relied on for.

    What it gives while it is primed was given by the old one, and is dropped. So a block that
    `is_to_come` is left out: if it is late, that must still be news when it is pushed.
    """
    engine = Engine(settings)
    transmitter = settings.transmitter.stream
    streams = {transmitter.name: transmitter} | settings.by_name
    owed = _by_station(position.owed)
    doubtful, stale = set(position.owed), set[Span]()

    def advance() -> None:
        output = engine.advance()
        stale.update(output.stale)
        for stack in output.stacks:  # under new settings, its bounds may not be those owed
            if any(
                span.start_ns < stack.end_ns and stack.start_ns < span.end_ns
                for span in owed[stack.station]
            ):
                doubtful.add(Span.of(stack))
        on_progress()

    for spans in _recent(settings, position), position.held:
        sources = [dated_blocks(store, streams[n], a, b) for n, a, b in spans if n in streams]
        samples = 0
        for count, (_, block) in enumerate(heapq.merge(*sources, key=lambda dated: dated[0]), 1):
            if not is_to_come(block):
                engine.push(block)
            samples += block.data.size
            if samples > _SAMPLES_PER_ADVANCE or count % _BLOCKS_PER_ADVANCE == 0:
                samples = 0
                advance()
    for station, for_good in position.silent.items():
        engine.silence(station, for_good)
    advance()
    heads = dict(position.heads)
    doubtful.update(s for s in stale if s.station in heads and s.start_ns >= heads[s.station])
    return engine, doubtful.difference(engine.pending_stacks())


def _recent(settings: Settings, position: Position) -> list[Span]:
    """For each stream, the samples that its open, running and coming stacks depend on."""
    before_ns, after_ns = reach_ns(settings)
    owed = _by_station(position.owed)
    spans = []
    for station, head_ns in position.heads:
        first_ns = min([head_ns - after_ns, *(span.start_ns for span in owed[station])])
        spans.append(Span(station, first_ns - before_ns, head_ns))
    waiting = [span.start_ns for span in spans if not position.silent.get(span.station)]
    for index, span in enumerate(spans):
        if span.station == settings.transmitter.stream.name:
            limit_ns = span.start_ns - _STACKS_OF_CURRENT * settings.stack_ns
            start_ns = max(min([span.start_ns, *waiting]), limit_ns)
            spans[index] = span._replace(start_ns=start_ns)
    return spans


def _by_station(spans: Iterable[Span]) -> defaultdict[str, list[Span]]:
    found = defaultdict(list)
    for span in spans:
        found[span.station].append(span)
    return found
