"""Works off the revision queue, which is a table in the store.

An entry is committed with the data that caused it, by the daemon or by another command, and is
taken out with the stacks that it leads to. So a kill at any moment loses none. Its ``work`` is:

- ``samples``: compute the stacks again.
- ``geometry``: apply the steps again, by the stored fixes and lines.
- ``verify``: the same, as a routine check of stacks that have just gone out.
- ``publish``: send clients the stacks that another command has stored.
- ``ahead``: ``samples`` once more, when the live stream gets there.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

from csemrt._core.errors import CsemrtError
from csemrt._core.records import StaleSpan, merged
from csemrt._core.utc import BEFORE_ALL
from csemrt._engine.engine import reach_ns
from csemrt._navigation.lines import Lines
from csemrt._navigation.track import EXTRAPOLATED
from csemrt._processing.stored import (
    Recomputation,
    dated_blocks,
    load_recent_fixes,
    relocated,
    with_logged_lines,
)
from csemrt._store.results import Dequeue, StackRow
from csemrt._survey.load import Survey
from csemrt_daemon._health.alarms import Alarms
from csemrt_daemon._live.compute import LiveProcessor
from csemrt_daemon._live.publish import StackPublisher
from csemrt_daemon._live.record import Recorder
from csemrt_daemon._system.logs import log
from csemrt_daemon._system.process import release_memory

T = TypeVar("T")
Entries = dict[int, StaleSpan]

_TICK_S, _POLL_S = 0.1, 0.5
_QUIET_S = 0.3  # late data come in bursts: wait for the end of one,
_LONGEST_WAIT_S = 5.0  # but not for ever
_FLOWING_S = 3.0  # while late fixes still come, the next will settle what is only dead reckoning
_RETRY_S = 60.0
_RECONNECT_S = 1.5  # what the last run left undone waits for its clients to be back
_STACKS_IN_A_JOB, _STATIONS_IN_A_JOB, _STACKS_IN_A_ROUND = 60, 16, 3000
_STACKS_AT_ONCE = 200  # relocated or published; the latter ten times a second, for slow clients
_MOST_AHEAD = 10_000


class RevisionQueue:
    """Revises stored stacks, off the event loop, and publishes those that change.

    A stale stack that the live processor has yet to give waits for it, so that no half-filled
    stack is published. One that lies ahead of its stream is computed now, and again when reached.
    """

    def __init__(
        self, recorder: Recorder, live: LiveProcessor, publisher: StackPublisher, alarms: Alarms
    ) -> None:
        self._recorder, self._live, self._publisher = recorder, live, publisher
        self._store, self._alarms = recorder.store, alarms
        self._retry_at: dict[StaleSpan, float] = {}
        self._ahead: Entries | None = None  # None until it is read, and after it changes
        self._busy, self._stopping, self._hurried = True, False, False
        self._rounds = 0

    @property
    def revising(self) -> bool:
        """Whether any work is due, but for routine checks."""
        return self._busy or self._recorder.has_enqueued

    async def drain(self) -> None:
        """Wait until all that can be done is done, without waiting for more data."""
        self._hurried, rounds = True, self._rounds
        while self._rounds < rounds + 2 or self.revising:  # noqa: ASYNC110
            await asyncio.sleep(_TICK_S / 5)

    async def run(self) -> None:
        self._stopping = False
        try:
            left_undone = await asyncio.to_thread(self._store.stale_spans)
            if left_undone and not self._rounds:
                await asyncio.sleep(_RECONNECT_S)
            while True:
                await self._wait_for_work()
                await self._round()
                self._rounds += 1
        finally:
            self._stopping = True

    async def _wait_for_work(self) -> None:
        began, recorder = time.monotonic(), self._recorder
        await asyncio.sleep(_TICK_S / 5)
        while not self._hurried:
            waited_s, quiet_s = time.monotonic() - began, time.monotonic() - recorder.enqueued_at
            is_settled = quiet_s > _QUIET_S or waited_s > _LONGEST_WAIT_S
            if is_settled and (self.revising or waited_s > _POLL_S):
                return
            await asyncio.sleep(_TICK_S)

    async def _round(self) -> None:
        recorder, live = self._recorder, self._live
        self._busy |= recorder.has_enqueued
        recorder.has_enqueued = False
        await live.ready()
        if self._busy or self._hurried:
            await recorder.flushed()
        survey = live.survey
        entries, lines = await asyncio.to_thread(self._read, survey)
        if live.survey is survey:
            live.set_lines(lines)
        now = time.monotonic()
        self._retry_at = {span: at for span, at in self._retry_at.items() if at > now}
        by_work: defaultdict[str, Entries] = defaultdict(dict)
        for number, span in entries.items():
            if not any(_overlap(span, failed) for failed in self._retry_at):
                by_work[span.work][number] = span
        due = self._not_left_to_the_engine(by_work["samples"])
        self._busy = bool(due or by_work["geometry"] or by_work["publish"])
        if by_work["geometry"] or due:  # an import may have brought a station's first fixes
            load_recent_fixes(live.processor, self._store)
        await self._publish(by_work["publish"])
        await self._relocate(by_work["geometry"] | by_work["verify"])
        await self._recompute(due)
        await self._release_those_reached()
        if self._busy or by_work["verify"]:
            await recorder.flushed()

    def _read(self, survey: Survey) -> tuple[Entries, Lines]:
        if self._ahead is None:
            self._ahead = self._store.stale_spans(ahead=True)
        return self._store.stale_spans(), with_logged_lines(survey, self._store).lines

    def _finish(self, entries: Entries, left: Iterable[StaleSpan] = ()) -> None:
        """Take entries out, and put in what is left of them, in one commit."""
        if entries:
            self._recorder.enqueue(left, done=map(Dequeue, entries))

    async def _publish(self, entries: Entries) -> None:
        survey = self._live.survey
        for station, start_ns, end_ns, _ in merged(entries.values()):
            stored = self._store.stack_messages(station, start_ns, end_ns)
            while messages := await asyncio.to_thread(_some, stored):
                self._publisher.publish(survey, messages, are_revisions=True)
                await asyncio.sleep(_TICK_S * len(messages) / _STACKS_AT_ONCE)
        self._finish(entries, (span._replace(work="verify") for span in entries.values()))

    async def _relocate(self, entries: Entries) -> None:
        """The raw samples are neither read nor needed."""
        left, failed = list[StaleSpan](), list[StaleSpan]()
        for span in merged(entries.values()):
            survey, store = self._live.survey, self._store
            changes = relocated(survey, store, store.stack_messages(*span[:3]))
            try:
                while some := await asyncio.to_thread(_some, changes):
                    left += [each for each in some if isinstance(each, StaleSpan)]
                    rows = [each for each in some if isinstance(each, StackRow)]
                    later = [row for row in rows if self._is_provisional(row)]
                    left += (StaleSpan(*row.span, "verify") for row in later)
                    self._publisher.store(survey, [row for row in rows if row not in later])
                    await self._recorder.flushed()
            except Exception as error:
                failed.append(span)
                self._fail("nav_revision", "located", error, [span])
        self._finish(entries, left + failed)
        if entries and all(span.work == "samples" for span in self._retry_at):
            self._alarms.set("nav_revision", None, None)

    def _is_provisional(self, row: StackRow) -> bool:
        flowing = time.monotonic() - self._recorder.relocation_asked_at < _FLOWING_S
        return flowing and not self._hurried and EXTRAPOLATED in row.message["flags"]

    def _not_left_to_the_engine(self, entries: Entries) -> Entries:
        """The shortest entries that are due, so that a long import holds up no late block."""
        if not entries:
            return {}
        pending = defaultdict(list)
        for run in merged(StaleSpan(*s) for s in self._live.processor.engine.pending_stacks()):
            pending[run.station].append(run)
        settings, due, stacks = self._live.survey.settings, {}, 0
        for number, span in sorted(entries.items(), key=lambda e: e[1].end_ns - e[1].start_ns):
            runs = pending[span.station]
            if not any(r.start_ns <= span.start_ns and span.end_ns <= r.end_ns for r in runs):
                due[number] = span
                each = min((span.end_ns - span.start_ns) // settings.stack_ns, _STACKS_IN_A_JOB)
                stacks += max(each, 1) * (1 if span.station else len(settings.receivers))
            if stacks > _STACKS_IN_A_ROUND:
                break
        return due

    async def _recompute(self, entries: Entries) -> None:
        if not entries:
            return
        await self._recorder.flushed()
        jobs, left = await asyncio.to_thread(self._plan, self._live.survey, entries)
        for stations, start_ns, end_ns in jobs:
            spans = [StaleSpan(name, start_ns, end_ns) for name in stations]
            try:
                left += await self._run_job(spans)
            except Exception as error:  # whatever it is, recording must go on
                left += spans
                self._fail("revision_failed", "revised", error, spans)
        self._finish(entries, left)
        if any(span.work == "ahead" for span in left):
            await self._recorder.flushed()
            self._ahead = None
        if all(span.work != "samples" for span in self._retry_at):
            self._alarms.set("revision_failed", None, None)

    def _plan(
        self, survey: Survey, entries: Entries
    ) -> tuple[list[tuple[list[str], int, int]], list[StaleSpan]]:
        """Jobs for the first part of each span, and the rest. Each job reads the current once."""
        settings, sharing, rest = survey.settings, defaultdict(list), []
        length_ns = _STACKS_IN_A_JOB * settings.stack_ns
        own = (
            span._replace(station=name)
            for span in entries.values()
            for name in ([span.station] if span.station else settings.by_name)
        )
        for span in merged(own):
            name, start_ns, end_ns, _ = span
            if not (station := settings.by_name.get(name or "")):
                continue
            if end_ns - start_ns > length_ns:  # pass over the time that has no samples
                dated = next(dated_blocks(self._store, station, start_ns, end_ns), None)
                first_ns = max(dated[0], start_ns) if dated else end_ns
                end_ns = min(end_ns, (first_ns // length_ns + 1) * length_ns)
                rest += [span._replace(start_ns=end_ns)] if end_ns < span.end_ns else []
            sharing[start_ns, end_ns].append(station.name)
        jobs = [
            (stations[first : first + _STATIONS_IN_A_JOB], *span)
            for span, stations in sorted(sharing.items())
            for first in range(0, len(stations), _STATIONS_IN_A_JOB)
        ]
        return jobs, rest

    async def _run_job(self, spans: Sequence[StaleSpan]) -> list[StaleSpan]:
        """Revise some stations over one span. Returns what must be looked at again."""
        live, (_, start_ns, end_ns, _) = self._live, spans[0]
        survey, stations = live.survey, [span.station for span in spans if span.station]

        def compute() -> list[StackRow]:
            job = Recomputation(survey, self._store, stations, (start_ns, end_ns))
            return job.changed(go_on=lambda: not self._stopping)

        stations = [name for name in stations if name in survey.settings.by_name]
        rows = await asyncio.to_thread(compute) if stations else []
        release_memory()
        await live.up_to_date()
        if live.survey.settings != survey.settings:
            return list(spans)
        pending = {
            span
            for span in live.processor.engine.pending_stacks()
            if span.station in stations and start_ns <= span.start_ns < end_ns
        }
        self._publisher.store(survey, [row for row in rows if row.span not in pending])
        again = [StaleSpan(*span) for span in pending]
        if rows and live.processor.navigator.tracks:
            again.append(StaleSpan(None, start_ns, end_ns, "verify"))
        heads_ns, present_ns = self._heads_ns()
        for name in stations:
            if end_ns > (head_ns := heads_ns.get(name, present_ns)):
                again.append(StaleSpan(name, max(start_ns, head_ns), end_ns, "ahead"))
        return again

    async def _release_those_reached(self) -> None:
        if not self._ahead:
            return
        (heads_ns, present_ns), stack_ns = self._heads_ns(), self._live.survey.settings.stack_ns
        by_time = sorted(self._ahead.items(), key=lambda entry: entry[1].start_ns)
        done, left = dict(by_time[:-_MOST_AHEAD]), []
        for number, span in by_time[-_MOST_AHEAD:]:
            head_ns = heads_ns.get(span.station or "")
            if head_ns is None:
                done |= {number: span} if span.end_ns <= present_ns else {}
            elif head_ns >= min(span.end_ns, span.start_ns + stack_ns):
                done[number] = span
                left.append(span._replace(end_ns=min(span.end_ns, head_ns), work="samples"))
                left += [span._replace(start_ns=head_ns)] if head_ns < span.end_ns else []
        if done:
            self._finish(done, left)
            await self._recorder.flushed()
            self._ahead = None

    def _heads_ns(self) -> tuple[dict[str, int], int]:
        """How far each stream has come, and where one that is yet to be heard could begin."""
        heads_ns = dict(reversed(self._live.processor.engine.heads()))
        before_ns, _ = reach_ns(self._live.survey.settings)
        return heads_ns, min(heads_ns.values(), default=BEFORE_ALL) - before_ns

    def _fail(self, code: str, verb: str, error: Exception, spans: Iterable[StaleSpan]) -> None:
        if not (isinstance(error, CsemrtError | OSError) or self._retry_at):
            log.error("revision failed", exc_info=error)
        self._retry_at |= dict.fromkeys(spans, time.monotonic() + _RETRY_S)
        self._alarms.set(code, None, f"Stacks could not be {verb}: {error}")


def _overlap(one: StaleSpan, other: StaleSpan) -> bool:
    is_alike = (one.station, one.work) == (other.station, other.work)
    return is_alike and one.start_ns < other.end_ns and other.start_ns < one.end_ns


def _some(items: Iterator[T]) -> list[T]:
    return list(islice(items, _STACKS_AT_ONCE))
