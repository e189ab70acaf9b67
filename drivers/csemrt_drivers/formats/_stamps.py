"""Turns a column of time stamps into evenly spaced blocks.

Stamps are rounded when they are written: at 150 Hz, to the millisecond, they step by 6 or 7 ms.
They are therefore fitted with a grid, and a block keeps the grid's time for as long as the stamps
agree with it to within their own rounding.
"""

import re
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from csemrt._core.arrays import Index, Real
from csemrt._core.records import Block
from csemrt._core.utc import NS
from csemrt._tables.times import DateOrder, parse_time
from csemrt_drivers.formats._recording import BLOCK_SAMPLES, Recording, SampleTimes

# A double holds seconds since 1970 to 0.24 µs, so many stamps are no better than this.
_FINEST_NS = 300


def parse_stamps(cells: NDArray[np.bytes_], order: DateOrder | None, zone_min: int | None) -> Index:
    """Read many dates and times at once. Raises ValueError unless their seconds line up.

    The seconds are read as digits. What is left changes once a minute, and goes to `parse_time`.
    """
    found = re.search(rb"\d:\d\d:\d\d(?![:\d])", cells[0])
    if not found:
        raise ValueError("no seconds")
    at = found.end() - 2
    text = np.zeros((len(cells), cells.itemsize + 12), np.uint8)
    text[:, : cells.itemsize] = np.ascontiguousarray(cells)[:, None].view(np.uint8)
    digits = text[:, at : at + 12] - ord("0")
    if not ((text[:, at - 1] == ord(":")).all() and (digits[:, :2] <= [5, 9]).all()):
        raise ValueError("the seconds do not line up")
    counts = digits < 10
    counts[:, 2] = np.isin(text[:, at + 2], (ord("."), ord(",")))
    counts = np.logical_and.accumulate(counts, axis=1)
    counts[:, 2] = False
    worth_ns = np.array([10 * NS, NS, 0, *10 ** np.arange(8, -1, -1)])
    seconds_ns: Index = np.where(counts, digits, 0) @ worth_ns

    text[:, at : at + 12][counts] = ord("0")
    minutes = text.view(f"S{text.shape[1]}")[:, 0]
    starts = np.flatnonzero(np.r_[True, minutes[1:] != minutes[:-1]])
    distinct, which = np.unique(minutes[starts], return_inverse=True)
    minute_ns = np.array([parse_time(minute.decode(), order, zone_min) for minute in distinct])
    seconds_ns += np.repeat(minute_ns[which], np.diff(starts, append=len(cells)))
    return seconds_ns


def _simplest(rate_hz: float, tolerance: float) -> float:
    """The simplest fraction that is within a relative ``tolerance``: 150, 62.5, 1000/3."""
    for digits in range(7):
        simple = float(Fraction(rate_hz).limit_denominator(10**digits))
        if abs(simple - rate_hz) <= tolerance * rate_hz:
            return simple
    return rate_hz


def _longest(breaks: Index, length: int) -> slice:
    edges = np.r_[0, breaks, length]
    best = int(np.argmax(np.diff(edges)))
    return slice(int(edges[best]), int(edges[best + 1]))


class StampClock:
    """The rate and the rounding of a file's stamps, estimated from the first of them."""

    def __init__(self, recording: Recording, t_ns: Index) -> None:
        self._recording = recording
        self._grid: SampleTimes | None = None
        self._last_ns: int | None = None
        self.jumps: int = 0
        self.first_jump_ns: int | None = None
        if len(t_ns) < 2:
            if recording.rate_hz is None:
                raise recording.error("one row does not show the sample rate: give --rate")
            self.rate_hz, self._slack_ns = recording.rate_hz, 0.0
            return
        steps = np.diff(t_ns)
        usual = float(np.quantile(steps, 0.5, method="lower"))
        if usual < 0:
            raise recording.error("its times run backwards: sort the rows by time")
        if usual == 0 or np.mean(steps == 0) > 0.02 + 2 / len(steps):
            raise recording.error(
                "its times repeat, being written too coarsely to tell samples apart: "
                "give --start and --rate, which then replace them"
            )
        tick = next(10**k for k in range(9, -1, -1) if not (steps % 10**k).any())
        off = np.abs(steps - usual)
        # Steps one tick longer are rounding if they are common, and lost samples if not.
        rounding = tick if np.mean(off == tick) > 0.02 else 0
        run = t_ns[_longest(np.flatnonzero(off > max(usual / 2, rounding)) + 1, len(t_ns))]
        self._fit((run - run[0]).astype(np.float64))

    def _fit(self, since_ns: Real) -> None:
        index = np.arange(len(since_ns))
        period_ns = float(np.polyfit(index, since_ns, 1)[0])
        scatter_ns = float(np.ptp(since_ns - index * period_ns))
        self._slack_ns = max(1.1 * scatter_ns, _FINEST_NS)
        tolerance = 2 * self._slack_ns / since_ns[-1]
        self.rate_hz = _simplest(NS / period_ns, tolerance)
        if (given := self._recording.rate_hz) is not None:
            if abs(given / self.rate_hz - 1) > max(tolerance, 1e-3):
                raise self._recording.error(
                    f"its times step at {self.rate_hz:g} Hz, but --rate is {given:g}"
                )
            self.rate_hz = given

    def blocks(self, t_ns: Index, channels: tuple[str, ...], data: Real) -> Iterator[Block]:
        """Cut the next rows, ``data`` [sample, channel], wherever their times jump."""
        period_ns = NS / self.rate_hz
        before = t_ns[0] - round(period_ns) if self._last_ns is None else self._last_ns
        off = np.abs(np.diff(t_ns, prepend=before) - period_ns)
        jumps = np.flatnonzero(off > min(2 * self._slack_ns, 0.99 * period_ns))
        self._last_ns = int(t_ns[-1])
        self.jumps += len(jumps)
        if len(jumps) and self.first_jump_ns is None:
            self.first_jump_ns = int(t_ns[jumps[0]])
        edges = np.unique(np.r_[jumps, 0 : len(t_ns) : BLOCK_SAMPLES, len(t_ns)])
        for start, end in pairwise(edges):
            grid = self._grid_through(t_ns[start:end])
            first = grid.nearest(int(t_ns[start]))
            yield from grid.blocks(self._recording.station, channels, first, data[start:end])

    def _grid_through(self, t_ns: Index) -> SampleTimes:
        """The grid so far if these stamps lie on it, and otherwise a new one."""
        first_ns = int(t_ns[0])
        early = t_ns - first_ns - np.arange(len(t_ns)) * (NS / self.rate_hz)
        middle_ns = first_ns + round(float(early.min() + early.max()) / 2)
        if grid := self._grid:
            apart_ns = abs(grid.time_ns(grid.nearest(first_ns)) - middle_ns)
            if apart_ns <= self._slack_ns * (0.6 if len(t_ns) > 100 else 1):
                return grid
        # A first stamp that the others centre on, or are all cut down from, was not rounded.
        exact = abs(middle_ns - first_ns) < 0.1 * self._slack_ns or early.max() < _FINEST_NS
        self._grid = SampleTimes(first_ns if exact else middle_ns, self.rate_hz)
        return self._grid
