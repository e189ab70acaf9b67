"""Publish and store stacks, and revise those that late samples have changed."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import cache
from itertools import takewhile

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Span, Stack
from csemrt._engine.engine import Engine
from csemrt._store.results import SavedState, StackRow
from csemrt._store.revisions import is_poorer, revised
from csemrt._wire.stacks import Message, stack_to_message
from csemrt_daemon._provenance import Provenance
from csemrt_daemon._reprocess import current_settings, recompute, shortfall
from csemrt_daemon._service.feature import Context
from csemrt_daemon._system.logs import log
from csemrt_daemon._system.process import release_memory

_QUIET_S = 0.3  # late blocks come in bursts: wait for the end of one,
_LONGEST_WAIT_S = 5.0  # but not for ever
_LOOK_AGAIN_S = 0.5
_RETRY_S = 60.0
_STACKS_AT_ONCE, _STATIONS_AT_ONCE = 60, 16
_MOST_AHEAD = 10_000
_ASKED = "asked_revisions"


class Ledger:
    """The live engine may write a stack first; only the store's samples may overrule one.

    A stale stack that the live engine has yet to give waits for it, so that no half-filled stack
    is published. One that lies ahead of its stream is computed now, and again when it is reached.
    """

    live: Callable[[], Engine]

    def __init__(self, context: Context) -> None:
        self._context = context
        self._unwritten: dict[tuple[str, int], Message] = {}
        self._stale: set[Span] = set()
        self._in_hand: set[Span] = set()
        self._waiting: set[Span] = set()
        self._failed: set[Span] = set()
        self._ahead: set[Span] = set()
        self._asked: set[Span] = set()
        self._overtaken: set[Span] = set()  # given live since those in hand were read
        self._provenance = Provenance()
        self._failed_at = 0.0
        self._stopping = False
        self._stirred, self._idle = asyncio.Event(), asyncio.Event()
        self._idle.set()

    def checkpoint(self) -> Message:
        """What `resume` needs."""
        if self._asked and self._context.recorder.add([SavedState(_ASKED, {"spans": []})]):
            self._asked.clear()
        owed = self._stale | self._in_hand | self._waiting | self._failed
        return {"owed": list(owed), "ahead": list(self._ahead)}

    def resume(self, saved: Message) -> None:
        asked = self._context.store.state(_ASKED) or {"spans": []}
        self._asked = {Span(*span) for span in asked["spans"]}
        self._ahead = {Span(*span) for span in saved["ahead"]}
        self.revise([*self._asked, *(Span(*span) for span in saved["owed"])])

    def take(self, messages: Iterable[Message]) -> None:
        """Take stacks from the live engine."""
        fresh, stored_at = [], cache(self._context.store.stacked_stations)  # one query for a fleet
        for message in messages:
            span = _span(message)
            seen = span[:2] in self._unwritten or span.station in stored_at(span.start_ns)
            old = self._latest(message) if seen else None
            if old is None:
                fresh.append(message)
            if span in self._ahead or (old and revised(message, old)):
                self._ahead.discard(span)
                self.revise([span])
            if self._in_hand:
                self._overtaken.add(span)
        self._issue(fresh)

    def revise(self, spans: Iterable[Span]) -> None:
        """Have the stacks that start within these spans computed again, soon."""
        for span in spans:
            self._stale.add(span)
            self._stirred.set()
            self._idle.clear()

    def take_amended(self, stacks: list[Stack]) -> None:
        """Take stacks that the live engine has cleaned again, with a reference that came late."""
        owed, news = self._stale | self._in_hand if stacks else (), []
        for stack in stacks:
            # A revision under way may not have seen the reference, and must not have the last word.
            if any(s.station == stack.station and s[1] <= stack.start_ns < s[2] for s in owed):
                self.revise([Span.of(stack)])
            elif changed := revised(message := stack_to_message(stack), self._latest(message)):
                news.append(changed)
        self._issue(news)

    def revise_durably(self, spans: Iterable[Span]) -> None:
        """For a cause that a restart would not find again, as it finds late blocks."""
        if asked := set(spans):
            self._asked |= asked
            self._context.recorder.add([SavedState(_ASKED, {"spans": list(self._asked)})])
            self.revise(asked)

    def amend(self, message: Message) -> bool:
        """Issue a changed copy of a stored stack. Returns False if that has since been revised."""
        old = self._latest(message)
        if old is None or old["revision"] != message["revision"]:
            return False
        if news := revised(message, old):
            self._issue([news])
        return True

    @property
    def revising(self) -> bool:
        return not self._idle.is_set()

    async def idle(self) -> None:
        self._look_again()
        await self._idle.wait()

    async def run(self, engine_ready: Callable[[], Awaitable[None]]) -> None:
        try:
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_AGAIN_S):  # wait_for can lose a cancellation
                        await self._stirred.wait()
                self._look_again()
                if self._stale:
                    await self._let_settle()
                    await self._revise_stale(engine_ready)
                if not self._stale:
                    self._stirred.clear()  # or this loop would never sleep again
                    self._idle.set()
        finally:
            self._stopping = True

    def _look_again(self) -> None:
        if self._waiting:
            given = self._waiting.difference(self.live().pending_stacks())
            self._waiting -= given
            self.revise(given)
        if self._failed and time.monotonic() - self._failed_at > _RETRY_S:
            self.revise(self._failed)
            self._failed = set()

    async def _let_settle(self) -> None:
        deadline = time.monotonic() + _LONGEST_WAIT_S
        while self._stirred.is_set() and time.monotonic() < deadline:
            self._stirred.clear()
            await asyncio.sleep(_QUIET_S)
        self._stirred.clear()

    async def _revise_stale(self, engine_ready: Callable[[], Awaitable[None]]) -> None:
        await engine_ready()
        engine = self.live()
        self._waiting |= self._stale.intersection(engine.pending_stacks())
        self._in_hand, self._stale = self._stale - self._waiting, set()
        self._note_those_ahead(dict(reversed(engine.heads())))
        for stations, start_ns, end_ns in _jobs(self._in_hand):
            self._overtaken = set()
            await self._context.recorder.flushed()
            messages = await self._recompute(stations, start_ns, end_ns)
            release_memory()
            await engine_ready()
            self._overrule(messages)
            done = {s for s in self._in_hand if start_ns <= s.start_ns and s.end_ns <= end_ns}
            self._in_hand -= {span for span in done if span.station in stations}
        self._in_hand = set()

    def _note_those_ahead(self, heads: dict[str, int]) -> None:
        ahead = [s for s in self._ahead | self._in_hand if s.end_ns > heads.get(s.station, 0)]
        owed = self._ahead.intersection(self.live().pending_stacks())
        self._ahead = owed.union(sorted(ahead, key=lambda span: span.start_ns)[-_MOST_AHEAD:])

    async def _recompute(self, stations: list[str], start_ns: int, end_ns: int) -> list[Message]:
        context = self._context
        survey, store = context.survey, context.store
        stations = [name for name in stations if name in survey.settings.by_name]

        def compute() -> list[Message]:
            stacks = recompute(survey, store, stations, start_ns, end_ns) if stations else ()
            messages = list(map(stack_to_message, takewhile(lambda _: not self._stopping, stacks)))
            is_short = shortfall(current_settings(survey, store), store)
            return [
                message
                for message in messages
                if not is_short(message["start_ns"])
                or not (old := store.stack_message(message["station"], message["start_ns"]))
                or not is_poorer(message, old)
            ]

        try:
            messages = await asyncio.to_thread(compute)
        except Exception as error:  # whatever it is, recording must go on
            if not isinstance(error, CsemrtError | OSError) and not self._failed:
                log.error("revision failed", exc_info=error)
            self._failed |= {Span(name, start_ns, end_ns) for name in stations}
            self._failed_at = time.monotonic()
            context.alarms.set("revision_failed", None, f"Stacks could not be revised: {error}")
            return []
        if not self._failed:
            context.alarms.set("revision_failed", None, None)
        if context.survey is not survey:
            self.revise(Span(name, start_ns, end_ns) for name in stations)
            return []
        return messages

    def _overrule(self, messages: list[Message]) -> None:
        owed, news = set(self.live().pending_stacks()), []
        for message in messages:
            span = _span(message)
            if span in owed:
                self._waiting.add(span)
            elif changed := revised(message, self._latest(message)):
                if span in self._overtaken:  # the live engine may have had more samples
                    self.revise([span])
                else:
                    news.append(changed)
        self._issue(news)

    def _latest(self, message: Message) -> Message | None:
        key = message["station"], message["start_ns"]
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

        settings = self._provenance.records(context.survey, self.live().settings, messages)
        if context.recorder.add([*settings, *map(StackRow, messages)], then=written):
            self._unwritten.update(keyed)
        else:  # the disk is full
            self._provenance = Provenance()
            self.revise(map(_span, messages))
        context.counters["stacks"] += len(messages)
        context.counters["revisions"] += sum(message["revision"] > 0 for message in messages)
        context.publish("stack", messages)


def _span(message: Message) -> Span:
    return Span(message["station"], message["start_ns"], message["end_ns"])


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
