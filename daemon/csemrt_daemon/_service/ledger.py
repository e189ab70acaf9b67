"""Publish and store stacks, and revise those that late samples have changed."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator

from csemrt._engine.regime import Span
from csemrt._errors import CsemrtError
from csemrt._records import Stack
from csemrt._wire.stacks import Message, stack_to_message
from csemrt_daemon._reprocess import recompute
from csemrt_daemon._service.feature import Context
from csemrt_daemon._store.results import StackRow
from csemrt_daemon._store.revisions import revised

_QUIET_S = 0.3  # late blocks come in bursts: wait for the end of one,
_LONGEST_WAIT_S = 5.0  # but not for ever
_STACKS_AT_ONCE, _STATIONS_AT_ONCE = 60, 16


class Ledger:
    """The live engine may write a stack first; only the store's samples may overrule one."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._unwritten: dict[tuple[str, int], Message] = {}
        self._stale: set[Span] = set()
        self._in_hand: set[Span] = set()
        self._stirred, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()

    @property
    def owed(self) -> set[Span]:
        return self._stale | self._in_hand

    def take(self, stacks: Iterable[Stack]) -> None:
        """Take stacks from the live engine."""
        fresh = []
        for stack in stacks:
            message, old = stack_to_message(stack), self._latest(stack)
            if old is None:
                fresh.append(message)
            elif revised(message, old):
                self.revise([Span(stack.station, stack.start_ns, stack.end_ns)])
        self._issue(fresh)

    def revise(self, spans: Iterable[Span]) -> None:
        """Have the stacks that start within these spans computed again, soon."""
        for span in spans:
            self._stale.add(span)
            self._stirred.set()
            self._idle.clear()

    def take_amended(self, stacks: list[Stack]) -> None:
        """Take stacks that the live engine has cleaned again, with a reference that came late."""
        owed, news = self.owed if stacks else (), []
        for stack in stacks:
            # A revision under way may not have seen the reference, and must not have the last word.
            if any(s.station == stack.station and s[1] <= stack.start_ns < s[2] for s in owed):
                self.revise([Span(stack.station, stack.start_ns, stack.end_ns)])
            elif message := revised(stack_to_message(stack), self._latest(stack)):
                news.append(message)
        self._issue(news)

    def amend(self, message: Message) -> bool:
        """Issue a changed copy of a stored stack. Returns False if that has since been revised."""
        key = message["station"], message["start_ns"]
        old = self._unwritten.get(key) or self._context.store.stack_message(*key)
        if old is None or old["revision"] != message["revision"]:
            return False
        if news := revised(message, old):
            self._issue([news])
        return True

    async def idle(self) -> None:
        await self._idle.wait()

    async def run(self) -> None:
        while True:
            await self._stirred.wait()
            deadline = time.monotonic() + _LONGEST_WAIT_S
            while self._stirred.is_set() and time.monotonic() < deadline:
                self._stirred.clear()
                await asyncio.sleep(_QUIET_S)
            self._in_hand, self._stale = self._stale, set()
            await self._context.recorder.flushed()
            for stations, start_ns, end_ns in _jobs(self._in_hand):
                await self._recompute(stations, start_ns, end_ns)
            self._in_hand = set()
            if not self._stale:
                self._idle.set()

    async def _recompute(self, stations: list[str], start_ns: int, end_ns: int) -> None:
        context = self._context
        stations = [name for name in stations if name in context.setup.settings.by_name]
        stacks = recompute(context.setup, context.store, stations, start_ns, end_ns)
        try:
            pairs = await asyncio.to_thread(lambda: [(s, stack_to_message(s)) for s in stacks])
        except CsemrtError as error:
            context.alarms.set("revision_failed", None, f"Stacks could not be revised: {error}")
            return
        context.alarms.set("revision_failed", None, None)
        news = (revised(message, self._latest(stack)) for stack, message in pairs)
        self._issue([message for message in news if message])

    def _latest(self, stack: Stack) -> Message | None:
        key = stack.station, stack.start_ns
        return self._unwritten.get(key) or self._context.store.stack_message(*key)

    def _issue(self, messages: list[Message]) -> None:
        if not messages:
            return
        context = self._context
        keyed = {(m["station"], m["start_ns"]): m for m in messages}

        def written() -> None:
            for key, message in keyed.items():
                if self._unwritten.get(key) is message:
                    del self._unwritten[key]

        if context.recorder.add(map(StackRow, messages), then=written):
            self._unwritten.update(keyed)
        context.counters["stacks"] += len(messages)
        context.counters["revisions"] += sum(message["revision"] > 0 for message in messages)
        context.publish("stack", messages)


def _jobs(spans: Iterable[Span]) -> Iterator[tuple[list[str], int, int]]:
    """Join spans that touch, and stations that share one: each job reads the current once."""
    runs: list[tuple[Span, int]] = []
    for span in sorted(spans):
        last, count = runs[-1] if runs else (None, 0)
        joins = last and last.station == span.station and last.end_ns >= span.start_ns
        if last and joins and count < _STACKS_AT_ONCE:
            runs[-1] = last._replace(end_ns=max(last.end_ns, span.end_ns)), count + 1
        else:
            runs.append((span, 1))
    sharing: defaultdict[tuple[int, int], list[str]] = defaultdict(list)
    for span, _ in runs:
        sharing[span.start_ns, span.end_ns].append(span.station)
    for (start_ns, end_ns), stations in sorted(sharing.items()):
        for first in range(0, len(stations), _STATIONS_AT_ONCE):
            yield stations[first : first + _STATIONS_AT_ONCE], start_ns, end_ns
