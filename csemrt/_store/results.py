"""Writes all but samples: stacks, fixes, dated records, saved state and the revision queue."""

import contextlib
import fcntl
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, Self

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix, Span, StaleSpan, merged
from csemrt._store.database import DAEMON_LOCK, is_damage, is_recording, naming
from csemrt._store.guard import with_crc
from csemrt._store.mirror import (
    CHECKPOINT,
    ENQUEUE,
    RESULTS_FILE,
    REVISED,
    WITHDRAWN_FIX,
    MirroredDatabase,
)
from csemrt._store.revisions import is_poorer, is_same, widened
from csemrt._wire.inbound import encode_fix
from csemrt._wire.stacks import Message, pack, unpack

_LOCK_FILE = "results.lock"
TRANSMITTER_LOG = "transmitter"
"""The kind of the transmitter's records, and of its messages."""
SETTINGS = "settings"
"""The kind of record that describes a ``settings_id``, its key. It is never replaced."""
DELETED = "deleted"
"""The key of the state in which a command names the files it found deleted, for the daemon."""
_RESTORE_S = 5.0

# A station's stacks never overlap, so only the last to start before a span can reach into it.
_OVERLAPPING = """station = :station AND start_ns < :end_ns AND end_ns > :start_ns AND start_ns >=
    coalesce((SELECT max(start_ns) FROM stacks WHERE station = :station AND start_ns <= :start_ns),
             :start_ns)"""
_OCCUPIED = """WITH new (station, start_ns, end_ns) AS (VALUES {}) SELECT * FROM new WHERE
    start_ns < (SELECT end_ns FROM stacks WHERE station = new.station AND start_ns < new.end_ns
                ORDER BY start_ns DESC LIMIT 1)
    OR EXISTS (SELECT 1 FROM superseded WHERE station = new.station AND start_ns = new.start_ns)"""
_AT_ONCE = 500


@dataclass(slots=True, eq=False)
class StackRow:
    """A stack, to be stored if it is news. It supersedes those of its station that it overlaps.

    ``replaces`` is the revision that was stored when its samples were read, or None if there was
    none. If another is there now, that one stays, and the stack is queued to be computed again.
    One that ``amends`` replaces any that is no richer. ``stored`` is set to what was written.
    """

    message: Message
    replaces: int | None = None
    amends: bool = False
    stored: Message | None = None

    @property
    def span(self) -> Span:
        return Span(self.message["station"], self.message["start_ns"], self.message["end_ns"])


class Retirement(NamedTuple):
    """Supersedes a station's stack, if it is still there, with nothing."""

    station: str
    start_ns: int


class Withdrawal(NamedTuple):
    """Supersedes a fix, which is kept as a record of the kind ``withdrawn_fix``."""

    fix: Fix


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


class Dequeue(NamedTuple):
    """Takes an entry out of the revision queue, which a `StaleSpan` puts in."""

    id: int


Result = StackRow | Retirement | Withdrawal | Fix | Record | SavedState | StaleSpan | Dequeue


class ResultsWriter:
    """Writes `Result`s, or raises `CsemrtError` or `OSError`.

    Several processes may each have one. They take turns by a lock, because some SQLite releases
    can corrupt a file when one connection commits while another checkpoints. Stacks that others
    write are queued for the daemon to publish.
    """

    def __init__(self, data_dir: Path, is_daemon: bool = False) -> None:
        self._data_dir, self._is_daemon = data_dir, is_daemon
        self._both = MirroredDatabase(data_dir, is_daemon)
        self.files = self._both.files
        self.floors = self._both.floors
        try:
            self.write([])
        except BaseException:
            self.close()
            raise

    @property
    def mirror_trouble(self) -> str | None:
        return self._both.trouble

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, results: Iterable[Result]) -> None:
        """Write all or none. They are on disk on return."""
        if not self._is_daemon:
            self._await_restoration()
        with naming(self._data_dir / RESULTS_FILE), self._turn():
            try:
                self._write_all(results)
            except sqlite3.Error as error:
                if not (is_damage(error) and isinstance(results, Sequence)):
                    raise
                self._write_all(results)

    def close(self) -> None:
        with contextlib.suppress(OSError), self._turn():
            for file in self.files:
                file.close()

    def _await_restoration(self) -> None:
        """A running daemon still has a deleted file open, and only it can put that back whole."""
        path, deadline = self._data_dir / RESULTS_FILE, time.monotonic() + _RESTORE_S
        while not path.exists() and is_recording(self._data_dir):
            if time.monotonic() > deadline:
                raise CsemrtError(
                    f"{path} has been deleted, and the running daemon has yet to put it back: "
                    "leave it running, and see csemrt status"
                )
            time.sleep(0.05)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        self._data_dir.mkdir(parents=True, exist_ok=True)
        with (self._data_dir / _LOCK_FILE).open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _write_all(self, results: Iterable[Result]) -> None:
        results = iter(results)
        with self._both.transaction():
            while some := list(islice(results, _AT_ONCE)):
                self._write_stacks([each for each in some if isinstance(each, StackRow)])
                for result in some:
                    self._write(result)
            deleted = [file for file in self.files if file.deleted_at and not self._is_daemon]
            if deleted:
                self._write(SavedState(DELETED, {"names": [file.path.name for file in deleted]}))
        for file in deleted:
            file.deleted_at = None

    def _write(self, result: Result) -> None:
        db = self._both.db
        match result:
            case Fix():
                row = with_crc(result.station, result.t_ns, encode_fix(result))
                self._both.execute_twice("REPLACE INTO fixes VALUES (?, ?, ?, ?)", row)
            case Withdrawal(fix):
                self._both.execute_twice(
                    "DELETE FROM fixes WHERE station = ? AND t_ns = ?", (fix.station, fix.t_ns)
                )
                self._write(Record(WITHDRAWN_FIX, fix.station, fix.t_ns, unpack(encode_fix(fix))))
            case Record(kind, key, t_ns, body):
                how = "IGNORE" if kind == SETTINGS else "REPLACE"
                row = with_crc(kind, key, t_ns, pack(body))
                self._both.execute_twice(
                    f"INSERT OR {how} INTO records VALUES (?, ?, ?, ?, ?)", row
                )
            case SavedState(key, body):
                execute = db.execute if key == CHECKPOINT else self._both.execute_twice
                execute("REPLACE INTO state VALUES (?, ?, ?)", with_crc(key, pack(body)))
            case Retirement():
                self._retire("station = :station AND start_ns = :start_ns", result._asdict())
            case StaleSpan():
                db.execute(ENQUEUE, result)
            case Dequeue():
                db.execute("DELETE FROM stale WHERE id = ?", result)

    def _write_stacks(self, rows: list[StackRow]) -> None:
        """Those that are the first of their span go in one statement, which is much quicker."""
        if not rows:
            return
        db, marks = self._both.db, ",".join(["(?, ?, ?)"] * len(rows))
        occupied = set(db.execute(_OCCUPIED.format(marks), [v for row in rows for v in row.span]))
        firsts, others, ends_ns = list[StackRow](), list[StackRow](), dict[str, int]()
        for row in rows:
            station, start_ns, end_ns = span = row.span
            is_first = span not in occupied and start_ns >= ends_ns.get(station, start_ns)
            ends_ns[station] = max(end_ns, ends_ns.get(station, end_ns))
            row.stored = self.floors.numbered(row.message) if is_first else None
            (firsts if is_first else others).append(row)
        self._insert(firsts)
        for row in others:
            self._supersede(row)
        self._note_revised([row.stored for row in rows if row.stored and row.stored["revision"]])
        if not self._is_daemon and (self._data_dir / DAEMON_LOCK).exists():
            for stale in merged(StaleSpan(*row.span, "publish") for row in rows if row.stored):
                self._write(stale)

    def _note_revised(self, stacks: list[Message]) -> None:
        """In both files, so that these numbers are not used again if the stacks are lost."""
        if stacks:
            old = self._both.revised()
            if (new := list(widened(old, stacks))) != old:
                self._write(SavedState(REVISED, {"span": new}))

    def _supersede(self, row: StackRow) -> None:
        db, new, key = self._both.db, row.message, row.span[:2]
        its = "WHERE station = ? AND start_ns = ?"
        for (body,) in db.execute(f"SELECT body FROM stacks {its}", key).fetchall():
            if is_same(new, old := unpack(body)):
                return
            if is_poorer(new, old) if row.amends else old["revision"] != row.replaces:
                self._write(StaleSpan(*row.span))
                return
        self._retire(_OVERLAPPING, row.span._asdict())
        ((after,),) = db.execute(f"SELECT max(revision) + 1 FROM superseded {its}", key).fetchall()
        row.stored = self.floors.numbered(new, after or 0)
        self._insert([row])

    def _insert(self, rows: list[StackRow]) -> None:
        if values := [(*r.span, r.stored["revision"], pack(r.stored)) for r in rows if r.stored]:
            marks = ",".join(["(?, ?, ?, ?, ?)"] * len(values))
            self._both.db.execute(f"INSERT INTO stacks VALUES {marks}", list(chain(*values)))

    def _retire(self, which: str, values: Message) -> None:
        db = self._both.db
        if rows := db.execute(f"DELETE FROM stacks WHERE {which} RETURNING *", values).fetchall():
            db.executemany("INSERT INTO superseded VALUES (?, ?, ?, ?, ?)", rows)
