"""Add to the store all at once, or not at all.

Samples go into a raw file that no reader sees until it is sealed, and fixes into a scratch file.
"""

import fcntl
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from csemrt._core.records import Block
from csemrt._store.database import naming
from csemrt._store.raw import Extent, RawEntry, RawFile, RawWriter
from csemrt._store.reader import StoreReader
from csemrt._store.results import Result, ResultsWriter

_SUFFIX = ".importing"
_BATCH_BYTES = 8 * 2**20
_BLOCK_BYTES = 1000  # what a block costs in memory besides its samples


class Staging:
    """Make one with `staging`. ``sealed`` is the new raw file, once that has ended well."""

    def __init__(self, store: StoreReader, closing: ExitStack) -> None:
        self.store = store
        self.sealed: Path | None = None
        self._raw = RawWriter.create(store.raw_dir, _SUFFIX)
        closing.callback(_remove, store.raw_dir, f"{self._raw.path.name}*")
        closing.callback(self._raw.close)
        self._entries: list[RawEntry] = []
        self._size = 0
        self._spool = closing.enter_context(tempfile.TemporaryFile(dir=store.raw_dir))  # noqa: SIM115
        self._extents = {file.path: (file, file.extents()) for file in store.raw_files()}

    def add(self, entry: RawEntry) -> None:
        self._entries.append(entry)
        self._size += entry.block.data.nbytes + _BLOCK_BYTES
        if self._size > _BATCH_BYTES:
            self._flush()

    def add_result(self, result: Result) -> None:
        pickle.dump(result, self._spool)

    def end_recording(self) -> None:
        """From here on, `blocks` also gives what has been added so far."""
        self._flush()
        file = RawFile(self._raw.path)
        self._extents[file.path] = file, file.extents()

    def extents(self, station: str) -> list[Extent]:
        return [extents[station] for _, extents in self._extents.values() if station in extents]

    def blocks(self, station: str, start_ns: int, end_ns: int) -> Iterator[Block]:
        """The blocks that overlap a span on the station's own clock, in no order."""
        for file, extents in self._extents.values():
            extent = extents.get(station)
            if extent and extent.start_ns < end_ns and extent.end_ns > start_ns:
                yield from file.blocks(station, start_ns, end_ns)

    def commit(self) -> None:
        self._flush()
        with naming(self._raw.path):
            self.sealed = self._raw.seal()
        try:
            if self._spool.tell():
                with ResultsWriter(self.store.data_dir) as writer:
                    writer.write(self._results())
        except BaseException:
            if self.sealed:
                self.sealed.unlink()
            raise

    def _flush(self) -> None:
        with naming(self._raw.path):
            self._raw.append(self._entries)
        self._entries, self._size = [], 0

    def _results(self) -> Iterator[Result]:
        size = self._spool.tell()
        self._spool.seek(0)
        while self._spool.tell() < size:
            yield pickle.load(self._spool)


def _remove(folder: Path, pattern: str) -> None:
    for path in folder.glob(pattern):
        path.unlink(missing_ok=True)


@contextmanager
def staging(data_dir: Path) -> Iterator[Staging]:
    """What is added enters the store if the block ends without an error."""
    with ExitStack() as closing:
        store = closing.enter_context(StoreReader(data_dir))
        made = [path for path in (store.raw_dir, *store.raw_dir.parents) if not path.exists()]
        store.raw_dir.mkdir(parents=True, exist_ok=True)
        # Every import holds this lock shared. One that gets it alone may tidy up after the rest.
        lock = os.open(store.raw_dir, os.O_RDONLY)
        closing.callback(os.close, lock)
        closing.callback(_tidy, lock, store.raw_dir, made)
        _tidy(lock, store.raw_dir, [])
        fcntl.flock(lock, fcntl.LOCK_SH)
        with naming(store.raw_dir):
            staged = Staging(store, closing)
        yield staged
        staged.commit()


def _tidy(lock: int, raw_dir: Path, made: list[Path]) -> None:
    """Remove what killed imports left, and the folders that were made if they are still empty."""
    with suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _remove(raw_dir, f"open_*{_SUFFIX}*")
        for folder in made:
            folder.rmdir()
