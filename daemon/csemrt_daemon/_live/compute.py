"""Drives the live Processor, sends on what it gives, and replaces it when the settings change."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import islice

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Span, Stack, StaleSpan
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS
from csemrt._engine.timing import pieces
from csemrt._navigation.lines import Lines
from csemrt._navigation.projection import on_map
from csemrt._processing.processor import Processor, Results, StepError
from csemrt._processing.provenance import taken_ids
from csemrt._processing.stored import load_recent_fixes
from csemrt._survey.load import Survey
from csemrt._transmitter.entries import ScheduleEntry
from csemrt._transmitter.epochs import first_difference
from csemrt._wire.stacks import Message
from csemrt_daemon._health.alarms import Alarms
from csemrt_daemon._health.streams import StreamMonitor
from csemrt_daemon._live.publish import StackPublisher
from csemrt_daemon._live.record import BLOCK_BYTES, Recorder
from csemrt_daemon._live.warm_start import EnginePosition, warm_start
from csemrt_daemon._system.logs import log
from csemrt_daemon._system.process import release_memory
from csemrt_daemon._transmitter.current import CurrentMonitor

BACKLOG_BYTES = 128 * 2**20
_LULL_S, _GATHER_S = 0.003, 0.04
_TICK_S = 0.25
_TURN_S = 1e-9  # more than zero, so that sockets and timers that are due go first
# What is done in one turn of the event loop takes some tens of milliseconds.
_BLOCKS_AT_ONCE = 256
_WINDOWS_AT_ONCE = 420  # of all channels
_PERIODS_AT_ONCE, _SAMPLES_AT_ONCE = 64, 500_000  # of one station
_UNPLACED_S = 30.0  # how long the alarm outlasts the last fix that could not be placed


class LiveProcessor:
    """Feeds the `Processor` on the event loop, in short turns.

    ``survey`` is what is in force, with the store's additions. While a processor is being built for
    it, or long blocks are being worked through, blocks wait in a backlog. An engine that raises is
    replaced by an empty one, so that no block can keep the daemon from recording.

    - ``_built_for`` is the survey of the processor in use. It may lag behind ``survey``.
    - ``_outdated``: a new processor is needed. ``_building``: it is being built, or catching up.
    - ``_inherited``: where the last run stopped, until a processor has been built from that.
    - ``_ready``: the backlog is empty. ``_idle``: the engine has no work. ``_dirty``: it has news.
    """

    def __init__(
        self,
        survey: Survey,
        recorder: Recorder,
        publisher: StackPublisher,
        alarms: Alarms,
        current: CurrentMonitor,
    ) -> None:
        self.survey = self._built_for = survey
        self._recorder, self._publisher = recorder, publisher
        self._alarms, self._current = alarms, current
        self.processor = Processor(survey, new=not recorder.store.raw_files())
        load_recent_fixes(self.processor, recorder.store)
        self.streams = StreamMonitor(self.processor.engine.stations)
        self.first_ns: dict[str, int] = {}
        """Where each station's stacks begin, of those that this processor has given out."""
        self.antenna_heard: float | None = None
        self.alive_at = time.monotonic()
        """When it last showed that it is not stuck."""
        self._backlog: deque[Block] = deque()
        self._backlog_keys: set[tuple[str, int]] = set()
        self._backlog_bytes = 0
        self._inherited: EnginePosition | None = None
        self._outdated = self._building = self._stopping = False
        self._dirty, self._ready, self._idle = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._ready.set()
        self._idle.set()
        self._on_idle: set[Callable[[], None]] = set()

    def push(self, blocks: Sequence[Block]) -> None:
        self.streams.hear(blocks)
        if self._ready.is_set() and self._turn_of(blocks) == len(blocks):
            self._feed(blocks)
        else:
            self._queue(blocks)
        self._dirty.set()

    def push_fixes(self, fixes: Iterable[Fix]) -> None:
        """Call it as the fixes are queued for the disk: what they make stale goes with them."""
        processor, placed = self.processor, []
        for fix in fixes:
            try:
                placed.append(on_map(processor.settings.crs, fix))
            except CsemrtError as error:
                text = f"Fixes cannot be put on the map: {error}"
                self._alarms.note_event("nav_unplaced", text, _UNPLACED_S)
        if any(fix.station == processor.navigator.transmitter for fix in placed):
            self.antenna_heard = time.monotonic()
        with self._alarms.contain("Navigation"):
            self._recorder.enqueue(processor.add_fixes(placed, self._publisher.stacked_until_ns))

    def set_lines(self, lines: Lines) -> None:
        """Label stacks by these lines, and have the stored ones relabelled."""
        if changed := lines.changed_from(self.survey.lines):
            stack_ns = self.survey.settings.stack_ns
            self._recorder.enqueue(
                StaleSpan(None, start_ns - stack_ns, end_ns or AFTER_ALL, "geometry")
                for start_ns, end_ns in changed
            )
            self.survey = replace(self.survey, lines=lines)
            self.processor.navigator.lines = lines

    def set_history(self, history: Sequence[ScheduleEntry]) -> None:
        """Follow what the transmitter ran, and have the stacks that it changes revised."""
        old = self.survey.settings
        new = self.survey.waveforms.settings(old, history)
        if (since_ns := first_difference(old.epochs, new.epochs)) < AFTER_ALL:
            self.survey = replace(self.survey, settings=new)
            self._rebuild()
            if since_ns < (until_ns := self._publisher.stacked_until_ns) + new.stack_ns:
                from_ns = max(since_ns - 2 * new.stack_ns, BEFORE_ALL)
                self._recorder.enqueue([StaleSpan(None, from_ns, until_ns)])

    def reload(self, survey: Survey) -> None:
        """Stacks that are still open go out under the new settings. The others stay as they are."""
        self.set_lines(survey.lines)
        is_same = survey.settings == self.survey.settings
        if not is_same:
            self._advance()
            self._rebuild()
        self.survey = survey
        if is_same and not (self._outdated or self._building):
            self._built_for = survey

    def resume(self, saved: Message, since: Iterable[Block]) -> None:
        """Before `run`: carry on from a `checkpoint`, and the blocks that came after it."""
        self._inherited, self._building = EnginePosition.saved_as(saved), True
        self._queue(since)

    def checkpoint(self) -> Message | None:
        """What `resume` needs; None while blocks are waiting."""
        if not self._ready.is_set():
            return None
        self._advance()
        return asdict(EnginePosition.of(self.processor.engine))

    def finish(self) -> None:
        """Send the stacks that are still open, as far as their samples go."""
        if self._ready.is_set():
            for station in self.processor.engine.stations:
                self._silence(station, for_good=True)
            self._advance()

    @property
    def replaying(self) -> bool:
        return not self._ready.is_set()

    async def ready(self) -> None:
        """Wait until the processor has every block."""
        await self._ready.wait()

    async def up_to_date(self) -> None:
        """As `ready`, and until it has the settings in force, which a full disk holds up."""
        await self.ready()
        while self._outdated:
            await asyncio.sleep(_TICK_S)
            await self.ready()

    async def room(self) -> None:
        """Inputs and processor take turns, so that neither runs far ahead of the other."""
        if self._backlog_bytes > BACKLOG_BYTES or not (self._building or self._outdated):
            await self.ready()
        await self._idle.wait()

    async def pause(self) -> None:
        """Wait until the processor has no work left, but not for long."""
        if self.processor.engine.busy:
            idle = asyncio.Event()
            self.when_idle(idle.set)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await idle.wait()
            self._on_idle.discard(idle.set)

    def when_idle(self, call: Callable[[], None]) -> None:
        """Have it called once, when the processor next has no work left."""
        self._on_idle.add(call)

    async def run(self) -> None:
        next_tick = 0.0
        try:
            while True:
                if not self._ready.is_set() or self._outdated:
                    await self._catch_up()
                elif (now := time.monotonic()) >= next_tick:
                    next_tick = now + _TICK_S
                    self._notice_silence(now)
                    self._publisher.publish_if_unstorable()
                self.alive_at = time.monotonic()
                await self._work()
                while self._on_idle:
                    self._on_idle.pop()()
                await self._gather()
        finally:
            self._stopping = True

    async def _gather(self) -> None:
        """Wait for blocks, and then for a lull: stations are stacked far more cheaply together."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TICK_S):
                await self._dirty.wait()
        deadline = time.monotonic() + _GATHER_S
        while self._dirty.is_set() and time.monotonic() < deadline:
            self._dirty.clear()
            await asyncio.sleep(_LULL_S)
        self._dirty.clear()

    async def _work(self) -> None:
        self._idle.clear()
        try:
            # Writing the first stations' stacks would hold up the last ones'.
            with self._recorder.gathering():
                self._advance(_WINDOWS_AT_ONCE)
                while self.processor.engine.busy:
                    await asyncio.sleep(_TURN_S)
                    self._advance(_WINDOWS_AT_ONCE)
        finally:
            self._idle.set()

    def _advance(self, most_windows: float = math.inf) -> None:
        try:
            results = self.processor.advance(most_windows)
        except StepError as failure:
            results = failure.results
            self._alarms.note_failure("A step after stacking", failure.__cause__ or failure)
            self._recorder.enqueue(StaleSpan(*Span.of(stack)) for stack in results.stacks)
        except Exception as error:
            self._start_afresh(error, self.processor.engine.pending_stacks())
            return
        try:
            self._send(results)
        except Exception as error:
            self._alarms.note_failure("Publishing", error)
            self._recorder.enqueue(StaleSpan(*Span.of(stack)) for stack in results.stacks)

    def _send(self, results: Results) -> None:
        self._recorder.enqueue(results.stale)
        if not (results.stacks or results.running or results.amended):
            return
        # While the disk is full the engine cannot be rebuilt: keep back what it has got wrong.
        valid_ns = first_difference(self.processor.settings.epochs, self.survey.settings.epochs)

        def valid(stacks: list[Stack]) -> list[Stack]:
            return [stack for stack in stacks if stack.end_ns <= valid_ns]

        stale = []
        for stack in *results.stacks, *results.amended:
            if stack.end_ns > valid_ns:
                stale.append(StaleSpan(*Span.of(stack)))
            elif self.processor.navigator.tracks:  # the store may have fixes that it has not
                stale.append(StaleSpan(None, stack.start_ns, stack.end_ns, "verify"))
        for stack in *results.stacks, *results.running:
            if stack.start_ns < self.first_ns.get(stack.station, AFTER_ALL):
                self.first_ns[stack.station] = stack.start_ns
        self._recorder.enqueue(stale)
        parts = results.stacks, results.running, results.amended
        self._publisher.take_live(self._built_for, *map(valid, parts))

    def _feed(self, blocks: Sequence[Block]) -> None:
        self._current.add_blocks(blocks)
        for block in blocks:
            engine = self.processor.engine
            if block.station in engine.stations:
                try:
                    self.streams.note_fit(block.station, fit=engine.push(block))
                except Exception as error:
                    self._start_afresh(error, engine.pending_stacks())

    def _turn_of(self, blocks: Iterable[Block]) -> int:
        """How many of these blocks can be taken in one turn. Zero if the first is too long."""
        most_s = _PERIODS_AT_ONCE * self.survey.file.transmitter.period_s
        shares, count = dict[str, float](), 0
        for count, block in enumerate(blocks, 1):
            data = block.data
            share = max(len(data) / block.rate_hz / most_s, data.size / _SAMPLES_AT_ONCE)
            shares[block.station] = share = shares.get(block.station, 0) + share
            if share > 1:
                return count - 1
        return count

    def _turns(self) -> Iterator[list[Block]]:
        """Take a turn's blocks from the backlog, or one long block in several turns."""
        count = self._turn_of(islice(self._backlog, _BLOCKS_AT_ONCE))
        blocks = [self._backlog.popleft() for _ in range(count or 1)]
        self._backlog_bytes -= sum(block.data.nbytes + BLOCK_BYTES for block in blocks)
        self._backlog_keys.difference_update((block.station, block.t0_ns) for block in blocks)
        block, most_s = blocks[0], _PERIODS_AT_ONCE * self.survey.file.transmitter.period_s
        head_ns = dict(self.processor.engine.heads()).get(block.station) if not count else None
        # In pieces, a long block from the past would pass for a clock that has gone back.
        if count or (head_ns and block.end_ns < head_ns - most_s * NS):
            yield blocks
        else:
            rows = min(most_s * block.rate_hz, _SAMPLES_AT_ONCE / len(block.channels))
            yield from ([piece] for piece in pieces(block, max(int(rows), 1)))

    def _queue(self, blocks: Iterable[Block]) -> None:
        self._ready.clear()
        for block in blocks:
            self._backlog.append(block)
            self._backlog_keys.add((block.station, block.t0_ns))
            self._backlog_bytes += block.data.nbytes + BLOCK_BYTES

    def _rebuild(self) -> None:
        self._outdated = True
        self._ready.clear()
        self._dirty.set()

    async def _catch_up(self) -> None:
        while True:
            # While the disk is full, the old processor carries on.
            if self._inherited or (self._outdated and await self._flushed()):
                await self._replace_processor(self._inherited or self._leave_processor())
            if not self._backlog:
                break
            for blocks in self._turns():
                self._feed(blocks)
                await self._work()
                self.alive_at = time.monotonic()
                await asyncio.sleep(_TURN_S)
        if self._building:
            release_memory()  # the old processor's, and what catching up took
        self._building = False
        if not self._outdated or self._recorder.trouble:
            self._ready.set()

    async def _flushed(self) -> bool:
        if self._recorder.trouble:
            return False
        self._ready.clear()
        return await self._recorder.flushed_or_failing()

    def _leave_processor(self) -> EnginePosition:
        """Checkpoint the engine. Its unpublished stacks are computed with the new settings."""
        output = self.processor.engine.advance()
        position = EnginePosition.of(self.processor.engine)
        position.owed.extend(map(Span.of, (*output.stacks, *output.amended)))
        self._recorder.enqueue(StaleSpan(*span) for span in output.stale)
        return position

    async def _replace_processor(self, position: EnginePosition) -> None:
        survey, store = self.survey, self._recorder.store
        self._inherited, self._outdated, self._building = None, False, True

        def on_progress() -> None:
            self.alive_at = time.monotonic()
            if self._stopping:
                raise InterruptedError

        def is_to_come(block: Block) -> bool:
            return (block.station, block.t0_ns) in self._backlog_keys

        try:
            # Only now are all the old processor's ids in the store.
            taken = await asyncio.to_thread(taken_ids, survey.settings, store)
            if taken != survey.settings.taken_ids and self.survey.settings == survey.settings:
                settings = replace(survey.settings, taken_ids=taken)
                self.survey = survey = replace(self.survey, settings=settings)
            new, stale = await asyncio.to_thread(
                warm_start, survey, store, position, is_to_come, on_progress
            )
        except Exception as error:
            self._built_for = self.survey
            self._start_afresh(error, position.owed)
        else:
            self._built_for = self.survey if self.survey.settings == survey.settings else survey
            self._take_up(new, stale)

    def _start_afresh(self, error: Exception, pending: Iterable[Span]) -> None:
        text = f"Stacking failed ({error!r}) and began again. The samples are being stored"
        if self._alarms.note_event("engine_fault", text):
            log.error("the engine failed", exc_info=error)
        self._take_up(Processor(self._built_for, new=False), pending)

    def _take_up(self, new: Processor, stale: Iterable[Span]) -> None:
        """Change to another processor, which inherits the fixes."""
        old, self.processor, self.first_ns = self.processor, new, {}
        if old.settings.crs == new.settings.crs:
            new.inherit_fixes(old)
        new.navigator.lines = self.survey.lines
        with self._alarms.contain("Navigation"):
            load_recent_fixes(new, self._recorder.store)
        self.streams.expect(new.engine.stations)
        self._recorder.enqueue(StaleSpan(*span) for span in stale)

    def _notice_silence(self, now: float) -> None:
        stack_s = self.processor.settings.stack_ns / NS
        for station, overdue_s in self.streams.overdue(now).items():
            # Once a whole stack's time has gone by, the open one cannot be completed live.
            self._silence(station, for_good=overdue_s > stack_s)

    def _silence(self, station: str, for_good: bool) -> None:
        engine = self.processor.engine
        if station not in engine.silent or for_good > engine.silent[station]:
            engine.silence(station, for_good)
