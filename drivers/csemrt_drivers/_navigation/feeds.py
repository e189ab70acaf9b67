"""Lines of NMEA from UDP, TCP and serial ports. A feed that fails is opened again, for ever."""

import asyncio
import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

from csemrt._errors import CsemrtError

MAX_LINE = 1024  # the standard allows 82 characters; vendors and loggers take more
RETRY_S = 2.0
SILENCE_S = 30.0  # a link can die without closing

_SERIAL = re.compile(r"serial://(?P<device>[^?]+)(\?baud=(?P<baud>[1-9]\d{0,6}))?")


@dataclass(frozen=True, slots=True)
class Address:
    """A host and port, or for ``serial`` a device and its baud rate."""

    scheme: str
    place: str
    number: int

    @classmethod
    def parse(cls, url: str) -> "Address":
        if found := _SERIAL.fullmatch(url):
            return cls("serial", found["device"], int(found["baud"] or 4800))
        try:
            parts = urlsplit(url)
            if parts.scheme in ("udp", "tcp") and parts.hostname and parts.port:
                return cls(parts.scheme, parts.hostname, parts.port)
        except ValueError:
            pass
        raise CsemrtError(
            f"{url!r} is not a navigation feed: write udp://HOST:PORT, tcp://HOST:PORT "
            "or serial:///dev/ttyUSB0?baud=4800"
        )


class Splitter:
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


class _Link(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, on_line: Callable[[str], None]) -> None:
        self._on_line = on_line
        self._splitter = Splitter()
        self.stirred = asyncio.Event()
        self.fault: str | None = None

    def data_received(self, data: bytes) -> None:
        self.stirred.set()
        for line in self._splitter.feed(data):
            self._on_line(line)

    def datagram_received(self, data: bytes, addr: object) -> None:
        self.data_received(data + b"\n")  # some senders leave out the line's end

    def connection_lost(self, exc: Exception | None) -> None:
        self.fault = str(exc or "closed by the other end")
        self.stirred.set()


async def _open(address: Address, link: _Link) -> asyncio.BaseTransport:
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
    address: Address,
    on_line: Callable[[str], None],
    on_fault: Callable[[str | None], None],
    silence_s: float = SILENCE_S,
    retry_s: float = RETRY_S,
) -> None:
    """Deliver lines until cancelled. ``on_fault`` hears what is wrong, or None as data arrive."""
    while True:
        link = _Link(on_line)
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
    link: _Link, on_fault: Callable[[str | None], None], silence_s: float, reopens: bool
) -> None:
    while not link.fault:
        try:
            async with asyncio.timeout(silence_s):
                await link.stirred.wait()
        except TimeoutError:
            on_fault(f"nothing heard for {silence_s:g} s")
            if reopens:
                return
        else:
            link.stirred.clear()
            on_fault(link.fault)
