"""Drives the engine, sends on what it gives, and replaces it when the settings change."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict

from csemrt._core.records import Block, Span
from csemrt._engine.engine import Engine
from csemrt._wire.stacks import Message
from csemrt_daemon._reprocess import current_settings
from csemrt_daemon._service.dispatch import dispatch
from csemrt_daemon._service.feature import Context
from csemrt_daemon._service.ledger import Ledger
from csemrt_daemon._service.presence import Roster
from csemrt_daemon._service.priming import Position, primed
from csemrt_daemon._store.recorder import BLOCK_BYTES
from csemrt_daemon._system.logs import log

BACKLOG_BYTES = 128 * 2**20
_LULL_S, _GATHER_S = 0.003, 0.04
_TICK_S = 0.25
_TURN_S = 1e-9  # more than zero, so that sockets and timers that are due go first
_BLOCKS_AT_ONCE = 256
_WINDOWS_AT_ONCE = 420  # of all channels: some tens of milliseconds, and then the loop has a turn
_FAULT_SHOWN_S = 60.0


class Pipeline:
    """While an engine is being built, blocks wait in a backlog.

    An engine that raises is replaced by an empty one, so that no block can keep the daemon from
    recording.
    """

    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context, self._ledger = context, ledger
        settings = current_settings(context.survey, context.store)
        self.engine = Engine(settings, new=not context.store.raw_files())
        ledger.live = lambda: self.engine
        self.roster = Roster(context.alarms, self.engine.stations)
        self.alive_at = time.monotonic()
        """When it last showed that it is not stuck."""
        self._silent: dict[str, bool] = {}  # as the engine was told: whether for good
        self._backlog: deque[Block] = deque()
        self._backlog_keys: set[tuple[str, int]] = set()
        self._backlog_bytes = 0
        self._inherited: Position | None = None
        self._outdated = self._stopping = False
        self._fault_at = -_FAULT_SHOWN_S
        self._stirred, self._ready = asyncio.Event(), asyncio.Event()
        self._ready.set()
        self._rested = asyncio.Event()
        self._rested.set()
        self._on_rest: set[Callable[[], None]] = set()

    def resume(self, saved: Message, since: Iterable[Block]) -> None:
        """Before `run`: carry on from a `checkpoint`, and the blocks that came after it."""
        self._inherited = Position.saved_as(saved)
        self._ready.clear()
        self._queue(since)

    def rebuild(self) -> None:
        """Change to an engine with the `current_settings`, once what is queued is on disk.

        Stacks that are still open go out under the new settings. The others stay as they are.
        """
        self._outdated = True
        self._ready.clear()
        self._stirred.set()

    @property
    def replaying(self) -> bool:
        return not self._ready.is_set()

    async def ready(self) -> None:
        """Wait until the engine has every block."""
        await self._ready.wait()

    async def room(self) -> None:
        """Inputs and engine take turns, so that neither runs far ahead of the other."""
        if self._backlog_bytes > BACKLOG_BYTES:
            await self.ready()
        await self._rested.wait()

    async def pause(self) -> None:
        """Wait until the engine has no work left, but not for long."""
        if self.engine.busy:
            rested = asyncio.Event()
            self.when_rested(rested.set)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await rested.wait()
            self._on_rest.discard(rested.set)

    def when_rested(self, call: Callable[[], None]) -> None:
        """Have it called once, when the engine next has no work left."""
        self._on_rest.add(call)

    def push(self, blocks: Sequence[Block]) -> None:
        self.roster.hear(blocks)
        if self._ready.is_set():
            self._feed(blocks)
        else:
            self._queue(blocks)
        self._stirred.set()

    async def run(self) -> None:
        next_tick = 0.0
        try:
            while True:
                if not self._ready.is_set() or self._outdated:
                    await self._catch_up()
                self.alive_at = now = time.monotonic()
                if now >= next_tick:
                    next_tick = now + _TICK_S
                    self._notice_silence(now)
                await self._work()
                while self._on_rest:
                    self._on_rest.pop()()
                await self._gather()
        finally:
            self._stopping = True

    def checkpoint(self) -> Message | None:
        """What `resume` needs; None while blocks are waiting for an engine."""
        if not self._ready.is_set():
            return None
        self.advance()
        return asdict(Position.of(self.engine, self._silent))

    def finish(self) -> None:
        """Send the stacks that are still open, as far as their samples go."""
        if self._ready.is_set():
            for station in self.engine.stations:
                self._silence(station, for_good=True)
            self.advance()

    async def _gather(self) -> None:
        """Wait for blocks, and then for a lull: stations are stacked far more cheaply together."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TICK_S):
                await self._stirred.wait()
        deadline = time.monotonic() + _GATHER_S
        while self._stirred.is_set() and time.monotonic() < deadline:
            self._stirred.clear()
            await asyncio.sleep(_LULL_S)
        self._stirred.clear()

    async def _work(self) -> None:
        self._rested.clear()
        try:
            # Writing the first stations' stacks would hold up the last ones'.
            with self._context.recorder.gathering():
                self.advance(_WINDOWS_AT_ONCE)
                while self.engine.busy:
                    await asyncio.sleep(_TURN_S)
                    self.advance(_WINDOWS_AT_ONCE)
        finally:
            self._rested.set()

    async def _catch_up(self) -> None:
        while self._inherited or (self._outdated and await self._flushed()):
            position = self._inherited or self._leave_engine()
            self._inherited, self._outdated = None, False
            await self._replace_engine(position)
            while self._backlog and not self._outdated:
                await self._feed_from_backlog()
        while self._backlog:  # the disk is full, so the old engine carries on
            await self._feed_from_backlog()
        self._ready.set()

    def _leave_engine(self) -> Position:
        """What the old engine has yet to give is owed, to be computed with the new settings."""
        output = self.engine.advance()
        position = Position.of(self.engine, self._silent)
        for stack in *output.stacks, *output.amended:
            position.owed.append(Span.of(stack))
        self._ledger.revise(output.stale)
        return position

    async def _flushed(self) -> bool:
        if self._context.recorder.trouble:
            return False
        self._ready.clear()
        return await self._context.recorder.flushed_or_failing()

    async def _replace_engine(self, position: Position) -> None:
        survey, store = self._context.survey, self._context.store

        def on_progress() -> None:
            self.alive_at = time.monotonic()
            if self._stopping:
                raise InterruptedError

        def is_to_come(block: Block) -> bool:
            return (block.station, block.t0_ns) in self._backlog_keys

        def build() -> tuple[Engine, set[Span]]:
            return primed(current_settings(survey, store), store, position, is_to_come, on_progress)

        try:
            self.engine, doubtful = await asyncio.to_thread(build)
            self._silent = dict(position.silent)
        except Exception as error:
            self._start_afresh(error, position.owed)
        else:
            self._ledger.revise(doubtful)
        self.roster.expect(self.engine.stations)

    def _queue(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self._backlog.append(block)
            self._backlog_keys.add((block.station, block.t0_ns))
            self._backlog_bytes += block.data.nbytes + BLOCK_BYTES

    async def _feed_from_backlog(self) -> None:
        some = [self._backlog.popleft() for _ in range(min(len(self._backlog), _BLOCKS_AT_ONCE))]
        self._feed(some)
        await self._work()
        self.alive_at = time.monotonic()
        self._backlog_keys.difference_update((block.station, block.t0_ns) for block in some)
        self._backlog_bytes -= sum(block.data.nbytes + BLOCK_BYTES for block in some)
        await asyncio.sleep(0)

    def _feed(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            if block.station in self.engine.stations:
                self._silent.pop(block.station, None)
                try:
                    self.roster.judge(block.station, fit=self.engine.push(block))
                except Exception as error:
                    self._start_afresh(error, self.engine.pending_stacks())

    def _notice_silence(self, now: float) -> None:
        stack_s = self.engine.settings.stack_ns / 1e9
        for station, overdue_s in self.roster.overdue(now).items():
            # Once a whole stack's time has gone by, the open one cannot be completed live.
            self._silence(station, for_good=overdue_s > stack_s)
        if now - self._fault_at > _FAULT_SHOWN_S:
            self._context.alarms.set("engine_fault", None, None)

    def _silence(self, station: str, for_good: bool) -> None:
        if station not in self._silent or for_good > self._silent[station]:
            self._silent[station] = for_good
            self.engine.silence(station, for_good)

    def advance(self, most_windows: float = math.inf) -> None:
        try:
            dispatch(self.engine.advance(most_windows), self._context, self._ledger)
        except Exception as error:
            self._start_afresh(error, self.engine.pending_stacks())

    def _start_afresh(self, error: Exception, owed: list[Span]) -> None:
        if time.monotonic() - self._fault_at > _FAULT_SHOWN_S:
            log.error("the engine failed", exc_info=error)
        self._fault_at = time.monotonic()
        text = f"Stacking failed ({error!r}) and began again. The samples are being stored"
        self._context.alarms.set("engine_fault", None, text, "failed")
        self.engine, self._silent = Engine(self.engine.settings), {}
        self._ledger.revise(owed)
