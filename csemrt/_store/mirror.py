"""``results.sqlite``, and ``observations.sqlite``, which mirrors what cannot be computed again.

Either file is mended from the other. This is also where format 1 is upgraded.
"""

import contextlib
import shutil
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import NS
from csemrt._store.database import FORMAT_VERSION, is_damage, is_recording, transaction
from csemrt._store.guard import (
    CHECKED_TABLES,
    GuardedFile,
    Row,
    TableCopier,
    checked,
    inode_of,
    serial_of,
)
from csemrt._store.revisions import RevisionFloors
from csemrt._wire.stacks import unpack

RESULTS_FILE, MIRROR_FILE = "results.sqlite", "observations.sqlite"
CHECKPOINT = "checkpoint"
"""The key of the daemon's saved position, which is not mirrored."""
REVISED = "revised"
"""The key of the state that has the first and last start, and top revision, of revised stacks."""
WITHDRAWN_FIX = "withdrawn_fix"
"""The kind of record that keeps a fix which has been taken out of its table."""
ENQUEUE = "INSERT INTO stale VALUES (NULL, ?, ?, ?, ?)"
_RETRY_S = 60.0

# Each ``body`` is a MessagePack map; a stack's and a fix's are as on the wire. ``serial`` counts
# the commits to the checked tables, so that it shows which of the two files is behind.
_SERIAL = "CREATE TABLE serial (n INTEGER NOT NULL); INSERT INTO serial VALUES (0)"
_QUEUE = """CREATE TABLE stale (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    station TEXT,
    start_ns INTEGER NOT NULL,
    end_ns INTEGER NOT NULL,
    work TEXT NOT NULL
)"""
_MIRROR_SCHEMA = f"""
CREATE TABLE fixes (
    station TEXT NOT NULL,
    t_ns INTEGER NOT NULL,
    body BLOB NOT NULL,
    crc INTEGER,
    PRIMARY KEY (station, t_ns)
) WITHOUT ROWID;
CREATE TABLE records (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    t_ns INTEGER NOT NULL,
    body BLOB NOT NULL,
    crc INTEGER
);
CREATE UNIQUE INDEX records_by_key ON records (kind, key, t_ns);
CREATE INDEX records_by_time ON records (kind, t_ns);
CREATE TABLE state (key TEXT PRIMARY KEY, body BLOB NOT NULL, crc INTEGER);
{_SERIAL}
"""
_SCHEMA = f"""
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
{_QUEUE}; {_MIRROR_SCHEMA}
"""


class MirroredDatabase:
    """The two files, open for writing. The caller holds the store's lock while it uses them."""

    def __init__(self, data_dir: Path, is_daemon: bool) -> None:
        self._data_dir, self._is_daemon = data_dir, is_daemon
        self._results = GuardedFile(data_dir / RESULTS_FILE, _SCHEMA)
        self._mirror = GuardedFile(data_dir / MIRROR_FILE, _MIRROR_SCHEMA)
        self.files = self._results, self._mirror
        self.floors = RevisionFloors(data_dir)
        self._agree = False
        self._retry_at = 0.0  # when next to try to make them agree
        self._mirroring = False
        self.trouble: str | None = None
        """Why the mirror could not be brought up to date, if it could not."""
        if inode_of(self._results.path) is None and inode_of(self._mirror.path):
            self._results.deleted_at = time.monotonic()

    @property
    def db(self) -> sqlite3.Connection:
        """``results.sqlite``."""
        return self._results.db

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commits to ``results.sqlite``, and then to the mirror."""
        ending = "ROLLBACK"
        try:
            self._prepare()
            with transaction(self.db):
                yield
            ending = "COMMIT"
        except sqlite3.Error as error:
            self._results.damaged |= is_damage(error)
            raise
        finally:
            if self._mirroring:
                self._mirroring = False
                self._write_mirror(ending)

    def revised(self) -> list[int]:
        """See `REVISED`. It is empty if no stack has been revised."""
        rows = self.db.execute("SELECT * FROM state WHERE key = ?", [REVISED]).fetchall()
        return list(unpack(rows[0][1])["span"]) if rows and checked(rows[0]) else []

    def execute_twice(self, statement: str, values: Row = ()) -> None:
        if not self._mirroring:
            self._mirroring = True
            self._write_mirror("BEGIN IMMEDIATE")
            self.execute_twice("UPDATE serial SET n = n + 1")
        self.db.execute(statement, values)
        self._write_mirror(statement, values)

    def _write_mirror(self, statement: str, values: Row = ()) -> None:
        """A mirror that fails holds nothing up. It is filled again from ``results.sqlite``."""
        if self._agree:
            try:
                self._mirror.db.execute(statement, values)
            except sqlite3.Error as error:
                self._mirror.damaged, self._agree = is_damage(error), False
                self._mirror.db.rollback()

    def _prepare(self) -> None:
        """Have both files open and in agreement. Each step is a transaction, so a kill is safe."""
        if self._results.prepare():
            self._agree, self._retry_at = False, 0.0
            self.floors.read()
        self._upgrade()
        if self._retry_at <= time.monotonic():
            try:
                if self._mirror.prepare() or not self._agree:
                    self._agree = False
                    self._synchronise()
                    self._agree, self.trouble = True, None
            except sqlite3.Error as error:
                if not serial_of(self.db):  # a new results.sqlite must be filled before it is used
                    raise
                self._mirror.damaged, self.trouble = is_damage(error), str(error)
                self._agree = False
                self._retry_at = 0.0 if is_damage(error) else time.monotonic() + _RETRY_S
        if self._results.damaged or (self._mirror.damaged and self._agree):
            self._prepare()  # copying met damage: that file is now replaced

    def _synchronise(self) -> None:
        """Bring the file that is behind up to date from the other."""
        if not serial_of(self.db):
            self._fill_new_results()
        ours, theirs = (serial_of(file.db) for file in self.files)
        if ours != theirs:
            source, target = self.files if ours > theirs else self.files[::-1]
            with transaction(target.db):
                _copy_checked(source, target, max(ours, theirs))
                if target is self._mirror:
                    target.db.execute("DELETE FROM state WHERE key = ?", [CHECKPOINT])

    def _fill_new_results(self) -> None:
        """From the mirror, and from damaged files that were set aside at the same serial."""
        db, serial = self.db, serial_of(self._mirror.db)
        with transaction(db):
            _copy_checked(self._mirror, self._results, serial + 1)
            for file in self.files:
                with file.last_set_aside(serial) as kept:
                    for table in CHECKED_TABLES:
                        if kept:
                            TableCopier(kept, db).copy(table)
            if revised := self.revised():
                self.floors.reserve(*revised)
        # Stacks too, if there is room: their raw files may have been moved off.
        with self._results.last_set_aside(serial) as kept, contextlib.suppress(sqlite3.Error):
            sizes = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            free_bytes = shutil.disk_usage(self._data_dir).free
            if kept and 3 * kept.execute(sizes).fetchone()[0] < free_bytes:
                with transaction(db):
                    for table in "stale", "stacks", "superseded":
                        TableCopier(kept, db).copy(table)

    def _upgrade(self) -> None:
        """Format 1 has no checksums and no mirror, and keeps its stale spans in three states."""
        db = self._results.db
        if self._agree or db.execute("PRAGMA user_version").fetchone()[0] > 1:
            return
        if not self._is_daemon and is_recording(self._data_dir):
            raise CsemrtError(f"an older csemrt is recording in {self._data_dir}: restart it first")
        with transaction(db):
            states = {key: unpack(body) for key, body in db.execute("SELECT * FROM state")}
            for statement in _QUEUE, *_SERIAL.split(";"), "UPDATE serial SET n = 1":
                db.execute(statement)
            for table in CHECKED_TABLES:
                db.execute(f"ALTER TABLE {table} ADD COLUMN crc INTEGER")
            ledger = states.get(CHECKPOINT, {}).get("ledger", {})
            for span in (
                *ledger.get("owed", ()),
                *states.get("asked_revisions", {}).get("spans", ()),
            ):
                db.execute(ENQUEUE, (*span, "samples"))
            for span in ledger.get("ahead", ()):
                db.execute(ENQUEUE, (*span, "ahead"))
            for station, start_ns, end_ns in states.get("navigation_owed", {}).get("spans", ()):
                db.execute(ENQUEUE, (station, start_ns - 86_400 * NS, end_ns + 1, "geometry"))
            db.execute("DELETE FROM state WHERE key IN ('asked_revisions', 'navigation_owed')")
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _copy_checked(source: GuardedFile, target: GuardedFile, serial: int) -> None:
    """Copy the checked tables, and take out of the target the fixes that have been withdrawn."""
    target.db.execute("UPDATE serial SET n = ?", [serial])
    copier = TableCopier(source.db, target.db)
    for table in CHECKED_TABLES:
        copier.copy(table, replace=True)
    withdrawn = "(station, t_ns) IN (SELECT key, t_ns FROM records WHERE kind = ?)"
    if not copier.met_damage:
        deleted = target.db.execute(f"DELETE FROM fixes WHERE {withdrawn}", [WITHDRAWN_FIX])
        if deleted.rowcount:  # some may have been stored again since
            copier.copy("fixes")
    source.damaged |= copier.met_damage
