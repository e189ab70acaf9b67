"""The daemon's way into the store: a queue, and a thread that waits for the disk."""

import asyncio
import contextlib
import fcntl
import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from csemrt._errors import CsemrtError
from csemrt_daemon._store.database import naming
from csemrt_daemon._store.raw import Entry, RawWriter
from csemrt_daemon._store.results import FILE_NAME, Result, ResultsWriter

QUEUE_BYTES = 32 * 2**20
_ITEM_BYTES = 1000  # what a block costs in memory besides its samples, and a result in all
_ROLL_BYTES, _ROLL_S = 2**30, 3600
_REST_S = 0.02  # between commits, so that each carries many blocks
_RETRY_S = 1.0


@dataclass(slots=True)
class _Batch:
    entries: list[Entry] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    then: list[Callable[[], None]] = field(default_factory=list)
    size: int = 0


class Recorder:
    """Writes in the order given, raw blocks first. Only one may be open on a ``data_dir``.

    While the disk refuses, ``trouble`` says why, and what is queued is tried again. What does not
    fit in the queue meanwhile is dropped, and nothing waiting on it is called.
    """

    def __init__(self, data_dir: Path) -> None:
        self.trouble: str | None = None
        self.dropped = 0
        self._raw_dir = data_dir / "raw"
        self._raw_dir.mkdir(parents=True, exist_ok=True)
        self._lock = (data_dir / "daemon.lock").open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CsemrtError(f"another csemrt is already recording in {data_dir}") from None
        with naming(data_dir / FILE_NAME):
            self._results = ResultsWriter(data_dir)
        self._raw: RawWriter | None = None
        self._raw_since = 0.0
        self._unsealed = sorted(self._raw_dir.glob("open_*.sqlite"))
        self._queued = _Batch()
        self._waiting, self._room = asyncio.Event(), asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "store")

    def add(
        self,
        results: Iterable[Result] = (),
        entries: Sequence[Entry] = (),
        then: Callable[[], None] | None = None,
    ) -> bool:
        """Queue, without waiting, and say whether there was room.

        ``then`` is called once these, and all before, are on disk.
        """
        batch, results = self._queued, list(results)
        if self.trouble and batch.size > QUEUE_BYTES:
            self.dropped += len(entries)
            return False
        batch.entries += entries
        batch.results += results
        batch.size += sum(entry.block.data.nbytes for entry in entries)
        batch.size += _ITEM_BYTES * (len(entries) + len(results))
        if then:
            batch.then.append(then)
        self._waiting.set()
        return True

    async def room(self) -> None:
        """Wait while the disk is working but behind."""
        while self._queued.size > QUEUE_BYTES and not self.trouble:
            self._room.clear()
            await self._room.wait()

    async def flushed(self) -> None:
        """Wait until everything queued so far is on disk."""
        done = asyncio.Event()
        self._queued.then.append(done.set)
        self._waiting.set()
        await done.wait()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._waiting.wait()
            self._waiting.clear()
            batch, self._queued = self._queued, _Batch()
            while True:
                self._room.set()
                self.trouble = await loop.run_in_executor(self._thread, self._write, batch)
                if not self.trouble:
                    break
                self._room.set()
                await asyncio.sleep(_RETRY_S)
            for call in batch.then:
                call()
            await asyncio.sleep(_REST_S)

    def close(self) -> None:
        self._thread.shutdown()
        if self._raw:
            self._seal(self._raw)
        self._results.close()
        self._lock.close()

    def _write(self, batch: _Batch) -> str | None:
        """On the store's thread. Returns what went wrong; what was written leaves the batch."""
        try:
            if batch.entries:
                self._raw_file().append(batch.entries)
                batch.entries = []
            if batch.results:
                self._results.write(batch.results)
        except (sqlite3.Error, OSError) as error:
            return str(error)
        if self._unsealed:
            with contextlib.suppress(sqlite3.Error, OSError, CsemrtError):
                self._seal(RawWriter(self._unsealed.pop(0)))
        return None

    def _raw_file(self) -> RawWriter:
        old = time.monotonic() - self._raw_since > _ROLL_S
        if self._raw and (old or self._raw.path.stat().st_size > _ROLL_BYTES):
            raw, self._raw = self._raw, None
            self._seal(raw)
        if self._raw is None:
            self._raw, self._raw_since = RawWriter.create(self._raw_dir), time.monotonic()
        return self._raw

    def _seal(self, raw: RawWriter) -> None:
        try:
            raw.seal()
        except (sqlite3.OperationalError, OSError):
            raw.close()
            self._unsealed.append(raw.path)
