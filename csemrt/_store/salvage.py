"""Carry on past a damaged ``results.sqlite``, keeping it and what can still be read from it."""

import contextlib
import sqlite3
import time
from pathlib import Path

from csemrt._core.errors import CsemrtError
from csemrt._core.utc import to_datetime
from csemrt._store.database import open_for_reading
from csemrt._store.results import ResultsWriter

SET_ASIDE = "results.damaged-*.sqlite"
# Stacks are many, and can be computed again. These are few, and cannot.
_IRREPLACEABLE = ("state", "records", "fixes")


def set_aside(path: Path) -> Path:
    """Rename a file, with its log."""
    stamp = f"{to_datetime(time.time_ns()):%Y%m%dT%H%M%S%fZ}"
    kept = path.with_name(SET_ASIDE.replace("*", stamp))
    for suffix in "-shm", "-wal", "":
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
    return kept


def salvage(kept: Path, writer: ResultsWriter) -> None:
    """Copy each table as far as it can be read."""
    for table in _IRREPLACEABLE:
        with contextlib.suppress(sqlite3.Error, CsemrtError):
            if db := open_for_reading(kept):
                with contextlib.closing(db):
                    rows = db.execute(f"SELECT * FROM {table}")
                    while some := rows.fetchmany(100):
                        writer.copy(table, some)
