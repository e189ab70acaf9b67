"""The transmitter's end of the line protocol, with no power stage behind it."""

import asyncio
import os
import signal
import tty
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from csemrt import CsemrtError
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_drivers.transmitters import _frames
from csemrt_drivers.transmitters._protocol import Change, RefusedError
from csemrt_drivers.transmitters._sequencer import Sequencer

Answer = Callable[[bytes], bytes]

_MAX_SEGMENTS, _MAX_STORED = 32_768, 16


class Emulator:
    """Answers lines, without I/O. Every command is safe to repeat."""

    def __init__(self, sequencer: Sequencer) -> None:
        self._sequencer = sequencer
        self._draft: list[str] = []
        self._stored: dict[str, SwitchTable] = {}

    def answer(self, line: bytes) -> bytes:
        """The reply; nothing, if the line is damaged."""
        if (command := _frames.unframe(line)) is None:
            return b""
        try:
            reply = " ".join(["OK", *self._obey(command[1])])
        except (ValueError, OverflowError) as error:
            reply = f"ERR {error}"[:200]
        return _frames.frame(command[0], reply)

    def _obey(self, words: list[str]) -> list[str]:
        match words:
            case ["OFF"]:
                self._sequencer.off()
            case ["STATUS"]:
                return self._status()
            case ["PUT", first, *segments]:
                if not 0 <= int(first) <= min(len(self._draft), _MAX_SEGMENTS - len(segments)):
                    raise RefusedError(f"segment {first} is out of turn, or the table is too long")
                self._draft[int(first) :] = segments
            case ["STORE", clock_hz]:
                table = switch_table(" ".join(self._draft), clock_hz=float(clock_hz))
                self._stored = dict(list(self._stored.items())[1 - _MAX_STORED :])
                self._stored[key := _frames.table_id(table)] = table
                return [key]
            case ["GET", key, first]:
                table = self._table(key)
                part = str(table).split()[int(first) :][: _frames.SEGMENTS_PER_LINE]
                return [_frames.spell_clock(table.clock_hz), str(len(table.segments)), *part]
            case ["QUEUE", *entries]:
                self._sequencer.queue([self._change(entry) for entry in entries])
            case _:
                raise RefusedError("unknown command")
        return []

    def _status(self) -> list[str]:
        report = self._sequencer.report()
        return [
            str(report.t_ns),
            "-" if report.current_a is None else f"{report.current_a:g}",
            *(
                f"{c.from_ns}:{_frames.table_id(c.table)}"
                for c in (report.running, *report.pending)
            ),
        ]

    def _change(self, entry: str) -> Change:
        from_ns, _, key = entry.partition(":")
        return Change(int(from_ns), None if key == _frames.OFF else self._table(key))

    def _table(self, key: str) -> SwitchTable:
        if key in self._stored:
            return self._stored[key]
        report = self._sequencer.report()
        for change in (report.running, *report.pending):
            if change.table and _frames.table_id(change.table) == key:
                return change.table
        raise RefusedError(f"no table {key}")


@asynccontextmanager
async def serve_tcp(answer: Answer, host: str, port: int) -> AsyncIterator[str]:
    """Yield the URL served. Port 0 takes a free one."""
    writers = set()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers.add(writer)
        lines = _frames.LineSplitter()
        with suppress(ConnectionError):
            while data := await reader.read(4096):
                writer.writelines(map(answer, lines.feed(data)))
                await writer.drain()
        writers.discard(writer)
        writer.close()

    server = await asyncio.start_server(converse, host, port)
    try:
        yield f"tcp://{host}:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for writer in writers:
            writer.transport.abort()
        await asyncio.sleep(0)


@asynccontextmanager
async def serve_pty(answer: Answer) -> AsyncIterator[str]:
    """Yield the path of a pseudo-terminal that stands in for a serial port."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    lines = _frames.LineSplitter()

    def converse() -> None:
        with suppress(BlockingIOError):  # as on a wire, what nobody reads is lost
            os.write(ours, b"".join(map(answer, lines.feed(os.read(ours, 4096)))))

    asyncio.get_running_loop().add_reader(ours, converse)
    try:
        yield os.ttyname(theirs)
    finally:
        asyncio.get_running_loop().remove_reader(ours)
        os.close(ours)
        os.close(theirs)


async def emulate(
    tcp: str | None, current_a: float | None, announce: Callable[[str], None]
) -> None:
    """Serve at ``HOST:PORT``, or else on a pseudo-terminal, until SIGTERM or SIGINT."""
    answer = Emulator(Sequencer(current_a=current_a)).answer
    host, _, port = (tcp or "").removeprefix("tcp://").rpartition(":")
    if tcp is not None and not (host and port.isdecimal() and int(port) < 2**16):
        raise CsemrtError(f"--tcp {tcp!r} must be like 127.0.0.1:5610")
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serve_tcp(answer, host, int(port)) if tcp else serve_pty(answer) as url:
        announce(url)
        await stop.wait()
