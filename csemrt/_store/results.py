"""Writes ``results.sqlite``: stacks, fixes, dated records and saved state."""

import fcntl
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from csemrt._core.records import Fix, Span
from csemrt._store.database import open_for_writing, transaction
from csemrt._wire.inbound import encode_fix
from csemrt._wire.stacks import Message, pack

FILE_NAME = "results.sqlite"
# Each ``body`` is a MessagePack map; a stack's and a fix's are as on the wire.
_SCHEMA = """
CREATE TABLE stacks (
    station TEXT NOT NULL,
    start_ns INTEGER NOT NULL,
    end_ns INTEGER NOT NULL,
    revision INTEGER NOT NULL,
    body BLOB NOT NULL
);
CREATE UNIQUE INDEX stacks_by_station ON stacks (station, start_ns);
CREATE INDEX stacks_by_time ON stacks (start_ns, station);
CREATE TABLE superseded AS SELECT * FROM stacks;
CREATE INDEX superseded_by_station ON superseded (station, start_ns, revision);
CREATE TABLE fixes (
    station TEXT NOT NULL,
    t_ns INTEGER NOT NULL,
    body BLOB NOT NULL,
    PRIMARY KEY (station, t_ns)
) WITHOUT ROWID;
CREATE TABLE records (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    t_ns INTEGER NOT NULL,
    body BLOB NOT NULL
);
CREATE UNIQUE INDEX records_by_key ON records (kind, key, t_ns);
CREATE INDEX records_by_time ON records (kind, t_ns);
CREATE TABLE state (key TEXT PRIMARY KEY, body BLOB NOT NULL)
"""
# A station's stacks never overlap, so only the last to start before a span can reach into it.
_OVERLAPPING = """station = :station AND start_ns < :end_ns AND end_ns > :start_ns AND start_ns >=
    coalesce((SELECT max(start_ns) FROM stacks WHERE station = :station AND start_ns <= :start_ns),
             :start_ns)"""


class StackRow(NamedTuple):
    """A stack. It supersedes those of its station that it overlaps, which are kept apart."""

    message: Message


class Retirement(NamedTuple):
    """Supersedes a station's stack, if it is still there, with nothing."""

    station: str
    start_ns: int


class Withdrawal(NamedTuple):
    """Supersedes a fix, which is kept as a record of the kind ``withdrawn_fix``."""

    station: str
    t_ns: int


class Record(NamedTuple):
    """Anything dated, such as an alarm. It replaces one of the same kind, key and time."""

    kind: str
    key: str
    t_ns: int
    body: Message


class SavedState(NamedTuple):
    """Anything of which only the latest matters."""

    key: str
    body: Message


Result = StackRow | Retirement | Withdrawal | Fix | Record | SavedState


class ResultsWriter:
    """Several processes may each have one.

    They take turns by a lock, because some SQLite releases can corrupt a file when one connection
    commits while another checkpoints.
    """

    def __init__(self, data_dir: Path) -> None:
        data_dir.mkdir(parents=True, exist_ok=True)
        self.path = data_dir / FILE_NAME
        self._lock = (data_dir / "results.lock").open("a")
        try:
            with self._turn():
                self._db = open_for_writing(self.path, _SCHEMA)
        except BaseException:
            self._lock.close()
            raise

    def write(self, results: Iterable[Result]) -> None:
        """Write all or none. They are on disk on return."""
        with self._turn(), transaction(self._db):
            for result in results:
                self._write(result)

    def copy(self, table: str, rows: list[tuple[object, ...]]) -> None:
        """Take rows from the same table of another file."""
        marks = ",".join("?" * len(rows[0]))
        with self._turn(), transaction(self._db):
            self._db.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)

    def close(self) -> None:
        with self._turn():
            self._db.close()
        self._lock.close()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(self._lock, fcntl.LOCK_UN)

    def _write(self, result: Result) -> None:
        row: tuple[object, ...]
        match result:
            case StackRow(message):
                span = Span(message["station"], message["start_ns"], message["end_ns"])
                self._retire(_OVERLAPPING, span._asdict())
                revision = max(message["revision"], self._next_revision(span))
                table, row = "stacks", (*span, revision, pack(message | {"revision": revision}))
            case Retirement():
                self._retire("station = :station AND start_ns = :start_ns", result._asdict())
                return
            case Withdrawal():
                it = "FROM fixes WHERE station = ? AND t_ns = ?"
                self._db.execute(f"REPLACE INTO records SELECT 'withdrawn_fix', * {it}", result)
                self._db.execute(f"DELETE {it}", result)
                return
            case Fix():
                table, row = "fixes", (result.station, result.t_ns, encode_fix(result))
            case Record():
                table, row = "records", (*result[:3], pack(result.body))
            case SavedState():
                table, row = "state", (result.key, pack(result.body))
        self._db.execute(f"REPLACE INTO {table} VALUES ({','.join('?' * len(row))})", row)

    def _retire(self, which: str, values: Message) -> None:
        query = f"DELETE FROM stacks WHERE {which} RETURNING *"
        rows = self._db.execute(query, values).fetchall()
        if rows:
            self._db.executemany("INSERT INTO superseded VALUES (?, ?, ?, ?, ?)", rows)

    def _next_revision(self, span: Span) -> int:
        query = "SELECT max(revision) + 1 FROM superseded WHERE station = ? AND start_ns = ?"
        return self._db.execute(query, span[:2]).fetchone()[0] or 0
