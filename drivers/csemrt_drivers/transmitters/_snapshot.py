"""Reads a snapshot of the current: a table of ``time_s`` and ``current_a``."""

from pathlib import Path

import numpy as np

from csemrt._arrays import Real
from csemrt_drivers._files.table import open_table

_COLUMNS = {
    "time_s": ("time", "t", "t_s", "seconds"),
    "current_a": ("current", "i", "amperes", "amps"),
}


def read_snapshot(path: Path) -> tuple[Real, Real]:
    """The times and the currents."""
    with open_table(path, _COLUMNS, required=list(_COLUMNS), unnamed=list(_COLUMNS)) as table:
        rows = [[row.number(name) for name in _COLUMNS] for row in table]
    t_s, current_a = np.array(rows).reshape(-1, 2).T
    return t_s, current_a
