"""Sends stacks and other messages to clients, and answers those who ask for stored stacks."""

import asyncio
import contextlib
import secrets
from collections import Counter, defaultdict
from collections.abc import Sequence

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Stack, StaleSpan
from csemrt._processing.provenance import Provenance
from csemrt._store.results import StackRow
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message, pack, stack_to_message, without_noise
from csemrt._wire.topics import FetchRequest, topic
from csemrt_daemon._health.alarms import Alarms
from csemrt_daemon._live.record import Recorder
from csemrt_drivers._links.link import Output

_MOST_WAITING = 64
_MOST_RUNNING = 64  # of a station, between two looks by the checks
_PAGE_BYTES = 2**16


class Outbox:
    """Numbers each message, and hands it to every output."""

    def __init__(self) -> None:
        self.outputs: list[Output] = []
        self.run_id = secrets.token_hex(8)
        self.latest: dict[str, bytes] = {}
        """On each topic, for a client that joins late."""
        self._latest_ns: dict[str, int] = {}
        self._sent: Counter[str] = Counter()

    def stamp(self, name: str) -> Message:
        """The keys by which a client can tell that it missed a message on this topic."""
        self._sent[name] += 1
        return {"run_id": self.run_id, "n": self._sent[name] - 1}

    def publish(
        self,
        kind: str,
        station: str,
        message: Message,
        keep: bool = False,
        is_revision: bool = False,
    ) -> None:
        """Never waits. ``keep`` marks a result, which the next on its topic does not replace."""
        name = topic(kind, station)
        payload = pack(message | self.stamp(name))
        # The revision of an old stack is news, but not the latest value.
        latest = not (is_revision and message["start_ns"] < self._latest_ns.get(name, 0))
        for output in self.outputs:
            output.publish(name, payload, keep, latest)
        if latest:
            self.latest[name], self._latest_ns[name] = payload, message.get("start_ns", 0)


class StackPublisher:
    """Stores stacks, and then publishes them as they were stored.

    So a revision number is never used twice, whenever the daemon is killed. While the disk is
    full, new stacks go out unstored, and `RevisionFloors` reserves their numbers.
    """

    def __init__(
        self, recorder: Recorder, outbox: Outbox, alarms: Alarms, counters: Counter[str]
    ) -> None:
        self._recorder, self._outbox, self._alarms, self._counters = (
            recorder,
            outbox,
            alarms,
            counters,
        )
        self.stacked_until_ns = recorder.store.stacked_until_ns()
        """No stack that is stored, or on its way, ends later."""
        self.latest: dict[str, Stack] = {}
        """Each receiver's newest running stack."""
        self.since_ns: dict[str, int] = {}
        """Where its first one ended."""
        self.versions: dict[str, int] = {}
        """For each receiver, a number that changes when a stack is stored."""
        self._running: defaultdict[str, list[Stack]] = defaultdict(list)
        self._provenance = Provenance()
        # A new stack is in `_unstored` until it is on disk. If the disk refuses, it is published
        # and moves to `_sent_early`. `_lost_some` says that one of those will never be stored.
        self._unstored: dict[StackRow, Survey] = {}
        self._sent_early: dict[StackRow, Message | None] = {}
        self._lost_some = False

    def take_live(
        self, survey: Survey, stacks: list[Stack], running: list[Stack], amended: list[Stack]
    ) -> None:
        """Take what the live processor gives. ``survey`` is the one that it was built for."""
        messages = {stack: stack_to_message(stack) for stack in stacks}
        rows = [StackRow(message) for message in messages.values()]
        self._unstored |= dict.fromkeys(rows, survey)
        self.store(survey, [*rows, *(StackRow(stack_to_message(s), amends=True) for s in amended)])
        unpublished = survey.file.unpublished if running else ()
        for stack in running:
            self.latest[stack.station] = stack
            self.since_ns.setdefault(stack.station, stack.end_ns)
            kept = self._running[stack.station]
            if kept[_MOST_RUNNING:] or (kept[1:] and _flags(kept[-1]) == _flags(stack)):
                kept.pop()
            kept.append(stack)
            if stack.station not in unpublished:
                closed = messages.get(stack)
                message = without_noise(closed) if closed else stack_to_message(stack, False)
                self._outbox.publish("running", stack.station, message)

    def take_running(self) -> list[Stack]:
        """The running stacks since the last call. One is left out if the next has its flags."""
        running = [stack for kept in self._running.values() for stack in kept]
        self._running.clear()
        return sorted(running, key=lambda stack: stack.end_ns)

    def store(self, survey: Survey, rows: Sequence[StackRow]) -> None:
        """Queue stacks for the disk. Those that are news are published once they are on it."""
        if not rows:
            return
        self.stacked_until_ns = max(self.stacked_until_ns, *(row.span.end_ns for row in rows))
        records = []
        with self._alarms.contain("Describing the settings"):
            records = self._provenance.records(survey, (row.message for row in rows))
        is_queued = self._recorder.add([*records, *rows], then=lambda: self._on_disk(survey, rows))
        self.publish_if_unstorable()
        if not is_queued:
            self._provenance, self._lost_some = Provenance(), True
            self._recorder.enqueue(StaleSpan(*row.span) for row in rows)
            for row in rows:
                self._sent_early.pop(row, None)

    def publish(self, survey: Survey, messages: Sequence[Message], are_revisions: bool) -> None:
        """Send stacks to the clients."""
        unpublished = survey.file.unpublished
        for message in messages:
            station = message["station"]
            self.stacked_until_ns = max(self.stacked_until_ns, message["end_ns"])
            self.versions[station] = self.versions.get(station, 0) + 1
            self._counters["stacks"] += 1
            self._counters["revisions"] += message["revision"] > 0
            if station not in unpublished:
                is_revision = are_revisions or message["revision"] > 0
                self._outbox.publish("stack", station, message, True, is_revision)

    def publish_latest(self, survey: Survey) -> None:
        """So that a client is not left with nothing until this run's first stacks."""
        for station in survey.settings.by_name.keys() - survey.file.unpublished:
            for message in self._recorder.store.last_stack_messages(station, 1):
                self._outbox.publish("stack", station, message, keep=True)

    def publish_if_unstorable(self) -> None:
        """If the disk refuses, send the new stacks that wait for it."""
        if not (self._recorder.trouble and self._unstored):
            return
        waiting, self._unstored = self._unstored, {}
        store, floors = self._recorder.store, self._recorder.results.floors
        for row, survey in waiting.items():
            self._sent_early[row] = None
            with contextlib.suppress(CsemrtError):
                if not store.stack_message(*row.span[:2]):
                    self._sent_early[row] = message = floors.numbered(row.message)
                    floors.note_unstored([message])
                    self.publish(survey, [message], are_revisions=False)

    def _on_disk(self, survey: Survey, rows: Sequence[StackRow]) -> None:
        news, had_sent_early = [], bool(self._sent_early)
        for row in rows:
            self._unstored.pop(row, None)
            early = self._sent_early.pop(row, None)
            if row.stored is None:  # it was no news, or it has been queued for revision
                self._recorder.has_enqueued = True
            elif early is None or early["revision"] != row.stored["revision"]:
                news.append(row.stored)
        with self._alarms.contain("Publishing"):
            self.publish(survey, news, are_revisions=False)
        if (had_sent_early or self._lost_some) and not self._sent_early:
            self._recorder.results.floors.settle(all_stored=not self._lost_some)
            self._lost_some = False


def _flags(stack: Stack) -> list[tuple[str, ...]]:
    return [stack.flags, *[channel.flags for channel in stack.channels.values()]]


class FetchServer:
    """Answers clients that ask for stored stacks: one at a time, off the event loop."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._requests: asyncio.Queue[tuple[Output, str, FetchRequest]] = asyncio.Queue(
            _MOST_WAITING
        )

    def ask(self, output: Output, topic: str) -> None:
        if request := FetchRequest.in_topic(topic):
            with contextlib.suppress(asyncio.QueueFull):
                self._requests.put_nowait((output, topic, request))

    async def run(self) -> None:
        while True:
            output, topic, request = await self._requests.get()
            await self._recorder.flushed_or_failing()
            output.answer(topic, await asyncio.to_thread(self._page, request))

    def _page(self, request: FetchRequest) -> bytes:
        """Stacks that start together stay together, so a time is enough to carry on from."""
        stacks: list[Message] = []
        size = 0
        try:
            for stack in self._recorder.store.stack_messages(*request[1:]):
                if size > _PAGE_BYTES and stack["start_ns"] > stacks[-1]["start_ns"]:
                    return pack({"stacks": stacks, "next_ns": stack["start_ns"]})
                stacks.append(stack)
                size += len(pack(stack))
        except CsemrtError as error:
            return pack({"error": str(error)})
        return pack({"stacks": stacks, "next_ns": None})
