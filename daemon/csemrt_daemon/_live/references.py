"""Gives MT subtraction the two things that a Processor cannot have: a clock and the store."""

import asyncio
from collections.abc import Iterable

from csemrt._core.records import StaleSpan
from csemrt._core.settings import Settings
from csemrt._core.utc import AFTER_ALL
from csemrt._engine.engine import reach_ns
from csemrt._engine.references import MissedSpan, ReferenceReport
from csemrt._wire.stacks import Message
from csemrt_daemon._live.compute import LiveProcessor
from csemrt_daemon._live.record import Recorder

_TICK_S = 0.1
_ROUNDING_NS = 1_000_000  # blocks that merely touch a span are not in it


class ReferenceWatcher:
    """Times the waits for late references, and looks in the store for samples that were missed.

    Stored samples that the engine has not seen belong in its training, so the stacks that it
    cleans without them are stale.
    """

    def __init__(self, live: LiveProcessor, recorder: Recorder) -> None:
        self._live, self._recorder = live, recorder
        self._in_progress: list[MissedSpan] = []

    def report(self) -> ReferenceReport | None:
        syncs = self._live.processor.engine.reference_syncs
        return max(syncs, key=lambda sync: sync.front_ns).report() if syncs else None

    def checkpoint(self) -> Message:
        """The missed spans that have yet to be looked up."""
        syncs = self._live.processor.engine.reference_syncs
        missed = [*self._in_progress, *(span for sync in syncs for span in sync.missed_spans)]
        return {"missed": [span for span in missed if not span.opening]}

    def resume(self, saved: Message) -> None:
        self._revise_around(MissedSpan(*span) for span in saved.get("missed", ()))

    async def time_waits(self) -> None:
        """Time is counted in ticks, so that a reference is not late because the daemon is busy."""
        while True:
            await asyncio.sleep(_TICK_S)
            if mt := self._live.survey.file.mt:
                for sync in self._live.processor.engine.reference_syncs:
                    sync.wait(_TICK_S, mt.wait_s)

    async def look_up_missed(self) -> None:
        live = self._live
        while True:
            await asyncio.sleep(_TICK_S)
            processor, first_ns = live.processor, live.first_ns
            for sync in processor.engine.reference_syncs:
                if not sync.missed_spans:
                    continue
                self._in_progress += sync.take_missed()
                await self._recorder.flushed()
                for missed in await asyncio.to_thread(self._stored, processor.settings):
                    self._recorder.enqueue(
                        StaleSpan(station, interval.start_ns, interval.end_ns)
                        for station, interval in sync.invalidate(missed)
                        if not missed.opening
                        or interval.start_ns >= first_ns.get(station, AFTER_ALL)
                    )
                self._in_progress = []

    def _stored(self, settings: Settings) -> list[MissedSpan]:
        found = []
        for missed in self._in_progress:
            clock = settings.by_name.get(missed.station, settings.transmitter.stream).clock
            start_ns = clock.instrument_ns(missed.start_ns) + _ROUNDING_NS
            end_ns = clock.instrument_ns(missed.end_ns) - _ROUNDING_NS
            if next(self._recorder.store.blocks(missed.station, start_ns, end_ns), None):
                found.append(missed)
        return found

    def _revise_around(self, spans: Iterable[MissedSpan]) -> None:
        before_ns, after_ns = reach_ns(self._live.survey.settings)
        until_ns = self._recorder.store.stacked_until_ns()
        self._recorder.enqueue(
            StaleSpan(None, span.start_ns - after_ns, min(span.end_ns + before_ns, until_ns))
            for span in spans
            if span.start_ns < until_ns
        )
