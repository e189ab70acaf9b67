"""The times of blocks: removing their jitter, and joining those that follow on."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from csemrt._core.records import Block, part_of
from csemrt._core.utc import NS

_SAME_RATE = 1e-6
_MEMORY = 64  # blocks
_FEWEST = 16
_SIGNIFICANT = 5.0  # standard errors
_NEGLIGIBLE = 1e-3  # samples

DejitterState = tuple[int, float, int, tuple[float, ...]]

_MOST_SAMPLES = 250_000


class Dejitter:
    """Removes the jitter from one stream's block times.

    It fits a grid of sample times to them. A block dated within half a sample of where the last one
    ended continues it, and is given that exact time. So is any block that falls on the same grid,
    to within the jitter seen so far. Any other starts a new grid. When the dates drift off the grid
    by more than their jitter explains, the grid follows them.
    """

    def __init__(self, memory: DejitterState = (0, math.inf, 0, ())) -> None:
        self._anchor_ns, self._rate_hz, self._next, errors = memory
        self._errors = deque(errors, maxlen=_MEMORY)

    @property
    def state(self) -> DejitterState:
        """The state that another `Dejitter` needs to carry on from here."""
        return self._anchor_ns, self._rate_hz, self._next, tuple(self._errors)

    def place(self, block: Block) -> Block:
        """Return the block with the time that it is to be processed at."""
        if abs(block.rate_hz / self._rate_hz - 1) > _SAME_RATE:
            return self._restart(block)
        position = (block.t0_ns - self._anchor_ns) * self._rate_hz / NS
        index = round(position)
        error = position - index
        if index != self._next and abs(error) > 1.5 * max(map(abs, self._errors), default=0):
            return self._restart(block)
        self._next = index + len(block.data)
        if abs(error) * NS < 2 * self._rate_hz and block.rate_hz == self._rate_hz:
            if self._errors:
                self._errors.append(error)
            return block
        self._errors.append(error)
        self._follow()
        t0_ns = self._anchor_ns + round(index * NS / self._rate_hz)
        return replace(block, t0_ns=t0_ns, rate_hz=self._rate_hz)

    def _restart(self, block: Block) -> Block:
        self._anchor_ns, self._rate_hz, self._next = block.t0_ns, block.rate_hz, len(block.data)
        self._errors.clear()
        return block

    def _follow(self) -> None:
        count = len(self._errors)
        if count < _FEWEST:
            return
        mean = sum(self._errors) / count
        spread = math.sqrt(sum((error - mean) ** 2 for error in self._errors) / (count - 1))
        if abs(mean) > _SIGNIFICANT * spread / math.sqrt(count) + _NEGLIGIBLE:
            self._anchor_ns += round(mean * NS / self._rate_hz)
            self._errors = deque((error - mean for error in self._errors), maxlen=_MEMORY)


def joined(blocks: Iterable[Block], longest_s: float) -> Iterator[Block]:
    """Join one station's consecutive blocks. Every sample keeps its time, to a nanosecond."""
    run: list[Block] = []
    count = 0
    for block in blocks:
        if run and not _follows(block, run[0], count, longest_s):
            yield _as_one(run)
            run, count = [], 0
        run.append(block)
        count += len(block.data)
    if run:
        yield _as_one(run)


def _follows(block: Block, first: Block, count: int, longest_s: float) -> bool:
    """Whether a block can extend a run that has so many samples."""
    return (
        block.rate_hz == first.rate_hz
        and abs(block.t0_ns - first.t0_ns - count * NS / first.rate_hz) <= 1
        and block.channels == first.channels
        and block.data.dtype == first.data.dtype
        and count + len(block.data) <= longest_s * first.rate_hz
        and count * len(block.channels) < _MOST_SAMPLES
    )


def _as_one(run: list[Block]) -> Block:
    return replace(run[0], data=np.concatenate([b.data for b in run])) if run[1:] else run[0]


def pieces(block: Block, rows: int) -> Iterator[Block]:
    """A block cut into shorter ones, of so many samples."""
    for first in range(0, len(block.data), rows):
        yield part_of(block, first, min(first + rows, len(block.data)))
