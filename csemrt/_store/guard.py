"""Keeps a file of the store writable through damage and deletion, and reads around damage."""

import contextlib
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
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

Row = tuple[Any, ...]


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
        sync_folder(self.path.parent)
        return True

    @contextlib.contextmanager
    def last_set_aside(self) -> Iterator[sqlite3.Connection | None]:
        """The newest damaged file that this one has replaced, if it can be opened at all."""
        kept, db = sorted(self.path.parent.glob(f"{self.path.stem}.damaged-*.sqlite")), None
        with contextlib.suppress(sqlite3.Error, CsemrtError):
            db = open_for_reading(kept[-1]) if kept else None
        with contextlib.closing(db) if db else contextlib.nullcontext():
            yield db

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
        """Past damage, a scan resumes further on. A second, backwards, finds what that skipped."""
        for step in 1, -1:
            for rows in self._scan(table, step):
                if table in CHECKED_TABLES:
                    count, rows = len(rows), list(filter(None, map(checked, rows)))
                    self.met_damage |= len(rows) < count
                if rows:
                    marks, how = ",".join("?" * len(rows[0])), "REPLACE" if replace else "IGNORE"
                    self._target.executemany(f"INSERT OR {how} INTO {table} VALUES ({marks})", rows)
            if not self.met_damage or table == "superseded":  # which has no key to spot repeats by
                return

    def _scan(self, table: str, step: int) -> Iterator[list[Row]]:
        group, key = ("station", "t_ns") if table == "fixes" else ("''", "rowid")
        columns, beyond, order = f"{group}, {key}", "><"[step < 0], ("ASC", "DESC")[step < 0]
        test = (
            f"({columns}) {beyond} (?, ?)" if table == "fixes" else f"? = '' AND rowid {beyond} ?"
        )
        by = f"station {order}, t_ns {order}" if table == "fixes" else f"rowid {order}"
        query = f"SELECT {columns}, * FROM {table} WHERE {test} ORDER BY {by} LIMIT ?"
        first = "\U0010ffff" if table == "fixes" and step < 0 else ""
        last: Sequence[Any] = first, _LOWEST if step > 0 else _HIGHEST
        limit, skip = _ROWS_AT_ONCE, 0
        while skip < 2**64:
            after = min(max(last[1] + step * skip, _LOWEST), _HIGHEST)
            try:
                rows = self._source.execute(query, (last[0], after, limit)).fetchall()
            except sqlite3.DatabaseError as error:
                if "no such table" in str(error):
                    return
                if not (is_damage(error) or "decode" in str(error)):
                    raise
                self.met_damage = True
                limit, skip = (limit // 2, skip) if limit > 1 else (1, 2 * skip + 1)
                continue
            if not rows or type(rows[-1][1]) is not int or rows[-1][:2] == last:
                return
            yield [row[2:] for row in rows]
            last, limit, skip = rows[-1][:2], _ROWS_AT_ONCE, 0
