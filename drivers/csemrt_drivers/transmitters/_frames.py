"""The text of the line protocol, without I/O. docs/transmitter-drivers.md defines it."""

import re
import zlib

from csemrt.waveforms import SwitchTable

MAX_LINE_BYTES = 512
# Short lines keep OFF from waiting behind a long table on a slow link.
SEGMENTS_PER_LINE = 16
OFF = "OFF"

_FRAME = re.compile(rb"(([0-9]{1,9}) ([ -~]+)) \*([0-9A-F]{8})\r?\n")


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
