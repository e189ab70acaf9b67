"""Read the store, while the daemon runs or after."""

import heapq
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, Self

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, Stack, StaleSpan, index_at, part_of
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._navigation.lines import Line
from csemrt._store.database import DamageError, naming, open_for_reading
from csemrt._store.guard import CHECKED_TABLES, checked, inode_of
from csemrt._store.mirror import MIRROR_FILE, RESULTS_FILE
from csemrt._store.raw import Extent, RawFile, span_in
from csemrt._store.results import TRANSMITTER_LOG, Record
from csemrt._wire.inbound import decode_fix
from csemrt._wire.stacks import Message, stack_from_message, unpack

RAW_FILE = "raw_file"
"""The kind of record that lists a sealed file, under its name."""
NOT_STORED = "not_stored"
"""The kind of record that gives a span in which a station's blocks were dropped on a full disk."""
LINES = "lines"
"""The key of the saved state that lists the lines named with ``csemrt line``."""
_PAGE_ROWS = 500  # a long read would keep the writer from emptying its log


class StoreReader:
    """Read-only, and safe to share between threads. What does not exist yet reads as empty.

    Spans are ``[start_ns, end_ns)``. A damaged file raises `DamageError`, unless the store is
    ``tolerant``: then it is noted in ``damaged``, and what can be read of it is. Fixes, records
    and state come from the mirror if ``results.sqlite`` cannot give them.
    """

    def __init__(self, data_dir: Path, tolerant: bool = False) -> None:
        self.data_dir = data_dir
        self.raw_dir = data_dir / "raw"
        self._results, self._mirror = data_dir / RESULTS_FILE, data_dir / MIRROR_FILE
        self.damaged: dict[Path, str] = {}
        self._tolerant = tolerant
        self._open: dict[Path, tuple[sqlite3.Connection, int | None]] = {}  # with each inode
        self._lock = threading.Lock()

    @classmethod
    def existing(cls, data_dir: Path) -> Self:
        """For a command that is pointless without data."""
        store = cls(data_dir)
        if not (
            any((data_dir / n).exists() for n in (RESULTS_FILE, MIRROR_FILE)) or store.raw_files()
        ):
            raise CsemrtError(f"{data_dir} holds no data yet: record or import some first")
        return store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            while self._open:
                self._open.popitem()[1][0].close()

    def raw_files(self, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL) -> list[RawFile]:
        return [
            RawFile(self.raw_dir / name, self.damaged if self._tolerant else None)
            for name in sorted(self._raw_names())
            if (span := span_in(name))[0] < end_ns and span[1] > start_ns
        ]

    def lacking(self) -> list[tuple[int, int]]:
        """The spans of raw files that were taken away or found damaged, and of dropped blocks."""
        absent = {record.key for record in self.records(RAW_FILE)} - self._raw_names()
        damaged = {path.name for path in list(self.damaged) if path.parent == self.raw_dir}
        spans = list(map(span_in, absent | damaged))
        for _, station, start_ns, body in self.records(NOT_STORED):
            ends_ns = start_ns, body["end_ns"] - 1  # if both are here, the sender sent all again
            if not all(next(self.blocks(station, t_ns, t_ns + 1), None) for t_ns in ends_ns):
                spans.append((start_ns, body["end_ns"]))
        return sorted(spans)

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

    def samples(self, station: str, start_ns: int, end_ns: int) -> Iterator[Block]:
        """`blocks`, cut to the span. A block that is stored twice comes once."""
        last: dict[tuple[str, ...], Block] = {}
        for block in self.blocks(station, start_ns, end_ns):
            before, last[block.channels] = last.get(block.channels), block
            if before and before.t0_ns == block.t0_ns and before.data.data == block.data.data:
                continue
            first, stop = index_at(block, start_ns), index_at(block, end_ns)
            if first < stop:
                yield part_of(block, first, stop)

    def check_tables(self) -> None:
        """Look through the tables that cannot be computed again, and note any damage."""
        for path in self._results, self._mirror:
            try:
                with naming(path):
                    if db := open_for_reading(path):
                        with closing(db):
                            for table in CHECKED_TABLES:
                                said = db.execute(f"PRAGMA quick_check({table})").fetchone()[0]
                                if said != "ok":
                                    raise DamageError(path, f"its table {table} is malformed")
            except DamageError as error:
                self.damaged[path] = error.reason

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

    def stack_revisions(
        self,
        station: str | None,
        start_ns: int = BEFORE_ALL,
        end_ns: int = AFTER_ALL,
        last: int = -1,
    ) -> list[tuple[int, int]]:
        """The start and revision of each stack that starts in a span, or of the last so many."""
        only = "" if station is None else "AND station = :station"
        rows = self._query(
            f"SELECT start_ns, revision FROM stacks WHERE start_ns >= :start AND start_ns < :end "
            f"{only} ORDER BY start_ns DESC LIMIT :last",
            {"station": station, "start": start_ns, "end": end_ns, "last": last},
        )
        return rows[::-1]

    def stacked_stations(self) -> list[str]:
        query, names = "SELECT min(station) FROM stacks WHERE station > ?", [""]
        while (rows := self._query(query, names[-1:])) and rows[0][0]:
            names.append(rows[0][0])
        return names[1:]

    def stacked_until_ns(self) -> int:
        """The end of the stack that starts last."""
        rows = self._query("SELECT end_ns FROM stacks ORDER BY start_ns DESC LIMIT 1", ())
        return rows[0][0] if rows else BEFORE_ALL

    def stale_spans(self, ahead: bool = False) -> dict[int, StaleSpan]:
        """The revision queue by id: the entries that wait ``ahead`` of a stream, or the others."""
        rows = self._query("SELECT * FROM stale WHERE (work = 'ahead') = ?", [ahead])
        return {row[0]: StaleSpan(*row[1:]) for row in rows}

    def last_stack_messages(self, station: str, count: int) -> list[Message]:
        """A station's latest stacks, oldest first."""
        query = "SELECT body FROM stacks WHERE station = ? ORDER BY start_ns DESC LIMIT ?"
        return [unpack(row[0]) for row in reversed(self._query(query, (station, count)))]

    def fixes(
        self, station: str, start_ns: int = BEFORE_ALL, end_ns: int = AFTER_ALL, most: int = 0
    ) -> Iterator[Fix]:
        """A station's fixes as they came, in order of time; only the first ``most``, if given."""
        query = "SELECT * FROM fixes WHERE station = ? AND t_ns >= ? AND t_ns < ?"
        while rows := self._observed(
            f"{query} ORDER BY t_ns LIMIT {most or _PAGE_ROWS}", (station, start_ns, end_ns)
        ):
            yield from (decode_fix(row[2]) for row in rows)
            if most or len(rows) < _PAGE_ROWS:
                return
            start_ns = rows[-1][1] + 1

    def navigated(self) -> list[str]:
        """The stations that have fixes."""
        query, names = "SELECT * FROM fixes WHERE station > ? ORDER BY station LIMIT 1", [""]
        while rows := self._observed(query, names[-1:]):
            names.append(rows[0][0])
        return names[1:]

    def last_fix(self, station: str, before_ns: int = AFTER_ALL) -> Fix | None:
        query = "SELECT * FROM fixes WHERE station = ? AND t_ns < ? ORDER BY t_ns DESC LIMIT 1"
        rows = self._observed(query, (station, before_ns))
        return decode_fix(rows[0][2]) if rows else None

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
        rows = self._observed(
            f"SELECT * FROM records WHERE kind = :kind AND t_ns >= :start "
            f"AND t_ns < :end {only} ORDER BY t_ns DESC LIMIT :last",
            {"kind": kind, "key": key, "start": start_ns, "end": end_ns, "last": last},
        )
        return [Record(kind, row[1], row[2], unpack(row[3])) for row in reversed(rows)]

    def transmitter_log(self, last: int = -1) -> list[Message]:
        return [record.body for record in self.records(TRANSMITTER_LOG, last=last)]

    def state(self, key: str) -> Message | None:
        rows = self._observed("SELECT * FROM state WHERE key = ?", (key,))
        return unpack(rows[0][1]) if rows else None

    def logged_lines(self) -> list[Line]:
        """As ``csemrt line`` named them: a line that was never ended has no end here."""
        return [Line(*line) for line in (self.state(LINES) or {}).get("lines", ())]

    def _query(self, statement: str, values: Any) -> list[Any]:
        try:
            return self._read(self._results, statement, values) or []
        except DamageError as error:
            self.damaged[error.path] = error.reason
            if not self._tolerant:
                raise
            return []

    def _observed(self, statement: str, values: Any) -> list[Any]:
        """Whole rows of a checked table, from the first of the two files that has them sound."""
        damage = None
        for path in self._results, self._mirror:
            try:
                rows = self._read(path, statement, values)
                if rows and not all(map(checked, rows)):
                    raise DamageError(path, "a row fails its checksum")
                if rows is not None:
                    return rows
            except DamageError as error:
                self.damaged[path], damage = error.reason, error
        if damage and not self._tolerant:
            raise damage
        return []

    def _read(self, path: Path, statement: str, values: Any) -> list[Any] | None:
        """None if there is no such file. One that has been replaced is opened afresh."""
        with self._lock, naming(path):
            inode = inode_of(path)
            if path in self._open and inode not in (self._open[path][1], None):
                self._open.pop(path)[0].close()
            if path not in self._open:
                if not (db := open_for_reading(path)):
                    return None
                self._open[path] = db, inode
            return self._open[path][0].execute(statement, values).fetchall()
