"""Decode what the inputs deliver; send it to the store and the engine; acknowledge it."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix
from csemrt._engine.timing import Dejitter
from csemrt._store.raw import RawEntry
from csemrt._wire.inbound import ack_seq_in, decode
from csemrt._wire.stacks import Message
from csemrt_daemon._live.compute import LiveProcessor
from csemrt_daemon._live.publish import Outbox
from csemrt_daemon._live.record import Recorder
from csemrt_daemon._system.logs import Throttle, log
from csemrt_drivers._links.link import Delivery, Input, Receipt

MOST_UNKNOWN_STATIONS = 1000
_MOST_STREAMS = 20_000
_IDLE_S, _LONGEST_DRAIN_S = 0.1, 2.0


class Intake:
    """Takes in blocks and fixes.

    Samples of a station that the survey lacks are stored too: it may be added later.
    """

    def __init__(
        self, recorder: Recorder, live: LiveProcessor, outbox: Outbox, counters: Counter[str]
    ) -> None:
        self._recorder, self._live, self._outbox, self._counters = recorder, live, outbox, counters
        self._dejitters: dict[tuple[str, tuple[str, ...]], Dejitter] = {}
        self._unknown: set[str] = set()
        self._throttle = Throttle()
        self._heard = 0.0
        self._closed = False

    def resume(self, saved: Message, since: Iterable[RawEntry]) -> None:
        """Carry on the timelines of a `checkpoint`, through the blocks that came after it."""
        for station, channels, memory in saved["timelines"]:
            self._dejitters[station, tuple(channels)] = Dejitter(memory)
        for entry in since:
            self._dejitter(entry.sent).place(entry.sent)

    def checkpoint(self) -> Message:
        known = self._live.streams.arrivals
        kept = [(*key, t.state) for key, t in self._dejitters.items() if key[0] in known]
        return {"timelines": kept}

    async def deliver(self, source: Input, deliveries: list[Delivery]) -> None:
        await self._live.room()
        await self._recorder.room()
        if self._closed:
            await asyncio.Future()
        self._heard = time.monotonic()
        blocks, fixes, receipts = [], [], []
        for delivery in deliveries:
            record, seq = self._decode(source, delivery)
            if isinstance(record, Block):
                blocks.append(record)
            elif record:
                fixes.append(record)
            if delivery.token is not None:
                receipts.append(Receipt(delivery.token, record.station if record else None, seq))
        acknowledge = partial(source.acknowledge, receipts, self._outbox.stamp)
        self.take(blocks, fixes, acknowledge if receipts else None)

    def take(
        self,
        blocks: Sequence[Block],
        fixes: Sequence[Fix] = (),
        then: Callable[[], None] | None = None,
    ) -> None:
        """Take records from any source. ``then`` is called once they are on disk."""
        entries = [RawEntry(self._dejitter(block).place(block), block) for block in blocks]
        self._recorder.add(fixes, entries, then)
        self._counters["blocks"] += len(blocks)
        self._counters["fixes"] += len(fixes)
        if fixes:
            self._live.push_fixes(fixes)
        self._live.push([entry.block for entry in entries])

    async def close(self) -> None:
        """Take what has already been sent, and then no more."""
        await self.lull()
        self._closed = True

    async def lull(self) -> None:
        """Wait a moment, for what has already been sent."""
        deadline = time.monotonic() + _LONGEST_DRAIN_S
        await asyncio.sleep(_IDLE_S)
        while self._heard + _IDLE_S > time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(_IDLE_S)

    def _decode(self, source: Input, delivery: Delivery) -> tuple[Block | Fix | None, int | None]:
        """The record, unless it is refused, and the number to acknowledge it by."""
        try:
            if delivery.fault:
                raise CsemrtError(delivery.fault)
            record = decode(delivery.topic, delivery.payload)
            seq = record.seq if isinstance(record, Block) else ack_seq_in(delivery.payload)
            if record.station not in self._live.streams.arrivals:
                self._note_unknown(record.station)
        except CsemrtError as error:
            self._counters["refused"] += 1
            sender, reason = source.sender(delivery), str(error)
            if self._throttle.allows((sender, delivery.topic, reason[:24])):
                topic = ascii(delivery.topic)[1:-1]
                log.warning("message refused", sender=sender, topic=topic, reason=reason)
            return None, None
        return record, seq

    def _note_unknown(self, station: str) -> None:
        if station not in self._unknown:
            if len(self._unknown) >= MOST_UNKNOWN_STATIONS:
                raise CsemrtError(f"over {MOST_UNKNOWN_STATIONS} stations that the survey lacks")
            self._unknown.add(station)
            if self._throttle.allows(station):
                log.warning("station not in the survey: stored, not stacked", station=station)
        self._counters["unknown_station"] += 1

    def _dejitter(self, block: Block) -> Dejitter:
        key = block.station, block.channels
        dejitter = self._dejitters.get(key)
        if dejitter is None:
            if len(self._dejitters) >= _MOST_STREAMS:
                del self._dejitters[next(iter(self._dejitters))]
            dejitter = self._dejitters[key] = Dejitter()
        return dejitter
