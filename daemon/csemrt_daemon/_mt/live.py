"""Give the live engine what it needs for MT subtraction, and cannot have: a clock and the store."""

import asyncio
import contextlib
from collections.abc import Sequence
from weakref import WeakKeyDictionary

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix, Span, Stack
from csemrt._core.utc import AFTER_ALL
from csemrt._engine.engine import Engine
from csemrt._engine.references import MissedSpan, ReferenceSync
from csemrt._wire.stacks import Message
from csemrt_daemon._mt.ranges import Ranges
from csemrt_daemon._mt.watch import Watch
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.pipeline import Pipeline

_TICK_S = 0.1
_ROUNDING_NS = 1_000_000  # blocks that merely touch a span are not in it


class Subtracting(Feature):
    def __init__(self, context: Context, pipeline: Pipeline, wait_s: float) -> None:
        self._context, self._pipeline, self._wait_s = context, pipeline, wait_s
        self._watch = Watch(context.alarms)
        self._waits: WeakKeyDictionary[ReferenceSync, tuple[int, float]] = WeakKeyDictionary()
        self._first_ns: WeakKeyDictionary[Engine, dict[str, int]] = WeakKeyDictionary()
        """Where each station's stacks begin, leaving out those that only primed the engine."""

    def on_fixes(self, fixes: Sequence[Fix]) -> None:
        if ranges := self._ranges():
            ranges.add(fixes)

    def complete(self, stacks: list[Stack]) -> list[Stack]:
        first_ns = self._first_ns.setdefault(self._pipeline.engine, {})
        for stack in stacks:
            if stack.start_ns < first_ns.get(stack.station, AFTER_ALL):
                first_ns[stack.station] = stack.start_ns
        return stacks

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._time_waits())
            while True:
                await asyncio.sleep(_TICK_S)
                with contextlib.suppress(CsemrtError):  # the store's own alarm tells of this
                    await self._check_memory()
                    self._check_ranges()

    async def close(self) -> None:
        self._watch.clear()

    def status(self) -> Message:
        engine = self._pipeline.engine
        if not engine.reference_syncs:
            return {}
        return {
            "mt": self._watch.status(
                engine.settings, max(engine.reference_syncs, key=lambda each: each.front_ns)
            )
        }

    async def _time_waits(self) -> None:
        """Time is counted in ticks, so that a reference is not late because the daemon is busy."""
        while True:
            await asyncio.sleep(_TICK_S)
            for sync in self._pipeline.engine.reference_syncs:
                window_index, waited_s = self._waits.pop(sync, (None, 0.0))
                if window_index is None or sync.reached(window_index):
                    window_index, waited_s = sync.waiting_for, 0.0
                if window_index is not None and waited_s >= self._wait_s:
                    sync.give_up(window_index)
                elif window_index is not None:
                    self._waits[sync] = window_index, waited_s + _TICK_S

    async def _check_memory(self) -> None:
        """Samples that are stored, and that the engine has not seen, belong in its training."""
        engine = self._pipeline.engine
        for sync in engine.reference_syncs:
            if doubts := sync.take_missed_span():
                await self._context.recorder.flushed()
                for missed_span in await asyncio.to_thread(self._stored, engine, doubts):
                    first_ns = self._first_ns.get(engine, {})
                    self._context.revise(
                        Span(station, interval.start_ns, interval.end_ns)
                        for station, interval in sync.spoil(missed_span)
                        if not missed_span.opening
                        or interval.start_ns >= first_ns.get(station, AFTER_ALL)
                    )

    def _stored(self, engine: Engine, doubts: list[MissedSpan]) -> list[MissedSpan]:
        settings, found = engine.settings, []
        for missed_span in doubts:
            clock = settings.by_name.get(missed_span.station, settings.transmitter.stream).clock
            start_ns = clock.instrument_ns(missed_span.start_ns) + _ROUNDING_NS
            end_ns = clock.instrument_ns(missed_span.end_ns) - _ROUNDING_NS
            if next(self._context.store.blocks(missed_span.station, start_ns, end_ns), None):
                found.append(missed_span)
        return found

    def _check_ranges(self) -> None:
        """A late fix may show that a reference was too near after all, or was not."""
        settings, ranges = self._pipeline.engine.settings, self._ranges()
        times_ns = list(ranges.overturned()) if ranges else []
        for sync in self._pipeline.engine.reference_syncs if times_ns else ():
            sync.subtractor.forget_selections()
        if times_ns:
            span = min(times_ns), max(times_ns) + 1
            self._context.revise(Span(station, *span) for station in settings.by_name)

    def _ranges(self) -> Ranges | None:
        mt = self._pipeline.engine.settings.mt
        return mt.too_near if mt and isinstance(mt.too_near, Ranges) else None
