"""Keeps a file of the store writable through damage and deletion, and reads around damage."""

import contextlib
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import to_datetime
from csemrt._store.database import is_damage, open_for_reading, open_for_writing, sync_folder

SET_ASIDE = "*.damaged-*.sqlite"
CHECKED_TABLES = ("fixes", "records", "state")
"""The tables that cannot be computed again. Their rows end with a ``body`` and its ``crc``."""
_ROWS_AT_ONCE = 500
_LOWEST, _HIGHEST = -(2**63), 2**63 - 1

_LAST_NAME = "\U0010ffff"

Row = tuple[Any, ...]
_Key = tuple[str, int]


def with_crc(*row: Any) -> Row:
    """A row of a checked table, from its keys and its body."""
    return *row, zlib.crc32(row[-1], zlib.crc32(" ".join(map(str, row[:-1])).encode()))


def checked(row: Row) -> Row | None:
    """The row with its checksum, or None if it fails it. Rows of format 1 have none to fail."""
    if type(row[-1]) is bytes:
        return with_crc(*row)
    whole = with_crc(*row[:-1]) if type(row[-2]) is bytes else None
    return whole if whole and row[-1] in (None, whole[-1]) else None


def inode_of(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None


def serial_of(db: sqlite3.Connection) -> int:
    """How many commits have changed the file's checked tables. It is 0 in a new file."""
    return int(db.execute("SELECT coalesce(max(n), 0) FROM serial").fetchone()[0])


class GuardedFile:
    """A SQLite file that is open for writing. Call `prepare` before each use of ``db``.

    Set ``damaged`` to have it renamed, and a new one started. ``deleted_at`` is the monotonic
    time at which it was last found deleted.
    """

    db: sqlite3.Connection

    def __init__(self, path: Path, schema: str) -> None:
        self.path, self._schema = path, schema
        self.damaged = False
        self.deleted_at: float | None = None
        self._inode: int | None = None  # of the file that is open, if one is

    def prepare(self) -> bool:
        """Returns whether it had to be opened. A file deleted while open is put back whole."""
        inode = inode_of(self.path)
        if self._inode is not None and inode == self._inode and not self.damaged:
            return False
        if inode is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            for suffix in "-wal", "-shm":
                Path(f"{self.path}{suffix}").unlink(missing_ok=True)
            if self._inode is not None:
                self._restore()
        is_damaged = self.damaged and inode == self._inode
        self.close()
        if is_damaged:
            self._set_aside()
        self.damaged = False
        try:
            self.db = open_for_writing(self.path, self._schema)
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            self._set_aside()
            self.db = open_for_writing(self.path, self._schema)
        self._inode = inode_of(self.path)
        if self._inode != inode and os.geteuid() == 0:  # so that the daemon's user can write it
            with contextlib.suppress(OSError):
                os.chown(self.path, (folder := self.path.parent.stat()).st_uid, folder.st_gid)
        sync_folder(self.path.parent)
        return True

    @contextlib.contextmanager
    def last_set_aside(self, least_serial: int) -> Iterator[sqlite3.Connection | None]:
        """The newest damaged file that this one has replaced, unless it is unreadable or older."""
        kept, db = sorted(self.path.parent.glob(f"{self.path.stem}.damaged-*.sqlite")), None
        serial = least_serial
        with contextlib.suppress(sqlite3.Error, CsemrtError):
            if db := open_for_reading(kept[-1]) if kept else None:
                serial = serial_of(db) if db.execute("PRAGMA user_version").fetchone()[0] > 1 else 0
        with contextlib.closing(db) if db else contextlib.nullcontext():
            yield db if serial >= least_serial else None

    def close(self) -> None:
        if self._inode is not None:
            self._inode = None
            self.db.close()

    def _restore(self) -> None:
        self.deleted_at, scratch = time.monotonic(), self.path.with_suffix(".restoring")
        scratch.unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(scratch)) as copy:
            self.db.backup(copy)
        os.replace(scratch, self.path)  # noqa: PTH105

    def _set_aside(self) -> None:
        stamp = f"{to_datetime(time.time_ns()):%Y%m%dT%H%M%S%fZ}"
        kept = self.path.with_name(f"{self.path.stem}.damaged-{stamp}.sqlite")
        for suffix in "-shm", "-wal", "":
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{kept}{suffix}")


class TableCopier:
    """Copies every row that can still be read. ``met_damage`` says whether any could not be."""

    def __init__(self, source: sqlite3.Connection, target: sqlite3.Connection) -> None:
        self._source, self._target = source, target
        self.met_damage = False

    def copy(self, table: str, replace: bool = False) -> None:
        first, last = ("", _LOWEST), (_LAST_NAME if table == "fixes" else "", _HIGHEST)
        for rows in self._between(table, first, last):
            if table in CHECKED_TABLES:
                count, rows = len(rows), list(filter(None, map(checked, rows)))
                self.met_damage |= len(rows) < count
            if rows:
                marks, how = ",".join("?" * len(rows[0])), "REPLACE" if replace else "IGNORE"
                self._target.executemany(f"INSERT OR {how} INTO {table} VALUES ({marks})", rows)

    def _between(
        self, table: str, start: _Key, end: _Key, may_turn: bool = True
    ) -> Iterator[list[Row]]:
        """The rows strictly between two keys, read from ``start``, which may be the higher.

        At damage it reads ever fewer rows, and then skips ever more keys, until it can read again.
        What it skipped is read from the other side. So is the rest, if it never gets past:
        ``may_turn`` is false for that attempt, so that the two sides do not take turns for ever.
        """
        step, limit, skip = 1 if start < end else -1, _ROWS_AT_ONCE, 0
        while skip < 2**64:
            after = start[0], min(max(start[1] + step * skip, _LOWEST), _HIGHEST)
            rows = self._read(table, after, end, step, limit)
            if rows is None:
                limit, skip = (limit // 2, skip) if limit > 1 else (1, 2 * skip + 1)
                continue
            if not rows:
                break
            if skip:
                yield from self._between(table, rows[0][:2], start)
            yield [row[2:] for row in rows]
            start, limit, skip, may_turn = rows[-1][:2], _ROWS_AT_ONCE, 0, True
        if skip and may_turn:
            yield from self._between(table, end, start, may_turn=False)

    def _read(self, table: str, after: _Key, end: _Key, step: int, limit: int) -> list[Row] | None:
        """Rows, each after its key; None at damage."""
        order, (low, high) = ("ASC", (after, end)) if step > 0 else ("DESC", (end, after))
        if table == "fixes":
            query = (
                "SELECT station, t_ns, * FROM fixes WHERE (station, t_ns) > (?1, ?2) AND "
                f"(station, t_ns) < (?3, ?4) ORDER BY station {order}, t_ns {order} LIMIT ?5"
            )
        else:
            query = (
                f"SELECT '', rowid, * FROM {table} WHERE rowid > ?2 AND rowid < ?4 "
                f"ORDER BY rowid {order} LIMIT ?5"
            )
        try:
            rows = self._source.execute(query, (*low, *high, limit)).fetchall()
        except sqlite3.DatabaseError as error:
            if "no such table" in str(error):
                return []
            if not (is_damage(error) or "decode" in str(error)):
                raise
        else:
            keys = (row[:2] for row in rows)
            if all(tuple(map(type, key)) == (str, int) and low < key < high for key in keys):
                return rows
        self.met_damage = True
        return None
