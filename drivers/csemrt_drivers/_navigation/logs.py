"""Lines of NMEA from log files, which may still be growing."""

import heapq
import re
from collections.abc import Iterable, Iterator
from operator import itemgetter
from pathlib import Path

from csemrt_drivers._files.text import open_text
from csemrt_drivers._navigation.feeds import Splitter
from csemrt_drivers._navigation.sentences import logged_ns

_CHUNK = 1 << 16
_ADDRESS = re.compile(rb"\$[A-Z]{4,8},")


def is_nmea(path: Path) -> bool:
    """Whether most of a file's first lines hold a sentence."""
    with path.open("rb") as file:
        lines = file.read(4096).replace(b"\0", b"").splitlines()
    lines = [line for line in lines if line.strip()]
    return 2 * sum(bool(_ADDRESS.search(line)) for line in lines) > len(lines)


class Log:
    """A file, and how far it has been read. It is open only while lines are being taken."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._inode, self._size = -1, 0
        self._position = 0
        self._splitter = Splitter()

    def new_lines(self, finished: bool) -> Iterator[str]:
        """What was added since the last call. Unless ``finished``, half a line is left to grow."""
        stat = self.path.stat()
        if stat.st_ino != self._inode or stat.st_size < self._size:  # new, or rotated
            self._position, self._splitter = 0, Splitter()
        self._inode, self._size = stat.st_ino, stat.st_size
        with open_text(self.path) as text:
            text.seek(self._position)
            while chunk := text.read(_CHUNK):
                yield from self._splitter.feed(chunk.encode("latin-1", "replace"))
            self._position = text.tell()
        if finished:
            yield from self._splitter.feed(b"\n")


def merged(logs: Iterable[Log], finished: bool = True) -> Iterator[str]:
    """The new lines of several logs, as of a GPS and a gyro, in the order of their stamps.

    Logs without a logger's stamps follow one another in the order given.
    """
    stamped = [_stamped(log.new_lines(finished)) for log in logs]
    return (line for _, line in heapq.merge(*stamped, key=itemgetter(0)))


def _stamped(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    t_ns = 0
    for line in lines:
        t_ns = logged_ns(line) or t_ns
        yield t_ns, line
