"""csemrt's own line protocol, and its driver, over a serial port or TCP."""

import asyncio
import re
import secrets
import zlib
from collections.abc import Sequence
from urllib.parse import urlsplit

from csemrt import CsemrtError
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_drivers.transmitters._protocol import (
    DISCARD_ON_CLOSE,
    Change,
    LinkError,
    RefusedError,
    Report,
    Retries,
)

MAX_LINE_BYTES = 512
# Short lines keep OFF from waiting behind a long table on a slow link.
SEGMENTS_PER_LINE = 16
OFF = "OFF"

_FRAME = re.compile(rb"(([0-9]{1,9}) ([ -~]+)) \*([0-9A-F]{8})\r?\n")

_MAX_SEGMENTS = 100_000


def frame(number: int, text: str) -> bytes:
    body = f"{number} {text}".encode("ascii", "replace")
    return b"%s *%08X\r\n" % (body, zlib.crc32(body))


def unframe(line: bytes) -> tuple[int, list[str]] | None:
    """The number and the words of a line, or None if it is damaged."""
    match = _FRAME.fullmatch(line)
    if not match or zlib.crc32(match[1]) != int(match[4], 16):
        return None
    return int(match[2]), match[3].decode().split()


def spell_clock(clock_hz: float) -> str:
    return repr(clock_hz).removesuffix(".0")


def table_id(table: SwitchTable | None) -> str:
    if table is None:
        return OFF
    return f"{zlib.crc32(f'{spell_clock(table.clock_hz)} {table}'.encode()):08X}"


class LineSplitter:
    """Cuts a stream into lines, holding no more than one line's worth of it."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest[-MAX_LINE_BYTES:]
        return [line + b"\n" for line in lines if len(line) < MAX_LINE_BYTES]


class LineDriver:
    """The driver of the line protocol.

    ``url`` is ``tcp://HOST:PORT``, or a serial device such as ``/dev/ttyUSB0``.
    """

    def __init__(
        self, url: str, baud: int = 115_200, timeout_s: float = 1.0, retries: int = 2
    ) -> None:
        self._link = _LineLink(str(url), baud, Retries(url, timeout_s, retries))
        self._read_back: dict[str, SwitchTable] = {}  # by id, of those that the transmitter holds

    async def upload(self, changes: Sequence[Change]) -> None:
        await self.read()
        for table in {change.table for change in changes if change.table is not None}:
            if self._read_back.get(table_id(table)) != table:
                await self._store(table)
        entries = (f"{change.from_ns}:{table_id(change.table)}" for change in changes)
        await self._link.ask("QUEUE", *entries)

    async def off(self) -> None:
        await self._link.ask("OFF")

    async def read(self) -> Report:
        words = await self._link.ask("STATUS")
        try:
            t_ns, current_a = int(words[0]), None if words[1] == "-" else float(words[1])
            entries = [(int(when), key) for when, key in (word.split(":") for word in words[2:])]
            self._read_back = {
                key: self._read_back.get(key) or await self._fetch(key)
                for _, key in entries
                if key != OFF
            }
            running, *pending = (Change(when, self._read_back.get(key)) for when, key in entries)
        except (ValueError, IndexError) as error:
            raise LinkError(f"the transmitter's status cannot be read: {error}") from error
        return Report(t_ns=t_ns, running=running, pending=tuple(pending), current_a=current_a)

    async def close(self) -> None:
        await self._link.close()

    async def _store(self, table: SwitchTable) -> None:
        """Send a table and read it back before it is queued, so that a damaged one never runs."""
        segments = str(table).split()
        for first in range(0, len(segments), SEGMENTS_PER_LINE):
            await self._link.ask("PUT", first, *segments[first : first + SEGMENTS_PER_LINE])
        stored = await self._link.ask("STORE", spell_clock(table.clock_hz))
        key = table_id(table)
        if stored != [key] or await self._fetch(key) != table:
            raise RefusedError("the table that was read back differs from the one sent")
        self._read_back[key] = table

    async def _fetch(self, key: str) -> SwitchTable:
        segments: list[str] = []
        while True:
            words = await self._link.ask("GET", key, len(segments))
            try:
                clock_hz, total = float(words[0]), int(words[1])
                segments += words[2:]
                if len(segments) == total:
                    return switch_table(" ".join(segments), clock_hz=clock_hz)
                if not words[2:] or not len(segments) < total <= _MAX_SEGMENTS:
                    raise ValueError(f"{len(segments)} of {total} segments came")
            except (ValueError, IndexError) as error:
                raise LinkError(f"the transmitter's table cannot be read: {error}") from error


class _LineLink:
    """A connection that sends one command at a time, and matches its reply by number."""

    def __init__(self, url: str, baud: int, retries: Retries) -> None:
        self._url, self._baud, self._retries = url, baud, retries
        parts = urlsplit(url)
        self._address = (parts.hostname, parts.port) if parts.scheme == "tcp" else None
        if not (all(self._address) if self._address else url.startswith("/")):
            raise CsemrtError(f"url must be tcp://HOST:PORT or a device's full path, not {url!r}")
        if not isinstance(baud, int) or baud <= 0:
            raise CsemrtError(f"baud must be a positive whole number, not {baud!r}")
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        # A reply to the last run's command may still be in a serial buffer.
        self._number = secrets.randbelow(10**6)

    async def ask(self, *words: object) -> list[str]:
        self._number = (self._number + 1) % 10**6
        command = frame(self._number, " ".join(map(str, words)))
        outcome, *rest = await self._retries.run(lambda: self._exchange(command), self.close)
        if outcome != "OK":
            raise RefusedError(" ".join(rest) or f"{words[0]} was refused")
        return rest

    async def close(self) -> None:
        streams, self._streams = self._streams, None
        if streams:
            if not streams[1].is_closing():  # an unplugged port has closed itself
                streams[1].transport.abort()
            await asyncio.sleep(0.01)  # a serial transport releases its port in a later step

    async def _exchange(self, command: bytes) -> list[str]:
        reader, writer = self._streams = self._streams or await self._open()
        writer.write(b"\r\n" + command)  # the empty line ends any noise before the command
        lines = LineSplitter()
        while data := await reader.read(4096):
            for reply in map(unframe, lines.feed(data)):
                # A half-duplex line echoes the command, with the same number.
                if reply and reply[0] == self._number and reply[1][:1] in (["OK"], ["ERR"]):
                    return reply[1]
        raise ConnectionError("the other end closed the link")

    async def _open(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if self._address:
            reader, writer = await asyncio.open_connection(*self._address)
            writer.get_extra_info("socket").setsockopt(*DISCARD_ON_CLOSE)
            return reader, writer
        from serial_asyncio_fast import open_serial_connection

        return await open_serial_connection(url=self._url, baudrate=self._baud, exclusive=True)
