"""Writes to the store: a queue, a thread that waits for the disk, and a watch on its state."""

import asyncio
import contextlib
import fcntl
import math
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from csemrt._core.errors import CsemrtError
from csemrt._core.records import StaleSpan, merged
from csemrt._store.database import DAEMON_LOCK
from csemrt._store.guard import SET_ASIDE
from csemrt._store.mirror import CHECKPOINT, MIRROR_FILE
from csemrt._store.raw import RawEntry
from csemrt._store.reader import NOT_STORED, RAW_FILE, StoreReader
from csemrt._store.results import DELETED, Dequeue, Record, Result, ResultsWriter, SavedState
from csemrt._store.rotation import RawFileRotator
from csemrt._wire.stacks import Message
from csemrt_daemon._health.state import DiskState

QUEUE_BYTES = 32 * 2**20
QUEUE_RESULTS = 10_000
BLOCK_BYTES = 1000  # what a block costs in memory besides its samples
_REST_S = 0.02  # between commits, so that each carries many blocks
_RETRY_S = 1.0
_LOCK_TRIES = 3
_LEAST_FREE_BYTES = 2**17  # SQLite needs some to open a file at all

_LOOK_S = 1.0
_CHECK_S = 3600.0
_DELETION_SHOWN_S = 600.0
_MOST_UNMERGED = 1000


@dataclass(slots=True)
class _Batch:
    entries: list[RawEntry] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    stale: list[StaleSpan] = field(default_factory=list)
    then: list[Callable[[], None]] = field(default_factory=list)
    dropped: dict[str, tuple[int, int]] = field(default_factory=dict)
    checkpoint: Message | None = None
    raw_bytes: int = 0


class Recorder:
    """Writes in the order given, raw blocks first. Only one may be open on a ``data_dir``.

    While the disk refuses, ``trouble`` says why, and what is queued is tried again. What does not
    fit in the queue meanwhile is dropped, and nothing waiting on it is called. ``store`` reads
    around damaged files.
    """

    def __init__(self, data_dir: Path) -> None:
        self.trouble: str | None = None
        self.dropped = 0
        self.writing_since: float | None = None
        """When the write that is under way began."""
        data_dir.mkdir(parents=True, exist_ok=True)
        self._lock = (data_dir / DAEMON_LOCK).open("a")
        for tries_left in reversed(range(_LOCK_TRIES)):  # others try the lock, to see if it is held
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if not tries_left:
                self._lock.close()
                raise CsemrtError(f"another csemrt is already recording in {data_dir}")
            time.sleep(_REST_S)
        self.store = StoreReader(data_dir, tolerant=True)
        self.rotator = RawFileRotator(self.store.raw_dir, self.store.damaged)
        self.has_enqueued = False
        """Whether revisions have been asked for since the revision queue last cleared this."""
        self.enqueued_at = self.relocation_asked_at = -math.inf
        try:
            self.results = ResultsWriter(data_dir, is_daemon=True)
        except CsemrtError:
            if shutil.disk_usage(data_dir).free < _LEAST_FREE_BYTES:
                raise CsemrtError(f"the disk that holds {data_dir} has no space left") from None
            raise
        self._queue = deque([_Batch()])
        self._covered = False  # whether the last checkpoint is after the last block
        self._gathering = False
        self._waiting, self._room = asyncio.Event(), asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "store")

    def last_run(self) -> tuple[Message | None, list[RawEntry]]:
        """The last checkpoint, and the blocks that were stored after it."""
        saved = self.store.state(CHECKPOINT)
        return saved, list(self.rotator.left_after(saved["marks"])) if saved else []

    def add(
        self,
        results: Iterable[Result] = (),
        entries: Sequence[RawEntry] = (),
        then: Callable[[], None] | None = None,
    ) -> bool:
        """Queue, without waiting, and say whether there was room.

        ``then`` is called once these, and all before, are on disk.
        """
        batch, results = self._queue[-1], list(results)
        if self.trouble:
            # Each has a limit of its own, so that samples do not crowd out the stacks.
            crowded = sum(len(queued.results) for queued in self._queue) > QUEUE_RESULTS
            if (results and crowded) or (entries and self._is_full()):
                self.dropped += len(entries)
                for block in (entry.block for entry in entries):
                    times_ns = *batch.dropped.get(block.station, ()), block.t0_ns, block.end_ns
                    batch.dropped[block.station] = min(times_ns), max(times_ns)
                self._waiting.set()
                return False
        batch.entries += entries
        batch.results += results
        batch.raw_bytes += sum(entry.block.data.nbytes + BLOCK_BYTES for entry in entries)
        if then:
            batch.then.append(then)
        if entries or not self._gathering:
            self._waiting.set()
        return True

    def enqueue(self, spans: Iterable[StaleSpan], done: Iterable[Dequeue] = ()) -> None:
        """Change the revision queue, in one commit with what was just added. Nothing is dropped."""
        batch, spans, done = self._queue[-1], merged(spans), list(done)
        batch.stale += spans
        batch.results += done
        if len(batch.stale) > _MOST_UNMERGED and self.trouble and spans:
            batch.stale = merged(batch.stale)
        if works := {span.work for span in spans} - {"verify", "ahead"}:
            self.has_enqueued, self.enqueued_at = True, time.monotonic()
            if "geometry" in works:
                self.relocation_asked_at = self.enqueued_at
        if (spans or done) and not self._gathering:
            self._waiting.set()

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """Results that are added meanwhile wait for one commit at its end. Blocks never wait."""
        self._gathering = True
        try:
            yield
        finally:
            self._gathering = False
            if (batch := self._queue[-1]).results or batch.stale or batch.then:
                self._waiting.set()

    def checkpoint(self, body: Message) -> None:
        """Save what a restart needs to know of all that has been queued so far."""
        if not self.trouble:
            self._queue[-1].checkpoint = body
            self._queue.append(_Batch())
            self._waiting.set()

    async def room(self) -> None:
        """Wait while the disk is working but behind."""
        while self._is_full() and not self.trouble:
            self._room.clear()
            await self._room.wait()

    async def flushed(self) -> None:
        """Wait until everything queued so far is on disk."""
        done = asyncio.Event()
        self.add(then=done.set)
        await done.wait()

    async def flushed_or_failing(self) -> bool:
        """As `flushed`, but give up if the disk refuses. Returns whether all is on disk."""
        done = asyncio.Event()
        if not self.trouble:
            self.add(then=done.set)
        while not (done.is_set() or self.trouble):
            self._room.clear()
            await self._room.wait()
        return done.is_set()

    async def run(self) -> None:
        while True:
            await self._waiting.wait()
            self._waiting.clear()
            for _ in range(len(self._queue)):
                if len(self._queue) == 1:
                    self._queue.append(_Batch())
                await self._commit(self._queue[0])
                for call in self._queue.popleft().then:
                    call()
                self._room.set()
            await asyncio.sleep(_REST_S)

    def close(self) -> None:
        self._thread.shutdown()
        with contextlib.suppress(sqlite3.Error, OSError, CsemrtError):
            self.rotator.finish()
            if self._covered:
                self._seal()
        self.store.close()
        self.results.close()
        self._lock.close()

    def _is_full(self) -> bool:
        return sum(batch.raw_bytes for batch in self._queue) > QUEUE_BYTES

    async def _commit(self, batch: _Batch) -> None:
        loop = asyncio.get_running_loop()
        while True:
            self.writing_since = time.monotonic()
            self.trouble = await loop.run_in_executor(self._thread, self._write, batch)
            self.writing_since = None
            if not self.trouble:
                return
            self._room.set()
            await asyncio.sleep(_RETRY_S)

    def _write(self, batch: _Batch) -> str | None:
        """On the store's thread. Returns what went wrong; what was written leaves the batch."""
        try:
            if batch.entries:
                self._covered = False
                self.rotator.append(batch.entries)
                batch.entries = []
            results = [*batch.results, *batch.stale]
            for station, (start_ns, end_ns) in batch.dropped.items():
                results.append(Record(NOT_STORED, station, start_ns, {"end_ns": end_ns}))
            if batch.checkpoint is not None:
                saved = SavedState(CHECKPOINT, batch.checkpoint | {"marks": self.rotator.marks()})
                self._write_results([*results, saved])
                batch.results, batch.stale, self._covered = [], [], True
                self._seal()
            elif results:
                self._write_results(results)
        except (sqlite3.Error, OSError, CsemrtError) as error:
            return str(error.__cause__ or error)
        return None

    def _seal(self) -> None:
        if files := self.rotator.seal():
            self._write_results([Record(RAW_FILE, f.path.name, f.start_ns, {}) for f in files])

    def _write_results(self, results: Sequence[Result]) -> None:
        """A file that a reader has found damaged is replaced first."""
        for file in self.results.files:
            file.damaged |= self.store.damaged.pop(file.path, None) is not None
        self.results.write(results)


class DiskMonitor:
    """Looks at the store's disk and files, on a thread, since a failing disk may not answer."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._store = recorder, recorder.store
        self._free_bytes: int | None = None
        self._damaged: list[str] = []

    def state(self) -> DiskState:
        deleted = [
            file.path.name
            for file in self._recorder.results.files
            if file.deleted_at and time.monotonic() - file.deleted_at < _DELETION_SHOWN_S
        ]
        return DiskState(self._recorder.trouble, self._free_bytes, self._damaged, deleted)

    async def run(self) -> None:
        stopping = threading.Event()
        try:
            await asyncio.gather(self._keep_looking(), self._keep_checking(stopping))
        finally:
            stopping.set()

    async def _keep_looking(self) -> None:
        while True:
            with contextlib.suppress(OSError, CsemrtError):
                if await asyncio.to_thread(self._look) and not self._recorder.trouble:
                    self._recorder.add([SavedState(DELETED, {})])  # any write mends the files
            await asyncio.sleep(_LOOK_S)

    async def _keep_checking(self, stopping: threading.Event) -> None:
        await asyncio.to_thread(self._check_tables)
        await asyncio.to_thread(self._open_raw_files, stopping)
        while True:
            await asyncio.sleep(_CHECK_S)
            await asyncio.to_thread(self._check_tables)

    def _look(self) -> bool:
        """Returns whether ``results.sqlite`` or its mirror is damaged, or has been deleted."""
        store, files = self._store, self._recorder.results.files
        self._free_bytes = shutil.disk_usage(store.data_dir).free
        damaged = [
            f"{path.name} (if stacks are missing, run csemrt process)"
            for path in store.data_dir.glob(SET_ASIDE)
        ]
        for path, reason in list(store.damaged.items()):
            if path.exists():
                damaged.append(f"{path.relative_to(store.data_dir)} ({reason})")
            elif path.parent == store.raw_dir:
                store.damaged.pop(path, None)
        if (refusal := self._recorder.results.mirror_trouble) and not self._recorder.trouble:
            damaged.append(f"{MIRROR_FILE} (it cannot be written: {refusal})")
        self._damaged = damaged
        if any(file.path in store.damaged or not file.path.exists() for file in files):
            return True
        deleted = (store.state(DELETED) or {}).get("names", ())
        for file in files:
            if file.path.name in deleted:
                file.deleted_at = time.monotonic()
        return bool(deleted)

    def _check_tables(self) -> None:
        with contextlib.suppress(CsemrtError):
            self._store.check_tables()

    def _open_raw_files(self, stopping: threading.Event) -> None:
        """Find files that were cut short or overwritten. Checksums find the rest, when read."""
        for file in reversed(self._store.raw_files()):
            with contextlib.suppress(CsemrtError):
                file.extents()
            if stopping.wait(0.01):
                return
