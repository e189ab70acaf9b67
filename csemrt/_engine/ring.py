"""A bounded buffer of one station's latest samples at one rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._arrays import Mask, Real
from csemrt._utc import NS

Rows = slice | list[int]
_ROUNDING_NS = 2  # two times that differ by less are one time, rounded twice
_MOST_MARKS = 4096


@dataclass(slots=True)
class _Mark:
    """Something that holds for samples ``[first, stop)`` of some rows."""

    first: int
    stop: int
    rows: Rows
    skew: float = 0.0


class Ring:
    """The last ``capacity`` samples of each channel, NaN where none came.

    Sample i was taken at ``anchor_ns`` + (i + skew) ÷ rate, on the instrument's clock. The skew is
    zero until a block falls between the samples of the first. Writing the same samples again
    changes nothing; writing different ones marks them as in conflict, for good.
    """

    def __init__(self, channels: int, rate_hz: float, anchor_ns: int, capacity: int) -> None:
        self.rate_hz = rate_hz
        self.capacity = capacity
        self._anchor_ns = anchor_ns
        # The slack lets reads be plain slices, at the cost of sliding the samples now and then.
        self._samples: NDArray[Any] = np.full((channels, capacity * 5 // 4), np.nan, np.float32)
        self._first = -capacity // 2
        self._stop = self._first
        self._skew = 0.0
        self._skews: list[_Mark] = []
        self._conflicts: list[_Mark] = []

    def write(self, rows: Rows, t0_ns: int, data: NDArray[Any]) -> bool:
        """Store data [sample, row], no longer than the capacity. Returns whether it was news."""
        position = (t0_ns - self._anchor_ns) * self.rate_hz / NS
        first = round(position - self._skew)
        stop = first + len(data)
        if abs(position - first - self._skew) * NS > _ROUNDING_NS * self.rate_hz:
            self._skew = position - first
        if data.dtype != self._samples.dtype and not np.can_cast(data.dtype, self._samples.dtype):
            self._samples = self._samples.astype(np.float64)
        if stop > self._first + self._samples.shape[1]:
            self._slide(stop - self.capacity)
        if first < self._first:
            data, first = data[self._first - first :], self._first
            if not len(data):
                return True
        where = rows, slice(first - self._first, stop - self._first)
        if first >= self._stop:
            self._samples[where] = data.T
        elif not self._merge(where, data.T, first):
            return False
        self._stop = max(self._stop, stop)
        if self._skew:
            self._note_skew(_Mark(first, stop, rows, self._skew))
        return True

    def position(self, t_ns: int, plus_ns: float = 0.0) -> tuple[float, Real | None]:
        """The fractional index of a time, and how far each row's lies before that, if at all."""
        position = ((t_ns - self._anchor_ns) + plus_ns) * self.rate_hz / NS
        if not self._skews:
            return position, None
        skew = np.zeros(len(self._samples))
        latest = 0.0
        for mark in self._skews:
            if mark.first <= position - mark.skew < mark.stop + 1:
                skew[mark.rows] = latest = mark.skew
        return position - latest, skew - latest

    def read(self, first: int, out: Real) -> None:
        """Fill ``out`` [channel, sample] from an index on."""
        start = first - self._first
        stop = start + out.shape[1]
        low, high = max(start, 0), min(stop, self._samples.shape[1])
        if (low, high) != (start, stop):
            out[:] = np.nan
        if low < high:
            out[:, low - start : high - start] = self._samples[:, low:high]

    def conflicts(self, first: int, stop: int, out: Mask) -> None:
        """Set ``out`` [channel] for each that has two versions of a sample in this span."""
        for mark in self._conflicts:
            if mark.first < stop and first < mark.stop:
                out[mark.rows] = True

    def _merge(self, where: tuple[Rows, slice], new: NDArray[Any], first: int) -> bool:
        old = self._samples[where]
        given = ~np.isnan(new)
        fills = np.isnan(old) & given
        differs = given & ~fills & (old != new)
        if differs.any():
            samples = np.flatnonzero(differs.any(axis=0)) + first
            rows = np.arange(len(self._samples))[where[0]][differs.any(axis=1)].tolist()
            self._conflicts.append(_Mark(int(samples[0]), int(samples[-1]) + 1, rows))
            if len(self._conflicts) > _MOST_MARKS:
                whole = _Mark(self._first, self._stop, slice(None))
                self._conflicts = [whole]
        self._samples[where] = np.where(fills, new, old)
        return bool(fills.any() or differs.any())

    def _note_skew(self, new: _Mark) -> None:
        for mark in reversed(self._skews[-len(self._samples) :]):
            if (mark.stop, mark.rows, mark.skew) == (new.first, new.rows, new.skew):
                mark.stop = new.stop
                return
        self._skews = [*self._skews[-_MOST_MARKS:], new]

    def _slide(self, first: int) -> None:
        shift = min(first - self._first, self._samples.shape[1])
        flat = self._samples.reshape(-1)  # which NumPy moves in place, and not by way of a copy
        flat[:-shift] = flat[shift:]
        self._samples[:, -shift:] = np.nan
        self._first = first
        self._skews = [mark for mark in self._skews if mark.stop > first]
        self._conflicts = [mark for mark in self._conflicts if mark.stop > first]
