"""Lines of NMEA from UDP, TCP and serial ports, and from log files that may still grow.

A feed that fails is opened again, for ever.
"""

import asyncio
import heapq
import re
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from pathlib import Path

from csemrt._tables.text import open_text
from csemrt._wire.addresses import FeedAddress
from csemrt_drivers._nmea.sentences import logged_ns

MAX_LINE = 1024  # the standard allows 82 characters; vendors and loggers take more
RETRY_S = 2.0
SILENCE_S = 30.0  # a link can die without closing

_CHUNK = 1 << 16
_ADDRESS = re.compile(rb"\$[A-Z]{4,8},")


class SentenceSplitter:
    """Cuts bytes into lines, however they arrive, in bounded memory."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[str]:
        *whole, rest = re.split(rb"[\r\n]+", self._rest + data)
        if len(rest) > MAX_LINE:  # noise, as from a wrong baud rate: let it be counted
            whole.append(rest)
            rest = b""
        self._rest = rest
        return [line[-MAX_LINE:].decode("latin-1") for line in whole if line]


class _FeedProtocol(asyncio.Protocol, asyncio.DatagramProtocol):
    """Passes the lines of one TCP, UDP or serial connection to a callback."""

    def __init__(self, on_line: Callable[[str], None]) -> None:
        self._on_line = on_line
        self._splitter = SentenceSplitter()
        self.activity = asyncio.Event()
        self.fault: str | None = None

    def data_received(self, data: bytes) -> None:
        self.activity.set()
        for line in self._splitter.feed(data):
            self._on_line(line)

    def datagram_received(self, data: bytes, addr: object) -> None:
        self.data_received(data + b"\n")  # some senders leave out the line's end

    def connection_lost(self, exc: Exception | None) -> None:
        self.fault = str(exc or "closed by the other end")
        self.activity.set()


async def _open(address: FeedAddress, link: _FeedProtocol) -> asyncio.BaseTransport:
    loop = asyncio.get_running_loop()
    where = address.place, address.number
    opened: tuple[asyncio.BaseTransport, object]
    if address.scheme == "udp":
        opened = await loop.create_datagram_endpoint(lambda: link, local_addr=where)
    elif address.scheme == "tcp":
        opened = await loop.create_connection(lambda: link, *where)
    else:
        from serial_asyncio_fast import create_serial_connection

        opened = await create_serial_connection(
            loop, lambda: link, address.place, baudrate=address.number
        )
    return opened[0]


async def listen(
    address: FeedAddress,
    on_line: Callable[[str], None],
    on_fault: Callable[[str | None], None],
    silence_s: float = SILENCE_S,
    retry_s: float = RETRY_S,
) -> None:
    """Deliver lines until cancelled. ``on_fault`` gets what is wrong, or None as data arrive."""
    while True:
        link = _FeedProtocol(on_line)
        try:
            async with asyncio.timeout(silence_s):
                transport = await _open(address, link)
        except (OSError, ValueError) as error:
            on_fault(str(error) or "no answer")
        else:
            try:
                await _watch(link, on_fault, silence_s, reopens=address.scheme != "udp")
            finally:
                transport.close()
        await asyncio.sleep(retry_s)


async def _watch(
    link: _FeedProtocol, on_fault: Callable[[str | None], None], silence_s: float, reopens: bool
) -> None:
    while not link.fault:
        try:
            async with asyncio.timeout(silence_s):
                await link.activity.wait()
        except TimeoutError:
            on_fault(f"nothing heard for {silence_s:g} s")
            if reopens:
                return
        else:
            link.activity.clear()
            on_fault(link.fault)


def is_nmea(path: Path) -> bool:
    """Whether most of a file's first lines hold a sentence."""
    with path.open("rb") as file:
        lines = file.read(4096).replace(b"\0", b"").splitlines()
    lines = [line for line in lines if line.strip()]
    return 2 * sum(bool(_ADDRESS.search(line)) for line in lines) > len(lines)


class NmeaLog:
    """A file, and how far it has been read. It is open only while lines are being taken."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._inode, self._size = -1, 0
        self._position = 0
        self._splitter = SentenceSplitter()

    def new_lines(self, finished: bool) -> Iterator[str]:
        """What was added since the last call. Unless ``finished``, half a line is left to grow."""
        stat = self.path.stat()
        if stat.st_ino != self._inode or stat.st_size < self._size:  # new, or rotated
            self._position, self._splitter = 0, SentenceSplitter()
        self._inode, self._size = stat.st_ino, stat.st_size
        with open_text(self.path) as text:
            text.seek(self._position)
            while chunk := text.read(_CHUNK):
                yield from self._splitter.feed(chunk.encode("latin-1", "replace"))
            self._position = text.tell()
        if finished:
            yield from self._splitter.feed(b"\n")


def merged(logs: Iterable[NmeaLog], finished: bool = True) -> Iterator[str]:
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
