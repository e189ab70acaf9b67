"""The raw files that a daemon writes: start one, roll over to the next, seal the last."""

import contextlib
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from csemrt._core.errors import CsemrtError
from csemrt._store.database import is_damage
from csemrt._store.raw import RawEntry, RawFile, RawWriter

Marks = Mapping[str, int]
"""For each file that is not sealed, by name, how many of its rows are accounted for."""

_EVERY_ROW = 2**62


@dataclass(frozen=True, slots=True)
class RotationLimits:
    """A file is finished at this size, or once it is this old or holds this much of a stream."""

    size_bytes: int = 10**9
    length_s: float = 3600.0


class RawFileRotator:
    """A file is sealed only once a checkpoint covers it, so a restart needs no sealed file."""

    def __init__(self, folder: Path, damaged: dict[Path, str]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.limits = RotationLimits()
        self._folder, self._damaged = folder, damaged
        self._finished = sorted(folder.glob("open_*.sqlite"), key=lambda p: p.stat().st_mtime_ns)
        self._writer: RawWriter | None = None
        self._since = 0.0
        self._held_s: defaultdict[tuple[str, tuple[str, ...]], float] = defaultdict(float)

    def left_after(self, marks: Marks) -> Iterator[RawEntry]:
        """What an earlier run stored after these marks, in the order in which it came."""
        for path in self._finished:
            yield from RawFile(path, self._damaged).arrivals(marks.get(path.name, 0))

    def append(self, entries: Sequence[RawEntry]) -> None:
        if self._writer and self._is_due(self._writer):
            self.finish()
        if self._writer is None:
            self._writer, self._since = RawWriter.create(self._folder), time.monotonic()
            self._held_s.clear()
        try:
            self._writer.append(entries)
        except sqlite3.Error as error:
            if is_damage(error):
                self._damaged[self._writer.path] = str(error)
                self.finish()
            raise
        for block, _ in entries:
            self._held_s[block.station, block.channels] += len(block.data) / block.rate_hz

    def marks(self) -> Marks:
        if self._writer and self._is_due(self._writer):
            self.finish()
        marks = {path.name: _EVERY_ROW for path in self._finished}
        return marks | ({self._writer.path.name: self._writer.rows} if self._writer else {})

    def finish(self) -> None:
        """Write no more to the present file."""
        if writer := self._writer:
            self._writer = None
            self._finished.append(writer.path)
            writer.close()

    def seal(self) -> list[RawFile]:
        """Seal what is finished. One that is being read, or has no room, waits for next time."""
        sealed = []
        for path in [path for path in self._finished if path not in self._damaged]:
            try:
                if path.exists():
                    with contextlib.closing(RawWriter(path)) as writer:
                        sealed.append(writer.seal())
                self._finished.remove(path)
            except (sqlite3.Error, OSError, CsemrtError) as error:
                if is_damage(error):
                    self._damaged[path] = str(error)
        return [RawFile(path) for path in sealed if path]

    def _is_due(self, writer: RawWriter) -> bool:
        length_s = max(time.monotonic() - self._since, max(self._held_s.values(), default=0))
        try:
            size_bytes = writer.path.stat().st_size
        except FileNotFoundError:  # someone took it away: what comes next must not follow it
            return True
        return length_s >= self.limits.length_s or size_bytes >= self.limits.size_bytes
