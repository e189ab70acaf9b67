"""The table of ``csemrt watch``: redrawn in a terminal, and printed stack by stack in a pipe."""

import time
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from csemrt._core.records import Stack
from csemrt._core.utc import to_datetime
from csemrt.client import Message
from csemrt_daemon._cli.output import make_table, polar, print_table

_STALE_S, _REDRAW_S = 3.0, 0.25
_CELL_WIDTH, _OTHER_WIDTH = 28, 48
_STYLES = {"ok": "bold cyan", "degraded": "bold yellow"}
_BAD = "bold white on red"


class StackTable:
    """Shows each station's latest stack, and the daemons' alarms."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._console = Console()
        self._live = Live(console=self._console, auto_refresh=False)
        self._latest: dict[str, Stack] = {}
        self._status: dict[str, tuple[float, dict[str, Any]]] = {}
        self._missed = 0
        self._drawn = 0.0
        self._printed: list[Text] = []

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._live.update(self._whole())
            self._live.stop()

    def update(self, message: Message | None) -> None:
        if message and message.kind == "status":
            self._status[message.station] = time.monotonic(), message.body
        elif message:
            stack = message.stack()
            self._missed += message.missed
            if stack.start_ns >= self._latest.get(stack.station, stack).start_ns:
                self._latest[stack.station] = stack
            if not self._console.is_terminal:
                print_table(*_table([stack], 4))
        if not self._console.is_terminal:
            if (news := list(self._headlines())) != self._printed:
                self._printed = news
                self._console.print(*news, sep="\n", soft_wrap=True)
        elif time.monotonic() > self._drawn + _REDRAW_S:
            self._live.update(self._whole(), refresh=True)
            self._drawn = time.monotonic()

    def _whole(self) -> RenderableType:
        room = max((self._console.width - _OTHER_WIDTH) // _CELL_WIDTH, 1)
        stacks = [self._latest[station] for station in sorted(self._latest)]
        table = make_table(*_table(stacks, room))
        for column in table.columns[:-1]:
            column.no_wrap = True
        return Group(*self._headlines(), table if stacks else "")

    def _headlines(self) -> Iterator[Text]:
        if not self._status:
            yield Text(f"Waiting for a daemon at {self._url}")
        for name, (received, status) in self._status.items():
            if time.monotonic() - received > _STALE_S:
                yield Text(f"{name} has fallen silent: these stacks are old", _BAD)
                continue
            yield Text(f"{name}: {status['health']}", _STYLES.get(status["health"], _BAD))
            yield from (Text(f"  {alarm['text']}") for alarm in status["alarms"])
        if self._missed:
            yield Text(f"Messages missed: {self._missed}")


def _table(stacks: Iterable[Stack], most_freqs: int) -> tuple[list[str], list[list[str]]]:
    """Amplitude, phase and relative error; MT-cleaned where there is such a value."""
    stacks = list(stacks)
    freqs_hz = sorted({f for stack in stacks for f in stack.freqs_hz.tolist()})[:most_freqs]
    rows = []
    for stack in stacks:
        for name, channel in stack.channels.items():
            best = channel.cleaned or channel
            cells = dict(zip(stack.freqs_hz, map(_cell, best.tf, best.var), strict=True))
            notes = [*stack.flags, *channel.flags, *(["cleaned"] if channel.cleaned else [])]
            notes += [f"outliers:{len(channel.outliers)}"] if channel.outliers else []
            rows.append(
                [
                    f"{stack.station} {name}",
                    f"{to_datetime(stack.start_ns):%H:%M:%S}",
                    "" if stack.offset_m is None else f"{stack.offset_m:.0f}",
                    *(cells.get(freq_hz, "") for freq_hz in freqs_hz),
                    " ".join(notes),
                ]
            )
    return ["channel", "UTC", "offset m", *(f"{f:g} Hz" for f in freqs_hz), "notes"], rows


def _cell(tf: complex, var: float) -> str:
    if not abs(tf) > 0:
        return polar(tf)
    percent = 100 * np.sqrt(var) / abs(tf)
    return f"{polar(tf)} {'  >99' if percent > 99 else f'±{percent:4.1f}'}%"
