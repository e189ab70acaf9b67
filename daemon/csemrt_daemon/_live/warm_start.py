"""Bring a new engine to where an old one stood, with samples from the store."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Self

from csemrt._core.records import Block, Span
from csemrt._core.settings import Settings
from csemrt._engine.engine import Engine, reach_ns
from csemrt._processing.processor import Processor
from csemrt._processing.stored import dated_blocks
from csemrt._store.reader import StoreReader
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message

_SAMPLES_PER_ADVANCE = 2_000_000
_BLOCKS_PER_ADVANCE = 2000
_STACKS_OF_CURRENT = 30  # a receiver that lags by more has its stacks made from the store


@dataclass(frozen=True, slots=True)
class EnginePosition:
    """Where an engine stands, just after an advance. It is saved under these fields' names.

    ``owed`` are its pending stacks. ``silent`` holds the stations that it has stopped waiting for,
    and whether for good.
    """

    heads: list[tuple[str, int]] = field(default_factory=list)
    held: list[Span] = field(default_factory=list)
    owed: list[Span] = field(default_factory=list)
    silent: dict[str, bool] = field(default_factory=dict)

    @classmethod
    def of(cls, engine: Engine) -> Self:
        return cls(engine.heads(), engine.held(), engine.pending_stacks(), dict(engine.silent))

    @classmethod
    def saved_as(cls, body: Message) -> Self:
        held, owed = ([Span(*span) for span in body[key]] for key in ("held", "owed"))
        return cls([(name, t_ns) for name, t_ns in body["heads"]], held, owed, body["silent"])


def warm_start(
    survey: Survey,
    store: StoreReader,
    position: EnginePosition,
    is_to_come: Callable[[Block], bool],
    on_progress: Callable[[], None],
) -> tuple[Processor, set[Span]]:
    """A new processor, and the stacks that it cannot be relied on for.

    What it gives meanwhile was given by the old one, and is dropped. So a block that
    `is_to_come` is left out: if it is late, that must still be news when it is pushed.
    """
    processor = Processor(survey, new=False)
    engine, settings = processor.engine, survey.settings
    transmitter = settings.transmitter.stream
    streams = {transmitter.name: transmitter} | settings.by_name
    pending = _by_station(position.owed)
    unreliable, stale = set(position.owed), set[Span]()

    def advance() -> None:
        output = engine.advance()
        stale.update(output.stale)
        for stack in output.stacks:  # under new settings, its bounds may not be those owed
            if any(
                span.start_ns < stack.end_ns and stack.start_ns < span.end_ns
                for span in pending[stack.station]
            ):
                unreliable.add(Span.of(stack))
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
    unreliable.update(s for s in stale if s.station in heads and s.start_ns >= heads[s.station])
    return processor, unreliable.difference(engine.pending_stacks())


def _recent(settings: Settings, position: EnginePosition) -> list[Span]:
    """For each stream, the samples that its open, running and coming stacks depend on."""
    before_ns, after_ns = reach_ns(settings)
    pending = _by_station(position.owed)
    spans = []
    for station, head_ns in position.heads:
        first_ns = min([head_ns - after_ns, *(span.start_ns for span in pending[station])])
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
