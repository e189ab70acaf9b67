"""Open the store's SQLite files, each of which carries its format version."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from csemrt._core.errors import CsemrtError

FORMAT_VERSION = 2
DAEMON_LOCK = "daemon.lock"
"""A running daemon holds this file. It stays, and so shows that one has run."""
_APPLICATION_ID = int.from_bytes(b"CSEM")
_BUSY_S = 30
_SMALL_CACHE = "PRAGMA cache_size = -256"  # KiB. The system caches the files anyway


class DamageError(CsemrtError):
    """A file of the store does not hold what was written to it."""

    def __init__(self, path: Path, reason: str) -> None:
        remedy = ". csemrt process mends it" if path.name == "results.sqlite" else ""
        super().__init__(f"{path} is damaged: {reason}{remedy}")
        self.path, self.reason = path, reason

    def __reduce__(self) -> tuple[type["DamageError"], tuple[Path, str]]:
        return type(self), (self.path, self.reason)


def _code_of(error: Exception) -> int:
    """SQLite's primary result code, or 0."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_damage(error: Exception) -> bool:
    damage_codes = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB
    return isinstance(error, DamageError) or _code_of(error) in damage_codes


def open_for_writing(path: Path, schema: str, version: int = FORMAT_VERSION) -> sqlite3.Connection:
    """Open a file, creating it if need be. A commit returns once it is on disk."""
    db = sqlite3.connect(path, timeout=_BUSY_S, isolation_level=None, check_same_thread=False)
    try:
        fresh = not _has_schema(db, path)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute(_SMALL_CACHE)
        if fresh:
            db.executescript(
                f"BEGIN; {schema}; PRAGMA application_id = {_APPLICATION_ID};"
                f"PRAGMA user_version = {version}; COMMIT"
            )
    except BaseException:
        db.close()
        raise
    return db


def open_for_reading(path: Path) -> sqlite3.Connection | None:
    """None if the file does not exist, or has yet to be given its tables."""
    try:
        return _open(path, "ro")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
            raise
    # Its writer was killed while starting or sealing it, and only a writer can undo that.
    return _open(path, "rw")


def _open(path: Path, mode: str) -> sqlite3.Connection | None:
    try:
        uri = f"{path.absolute().as_uri()}?mode={mode}"
        db = sqlite3.connect(uri, timeout=_BUSY_S, uri=True, check_same_thread=False)
    except sqlite3.OperationalError:
        if path.exists():
            raise
        return None
    try:
        if _has_schema(db, path):
            db.execute(_SMALL_CACHE)
            return db
    except BaseException:
        db.close()
        raise
    db.close()
    return None


def _has_schema(db: sqlite3.Connection, path: Path) -> bool:
    owner, version, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and owner != _APPLICATION_ID:
        raise CsemrtError(f"{path} is not a csemrt file: move it, or choose another data_dir")
    if version > FORMAT_VERSION:
        raise CsemrtError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade csemrt"
        )
    return bool(tables)


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which file an error of SQLite's is about."""
    try:
        yield
    except sqlite3.Error as error:
        if is_damage(error):
            raise DamageError(path, str(error)) from error
        hint = " (is the disk full?)" if _code_of(error) == sqlite3.SQLITE_IOERR else ""
        raise CsemrtError(f"{path}: {error}{hint}") from error


def is_recording(data_dir: Path) -> bool:
    """Whether a daemon holds the folder."""
    try:
        with (data_dir / DAEMON_LOCK).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def sync_folder(folder: Path) -> None:
    """Make a new name survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
