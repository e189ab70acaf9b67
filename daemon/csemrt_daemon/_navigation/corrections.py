"""Revise the geometry of stored stacks when fixes come late, or a line is named afterwards."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from csemrt._core.errors import CsemrtError
from csemrt._navigation.track import EXTRAPOLATED
from csemrt._store.results import SavedState
from csemrt._wire.stacks import Message
from csemrt_daemon._navigation.stored import relocated
from csemrt_daemon._service.feature import Context

_KEY = "navigation_owed"
_STACKS_AT_ONCE = 200
_FLOWING_S = 3.0  # while fixes still come, the next will settle what is only dead reckoning

_Span = tuple[str | None, int, int]


class Corrections:
    """Spans of stack centres to check against the store, for one station or (None) for all.

    Only the geometry is worked out again, so the raw samples are neither read nor needed.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._owed: defaultdict[str | None, list[tuple[int, int]]] = defaultdict(list)
        self._in_hand: list[_Span] = []
        self._fixed_at = 0.0
        for span in (context.store.state(_KEY) or {}).get("spans", ()):
            self.doubt(*span)

    def doubt(self, station: str | None, start_ns: int, end_ns: int) -> None:
        spans = self._owed[station]
        reach_ns = self._context.survey.settings.stack_ns
        if spans and start_ns <= spans[-1][1] + reach_ns and spans[-1][0] <= end_ns + reach_ns:
            last = spans.pop()
            start_ns, end_ns = min(start_ns, last[0]), max(end_ns, last[1])
        spans.append((start_ns, end_ns))

    def fixes_came(self) -> None:
        self._fixed_at = time.monotonic()

    async def make(self, last_chance: bool = False) -> None:
        """Check what is in doubt. If this is cancelled, what it has not done stays owed."""
        self._in_hand, self._owed = self._all(), defaultdict(list)
        if not self._in_hand:
            return
        context = self._context
        await context.recorder.flushed()
        while self._in_hand:
            try:
                await self._correct(self._in_hand[0], last_chance)
            except CsemrtError as error:
                context.alarms.set("nav_revision", None, f"Stacks could not be located: {error}")
            else:
                context.alarms.set("nav_revision", None, None)
            del self._in_hand[0]

    def save(self) -> None:
        """Leave what is still owed to the next run."""
        self._context.recorder.add([SavedState(_KEY, {"spans": self._all()})])

    def _all(self) -> list[_Span]:
        owed = [(station, *span) for station, spans in self._owed.items() for span in spans]
        return list(dict.fromkeys([*self._in_hand, *owed]))

    async def _correct(self, span: _Span, last_chance: bool) -> None:
        context, (station, start_ns, end_ns) = self._context, span
        # A time-domain response depends on the fixes throughout its stack, not only at the centre.
        stack_ns = context.survey.settings.stack_ns
        start_ns -= stack_ns if context.survey.file.time_domain else stack_ns // 2
        stored = context.store.stack_messages(station, start_ns, end_ns + 1)
        news = relocated(context.survey.file, context.store, stored)
        while batch := await asyncio.to_thread(_some, news):
            flowing = not last_chance and time.monotonic() - self._fixed_at < _FLOWING_S
            for message in batch:
                provisional = flowing and EXTRAPOLATED in message["flags"]
                if provisional or not context.amend(message):
                    self.doubt(station, message["start_ns"], message["end_ns"])
            await context.recorder.room()


def _some(messages: Iterator[Message]) -> list[Message]:
    return list(islice(messages, _STACKS_AT_ONCE))
