"""Read the store, while the daemon runs or after."""

import heapq
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Stack
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._store.database import DamageError, naming, open_for_reading
from csemrt._store.raw import Extent, RawFile, span_in
from csemrt._store.results import FILE_NAME, Record
from csemrt._wire.inbound import decode_fix
from csemrt._wire.stacks import Message, stack_from_message, unpack

RAW_FILE = "raw_file"
"""The kind of record that lists a sealed file, under its name."""
_PAGE_ROWS = 500  # a long read would keep the writer from emptying its log


class StoreReader:
    """Read-only, and safe to share between threads. What does not exist yet reads as empty.

    Spans are ``[start_ns, end_ns)``. A damaged file raises `DamageError`, unless the store is
    ``tolerant``: then it is noted in ``damaged``, and what can be read of it is.
    """

    def __init__(self, data_dir: Path, tolerant: bool = False) -> None:
        self.data_dir = data_dir
        self.raw_dir = data_dir / "raw"
        self.damaged: dict[Path, str] = {}
        self._tolerant = tolerant
        self._db: sqlite3.Connection | None = None
        self._lock = threading.Lock()

    @classmethod
    def existing(cls, data_dir: Path) -> Self:
        """For a command that is pointless without data."""
        store = cls(data_dir)
        if not (data_dir / FILE_NAME).exists() and not store.raw_files():
            raise CsemrtError(f"{data_dir} holds no data yet: record or import some first")
        return store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self.closed():
            pass

    @contextmanager
    def closed(self) -> Iterator[None]:
        """Hold off readers, so that ``results.sqlite`` can be replaced."""
        with self._lock:
            if self._db:
                self._db.close()
            self._db = None
            yield

    def raw_files(self, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL) -> list[RawFile]:
        return [
            RawFile(self.raw_dir / name, self.damaged if self._tolerant else None)
            for name in sorted(self._raw_names())
            if (span := span_in(name))[0] < end_ns and span[1] > start_ns
        ]

    def lacking(self) -> list[tuple[int, int]]:
        """The spans of the raw files that were taken away, or have been found damaged."""
        absent = {record.key for record in self.records(RAW_FILE)} - self._raw_names()
        spoilt = {path.name for path in list(self.damaged) if path.parent == self.raw_dir}
        return sorted(map(span_in, absent | spoilt))

    def _raw_names(self) -> set[str]:
        try:  # twice, because a listing can miss a file that is being renamed
            names = {*os.listdir(self.raw_dir), *os.listdir(self.raw_dir)}  # noqa: PTH208
        except FileNotFoundError:
            return set()
        return {name for name in names if name.endswith(".sqlite") and not name.startswith(".")}

    def extents(self) -> dict[str, Extent]:
        """What each station's samples span, on its own clock. This opens every raw file."""
        extents: dict[str, Extent] = {}
        for file in self.raw_files():
            for station, extent in file.extents().items():
                extents[station] = extent.joined(extents.get(station, extent))
        return extents

    def blocks(
        self, station: str, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL
    ) -> Iterator[Block]:
        """The blocks that overlap a span on the station's own clock, in order of time.

        Blocks may overlap each other, and one that is in two files comes twice.
        """
        waiting = sorted(self.raw_files(start_ns, end_ns), key=lambda file: -file.start_ns)
        heads: list[tuple[int, int, Block, Iterator[Block]]] = []

        def take(rank: int, source: Iterator[Block]) -> None:
            if block := next(source, None):
                heapq.heappush(heads, (block.t0_ns, rank, block, source))

        while heads or waiting:
            # A file is opened only when its time has come, so that memory does not grow with them.
            if waiting and (not heads or waiting[-1].start_ns <= heads[0][0]):
                take(len(waiting), waiting.pop().blocks(station, start_ns, end_ns))
            else:
                _, rank, block, source = heapq.heappop(heads)
                yield block
                take(rank, source)

    def stack_messages(
        self, station: str | None = None, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL
    ) -> Iterator[Message]:
        """The latest revision of each stack that starts in a span, by time and then station."""
        only = "" if station is None else "AND station = :station"
        values = {"station": station, "t": start_ns, "name": "", "end": end_ns}
        while rows := self._query(
            f"SELECT start_ns, station, body FROM stacks WHERE start_ns >= :t AND start_ns < :end "
            f"AND (start_ns > :t OR station > :name) {only} "
            f"ORDER BY start_ns, station LIMIT {_PAGE_ROWS}",
            values,
        ):
            yield from (unpack(row[2]) for row in rows)
            if len(rows) < _PAGE_ROWS:
                return
            values["t"], values["name"] = rows[-1][:2]

    def stacks(
        self, station: str | None = None, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL
    ) -> Iterator[Stack]:
        return map(stack_from_message, self.stack_messages(station, start_ns, end_ns))

    def stack_message(self, station: str, start_ns: int) -> Message | None:
        return next(self.stack_messages(station, start_ns, start_ns + 1), None)

    def stack_starts(self, station: str) -> set[int]:
        return {
            t for (t,) in self._query("SELECT start_ns FROM stacks WHERE station = ?", [station])
        }

    def stacked_stations(self, start_ns: int) -> set[str]:
        """Those that have a stack with this start."""
        query = "SELECT station FROM stacks WHERE start_ns = ?"
        return {row[0] for row in self._query(query, [start_ns])}

    def last_stack_messages(self, station: str, count: int) -> list[Message]:
        """A station's latest stacks, oldest first."""
        query = "SELECT body FROM stacks WHERE station = ? ORDER BY start_ns DESC LIMIT ?"
        return [unpack(row[0]) for row in reversed(self._query(query, (station, count)))]

    def fixes(
        self, station: str, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL
    ) -> Iterator[Fix]:
        query = "SELECT t_ns, body FROM fixes WHERE station = ? AND t_ns >= ? AND t_ns < ?"
        while rows := self._query(
            f"{query} ORDER BY t_ns LIMIT {_PAGE_ROWS}", (station, start_ns, end_ns)
        ):
            yield from (decode_fix(row[1]) for row in rows)
            start_ns = rows[-1][0] + 1

    def navigated(self) -> list[str]:
        """The stations that have fixes."""
        return [row[0] for row in self._query("SELECT DISTINCT station FROM fixes", ())]

    def last_fix(self, station: str, before_ns: int = AFTER_ALL) -> Fix | None:
        query = "SELECT body FROM fixes WHERE station = ? AND t_ns < ? ORDER BY t_ns DESC LIMIT 1"
        return next((decode_fix(row[0]) for row in self._query(query, (station, before_ns))), None)

    def records(
        self,
        kind: str,
        key: str | None = None,
        start_ns: int = BEFORE_ALL,
        end_ns: int = AFTER_ALL,
        last: int = -1,
    ) -> list[Record]:
        """Records in order of time; only the ``last`` so many, if that is given."""
        only = "" if key is None else "AND key = :key"
        rows = self._query(
            f"SELECT key, t_ns, body FROM records WHERE kind = :kind AND t_ns >= :start "
            f"AND t_ns < :end {only} ORDER BY t_ns DESC LIMIT :last",
            {"kind": kind, "key": key, "start": start_ns, "end": end_ns, "last": last},
        )
        return [Record(kind, key, t_ns, unpack(body)) for key, t_ns, body in reversed(rows)]

    def state(self, key: str) -> Message | None:
        rows = self._query("SELECT body FROM state WHERE key = ?", (key,))
        return unpack(rows[0][0]) if rows else None

    def _query(self, statement: str, values: Any) -> list[Any]:
        path = self.data_dir / FILE_NAME
        with self._lock:
            try:
                with naming(path):
                    self._db = self._db or open_for_reading(path)
                    return self._db.execute(statement, values).fetchall() if self._db else []
            except DamageError as error:
                if not self._tolerant:
                    raise
                self.damaged[path] = error.reason
                return []
