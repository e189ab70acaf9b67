"""A transmitter with no power stage: its queue of changes, and its end of the line protocol."""

import asyncio
import os
import signal
import time
import tty
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import pairwise

from csemrt import CsemrtError
from csemrt._core.utc import iso
from csemrt.waveforms import SwitchTable, switch_table
from csemrt_drivers.transmitters._line import (
    OFF,
    SEGMENTS_PER_LINE,
    LineSplitter,
    frame,
    spell_clock,
    table_id,
    unframe,
)
from csemrt_drivers.transmitters._protocol import Change, RefusedError, Report

Answer = Callable[[bytes], bytes]

_MAX_SEGMENTS, _MAX_STORED = 32_768, 16


class Sequencer:
    """Holds the running change and those pending, and moves on by its clock alone."""

    def __init__(
        self,
        clock: Callable[[], int] = time.time_ns,
        current_a: float | None = None,
        running: Change | None = None,
    ) -> None:
        self._clock, self._current_a = clock, current_a
        self._running = running or Change(clock(), None)
        self._pending: tuple[Change, ...] = ()

    def queue(self, changes: Sequence[Change]) -> None:
        now_ns = self.report().t_ns
        if any(first.from_ns >= second.from_ns for first, second in pairwise(changes)):
            raise RefusedError("the changes are not in order of time")
        # A repeat, sent because the reply was lost, may hold a change that has since begun.
        if self._running in changes:
            changes = changes[changes.index(self._running) + 1 :]
        if changes and changes[0].from_ns <= now_ns:
            raise RefusedError(f"too late for {iso(changes[0].from_ns)}: it is {iso(now_ns)}")
        self._pending = tuple(changes)

    def off(self) -> None:
        self._running, self._pending = Change(self._clock(), None), ()

    def report(self) -> Report:
        now_ns = self._clock()
        while self._pending and self._pending[0].from_ns <= now_ns:
            self._running, self._pending = self._pending[0], self._pending[1:]
        current_a = self._current_a
        if current_a is not None and self._running.table is None:
            current_a = 0.0
        return Report(
            t_ns=now_ns, running=self._running, pending=self._pending, current_a=current_a
        )


class Emulator:
    """Answers lines, without I/O. Every command is safe to repeat."""

    def __init__(self, sequencer: Sequencer) -> None:
        self._sequencer = sequencer
        self._draft: list[str] = []
        self._stored: dict[str, SwitchTable] = {}

    def answer(self, line: bytes) -> bytes:
        """The reply; nothing, if the line is damaged."""
        if (command := unframe(line)) is None:
            return b""
        try:
            reply = " ".join(["OK", *self._execute(command[1])])
        except (ValueError, OverflowError) as error:
            reply = f"ERR {error}"[:200]
        return frame(command[0], reply)

    def _execute(self, words: list[str]) -> list[str]:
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
                self._stored[key := table_id(table)] = table
                return [key]
            case ["GET", key, first]:
                table = self._table(key)
                part = str(table).split()[int(first) :][:SEGMENTS_PER_LINE]
                return [spell_clock(table.clock_hz), str(len(table.segments)), *part]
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
            *(f"{c.from_ns}:{table_id(c.table)}" for c in (report.running, *report.pending)),
        ]

    def _change(self, entry: str) -> Change:
        from_ns, _, key = entry.partition(":")
        return Change(int(from_ns), None if key == OFF else self._table(key))

    def _table(self, key: str) -> SwitchTable:
        if key in self._stored:
            return self._stored[key]
        report = self._sequencer.report()
        for change in (report.running, *report.pending):
            if change.table and table_id(change.table) == key:
                return change.table
        raise RefusedError(f"no table {key}")


@asynccontextmanager
async def serve_tcp(answer: Answer, host: str, port: int) -> AsyncIterator[str]:
    """Yield the URL served. Port 0 takes a free one."""
    writers = set()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers.add(writer)
        lines = LineSplitter()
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
    lines = LineSplitter()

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
