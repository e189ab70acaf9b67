"""Drives the engine, and sends on what it gives."""

import asyncio
import contextlib
import time
from collections.abc import Sequence

from csemrt._engine.engine import Engine
from csemrt._engine.regime import Output
from csemrt._records import Block, Stack
from csemrt._wire.stacks import Message, stack_to_message
from csemrt_daemon._reprocess import current_settings
from csemrt_daemon._service.feature import Context
from csemrt_daemon._service.ledger import Ledger
from csemrt_daemon._service.presence import Presence

_GATHER_S = 0.04  # stations are stacked far more cheaply together than one by one
_TICK_S = 0.25
_NEVER_HEARD_S = 10.0


class Pipeline:
    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context, self._ledger = context, ledger
        self.engine = Engine(current_settings(context.setup, context.store))
        now = time.monotonic()
        self.presence = {station: Presence(now) for station in sorted(self.engine.stations)}
        self._told: dict[str, bool] = {}  # of a silence, and whether as one for good
        self._anyone_heard = False
        self._stirred = asyncio.Event()

    def push(self, blocks: Sequence[Block]) -> None:
        now = time.monotonic()
        for block in blocks:
            if presence := self.presence.get(block.station):
                if not self._anyone_heard:
                    self._start_waiting(now)
                presence.hear(block, now)
                self._told.pop(block.station, None)
                presence.unfit = not self.engine.push(block)
        self._stirred.set()

    async def run(self) -> None:
        next_tick = 0.0
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._stirred.wait()
            await asyncio.sleep(_GATHER_S)
            self._stirred.clear()
            if (now := time.monotonic()) >= next_tick:
                next_tick = now + _TICK_S
                self._notice_silence(now)
            self._send(self.engine.advance())

    def finish(self) -> None:
        """Send the stacks that are still open, as far as their samples go."""
        self._send(self.engine.finish())

    def streams(self) -> Message:
        now = time.monotonic()
        return {station: presence.message(now) for station, presence in self.presence.items()}

    def _start_waiting(self, now: float) -> None:
        """The others get their time to speak from when the first one does."""
        self._anyone_heard = True
        for presence in self.presence.values():
            presence.heard = now

    def _notice_silence(self, now: float) -> None:
        alarms, stack_s = self._context.alarms, self.engine.settings.stack_ns / 1e9
        for station, presence in self.presence.items():
            overdue_s = presence.overdue_s(now)
            # Once a whole stack's time has gone by, the open one cannot be completed live.
            for_good = overdue_s > stack_s
            if overdue_s > 0 and self._told.get(station) != for_good:
                self._told[station] = for_good
                self.engine.silence(station, for_good)
            text = None
            if presence.last and overdue_s > 0:
                text = f"{station} has sent nothing for {now - presence.heard:.0f} s"
            elif not presence.last and overdue_s > _NEVER_HEARD_S:
                text = f"{station} has not been heard since the daemon started"
            alarms.set("silent", station, text)
            unfit = f"{station}'s sample rate is too low or too high for the waveform's period"
            alarms.set("unfit_rate", station, unfit if presence.unfit else None)

    def _send(self, output: Output) -> None:
        self._ledger.take(self._complete(output.stacks))
        self._ledger.revise(output.stale)
        self._ledger.take_amended(self._complete(output.amended))
        running = [stack_to_message(stack) for stack in self._complete(output.running)]
        self._context.publish("running", running)

    def _complete(self, stacks: list[Stack]) -> list[Stack]:
        for feature in self._context.features if stacks else ():
            stacks = feature.complete(stacks)
        return stacks
