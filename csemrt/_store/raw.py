"""Files of raw blocks.

One that is being written is named ``open_*``. A *sealed* one is named for the times that it spans,
never changes again, and can be copied off or in.
"""

import re
import secrets
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csemrt._core.records import Block
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS, to_datetime, to_ns
from csemrt._store.database import (
    DamageError,
    naming,
    open_for_reading,
    open_for_writing,
    sync_folder,
    transaction,
)

_SCHEMA = """
CREATE TABLE blocks (
    station TEXT NOT NULL,
    t0_ns INTEGER NOT NULL,         -- on the instrument's clock, with jitter removed
    crc INTEGER NOT NULL,           -- of the columns below but the first two: tells versions apart
    sent_t0_ns INTEGER NOT NULL,    -- as sent
    sent_rate_hz REAL NOT NULL,
    rate_hz REAL NOT NULL,
    channels TEXT NOT NULL,         -- separated by commas
    dtype TEXT NOT NULL,
    data BLOB NOT NULL
);
CREATE UNIQUE INDEX blocks_by_time ON blocks (station, t0_ns, crc);
CREATE TABLE extents (
    station TEXT PRIMARY KEY,
    start_ns INTEGER NOT NULL,
    end_ns INTEGER NOT NULL,
    longest_ns INTEGER NOT NULL     -- of any block
) WITHOUT ROWID
"""
_WIDEN = """
INSERT INTO extents VALUES {} ON CONFLICT DO UPDATE SET
    start_ns = min(start_ns, excluded.start_ns),
    end_ns = max(end_ns, excluded.end_ns),
    longest_ns = max(longest_ns, excluded.longest_ns)
"""
_SEALED = re.compile(r"(\d{8}T\d{6}Z)_(\d{8}T\d{6}Z)_\w+\.sqlite")
_COLUMNS = "t0_ns, crc, rate_hz, channels, dtype, data"
_ROWS_AT_ONCE = 512
_READ_BYTES = 2**20
_LOCKED_BYTES = 5120  # for more, zlib gives up the interpreter's lock, and then waits for it


class RawEntry(NamedTuple):
    """A block as it is processed, and as it was sent."""

    block: Block
    sent: Block


class Extent(NamedTuple):
    """What a station's blocks span, on its own clock."""

    start_ns: int
    end_ns: int
    longest_ns: int

    def joined(self, other: "Extent") -> "Extent":
        return Extent(
            min(self.start_ns, other.start_ns),
            max(self.end_ns, other.end_ns),
            max(self.longest_ns, other.longest_ns),
        )


class RawWriter:
    """Appends to one file. A block that it already holds is not added again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._db = open_for_writing(path, _SCHEMA, version=1)  # format 2 changed only other files
        sync_folder(path.parent)

    @classmethod
    def create(cls, folder: Path, suffix: str = ".sqlite") -> "RawWriter":
        """Start a file. With another suffix, readers do not see it until it is sealed."""
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"open_{secrets.token_hex(4)}{suffix}"
        try:
            return cls(path)
        except (sqlite3.Error, OSError):  # a full disk must not leave one for every attempt
            for part in folder.glob(f"{path.name}*"):
                part.unlink()
            raise

    @property
    def rows(self) -> int:
        return self._db.execute("SELECT max(rowid) FROM blocks").fetchone()[0] or 0

    def append(self, entries: Sequence[RawEntry]) -> None:
        """Write all of the entries or none. They are on disk on return."""
        with transaction(self._db):
            for start in range(0, len(entries), _ROWS_AT_ONCE):
                some = entries[start : start + _ROWS_AT_ONCE]
                self._insert("INSERT OR IGNORE INTO blocks VALUES {}", [_row(*e) for e in some])
                self._insert(_WIDEN, [_extent_row(block) for block, _ in some])

    def _insert(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        """All in one statement, since each gives up the interpreter's lock and must wait for it."""
        marks = ",".join([f"({','.join('?' * len(rows[0]))})"] * len(rows))
        self._db.execute(statement.format(marks), list(chain.from_iterable(rows)))

    def seal(self) -> Path | None:
        """Finish the file and return its new name; an empty one is removed.

        While someone reads it, this raises `sqlite3.OperationalError`, and the file stays open.
        """
        span = self._db.execute("SELECT min(start_ns), max(end_ns) FROM extents").fetchall()[0]
        self._db.execute("PRAGMA busy_timeout = 200")
        self._db.execute("PRAGMA journal_mode = DELETE").fetchall()
        self._db.close()
        if span[0] is None:
            self.path.unlink()
            return None
        first, last = (f"{to_datetime(t):%Y%m%dT%H%M%SZ}" for t in (span[0], span[1] + NS))
        token = self.path.stem.removeprefix("open_")
        sealed = self.path.rename(self.path.with_name(f"{first}_{last}_{token}.sqlite"))
        sync_folder(sealed.parent)
        return sealed

    def close(self) -> None:
        self._db.close()


def _row(block: Block, sent: Block) -> tuple[object, ...]:
    data, channels, dtype = block.data.tobytes(), ",".join(block.channels), block.data.dtype.str
    crc = _crc(float(block.rate_hz), channels, dtype, data)
    times = block.t0_ns, crc, sent.t0_ns, sent.rate_hz, block.rate_hz
    return block.station, *times, channels, dtype, data


def _extent_row(block: Block) -> tuple[object, ...]:
    end_ns = block.end_ns
    return block.station, block.t0_ns, end_ns, end_ns - block.t0_ns


def _crc(rate_hz: float, channels: str, dtype: str, data: bytes) -> int:
    crc = _header_crc(rate_hz, channels, dtype)
    if len(data) > 8 * _LOCKED_BYTES:
        return zlib.crc32(data, crc)
    view = memoryview(data)
    for start in range(0, len(data), _LOCKED_BYTES):
        crc = zlib.crc32(view[start : start + _LOCKED_BYTES], crc)
    return crc


@lru_cache(maxsize=4096)
def _header_crc(rate_hz: float, channels: str, dtype: str) -> int:
    return zlib.crc32(f"{rate_hz!r} {channels} {dtype}".encode())


@lru_cache(maxsize=4096)
def _row_type(channels: str, dtype: str) -> tuple[tuple[str, ...], np.dtype[Any]]:
    names = tuple(channels.split(","))
    return names, np.dtype((dtype, (len(names),)))


class RawFile:
    """Reads one file, in short transactions, and follows it if it is sealed meanwhile.

    Damage raises `DamageError`; or, given ``damaged``, is noted there and read around.
    """

    def __init__(self, path: Path, damaged: dict[Path, str] | None = None) -> None:
        self.path, self._damaged = path, damaged
        self.start_ns, self.end_ns = span_in(path.name)
        self.sealed = self.end_ns != AFTER_ALL

    def extents(self) -> dict[str, Extent]:
        return {row[0]: Extent(*row[1:]) for row in self._query("SELECT * FROM extents", ()) or ()}

    def blocks(self, station: str, start_ns: int, end_ns: int) -> Iterator[Block]:
        """A station's blocks that overlap a span on its own clock, in order of time."""
        found = self._query("SELECT longest_ns FROM extents WHERE station = ?", (station,))
        if not found:
            return
        following = (
            "FROM blocks WHERE station = ? AND (t0_ns, crc) > (?, ?) AND t0_ns < ? "
            "ORDER BY t0_ns, crc LIMIT ?"
        )
        after, limit = (start_ns - found[0][0], -1), 8
        while True:
            values = station, *after, end_ns, limit
            rows = self._query(f"SELECT {_COLUMNS} {following}", values)
            if rows is None:  # find the damaged row, and step over it by the index alone
                keys = (
                    [after] if limit > 1 else self._query(f"SELECT t0_ns, crc {following}", values)
                )
                if not keys:
                    return
                after, limit = keys[0], 1
                continue
            for row in rows:
                block = self._block(station, *row)
                if block and (block.t0_ns >= start_ns or block.end_ns > start_ns):
                    yield block
            if len(rows) < limit:
                return
            after = rows[-1][:2]
            size = max(len(row[-1]) if type(row[-1]) is bytes else 0 for row in rows)
            limit = min(max(_READ_BYTES // max(size, 1), 1), 4096)

    def arrivals(self, skip: int) -> Iterator[RawEntry]:
        """The rows after the first so many, in the order in which they were written."""
        while rows := self._query(
            f"SELECT rowid, station, sent_t0_ns, sent_rate_hz, {_COLUMNS} FROM blocks "
            f"WHERE rowid > ? ORDER BY rowid LIMIT {_ROWS_AT_ONCE}",
            (skip,),
        ):
            for _, station, t0_ns, rate_hz, *row in rows:
                if block := self._block(station, *row):
                    yield RawEntry(block, replace(block, t0_ns=t0_ns, rate_hz=rate_hz))
            skip = rows[-1][0]

    def _block(
        self,
        station: str,
        t0_ns: int,
        crc: int,
        rate_hz: float,
        channels: str,
        dtype: str,
        data: bytes,
    ) -> Block | None:
        if type(data) is not bytes or crc != _crc(rate_hz, channels, dtype, data):
            self._note(DamageError(self.path, f"a block of {station} fails its checksum"))
            return None
        names, row = _row_type(channels, dtype)
        return Block(station, names, t0_ns, rate_hz, np.frombuffer(data, row))

    def _note(self, error: DamageError) -> None:
        if self._damaged is None:
            raise error
        self._damaged[self.path] = error.reason

    def _query(self, statement: str, values: tuple[object, ...]) -> list[Any] | None:
        """None if it ran into damage."""
        try:
            with naming(self.path):
                db = self._open()
                if db is None:
                    return []
                with closing(db):
                    db.text_factory = _text
                    return db.execute(statement, values).fetchall()
        except DamageError as error:
            self._note(error)
            return None

    def _open(self) -> sqlite3.Connection | None:
        db = open_for_reading(self.path)
        if db is None and not self.sealed:
            token = self.path.stem.removeprefix("open_")
            self.path = next(self.path.parent.glob(f"*_{token}.sqlite"), self.path)
            return open_for_reading(self.path)
        if db is None and self.path.exists():
            raise DamageError(self.path, "it is empty")
        return db


def _text(stored: bytes) -> str:
    return stored.decode("latin-1")  # which cannot fail, so that damage is left to the checksum


@lru_cache(maxsize=65_536)
def span_in(name: str) -> tuple[int, int]:
    """The times that a file's name says it spans: all, if it is not sealed."""
    with suppress(ValueError):
        if named := _SEALED.fullmatch(name):
            start, end = map(datetime.fromisoformat, named.groups())
            return to_ns(start), to_ns(end)
    return BEFORE_ALL, AFTER_ALL
