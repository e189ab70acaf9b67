"""A bounded buffer of one station's latest samples at one rate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._core.arrays import Mask, Real
from csemrt._core.utc import NS

Rows = slice | list[int]
_ROUNDING_NS = 2  # two times that differ by less are one time, rounded twice
_MOST_MARKS = 4096


@dataclass(slots=True)
class _Mark:
    """A skew, conflict or clip that applies to samples ``[first, stop)`` of some rows."""

    first: int
    stop: int
    rows: Rows
    skew: float = 0.0
    limit: float = 0.0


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
        self._samples: NDArray[Any] = np.zeros((channels, capacity), np.float32)
        self._first = self._stop = 0  # the samples held: sample i is in column i % capacity
        self._skew = 0.0
        self._skews: list[_Mark] = []
        self._conflicts: list[_Mark] = []
        self._clips: list[_Mark] = []

    def write(self, rows: Rows, t0_ns: int, data: NDArray[Any]) -> bool:
        """Store data [sample, row], at most the capacity. Returns whether anything changed."""
        position = (t0_ns - self._anchor_ns) * self.rate_hz / NS
        first = round(position - self._skew)
        stop = first + len(data)
        if abs(position - first - self._skew) * NS > _ROUNDING_NS * self.rate_hz:
            self._skew = position - first
        if data.dtype != self._samples.dtype and not np.can_cast(data.dtype, self._samples.dtype):
            self._samples = self._samples.astype(np.float64)
        oldest = max(stop, self._stop) - self.capacity
        if stop <= oldest:
            return True
        if first < oldest:
            data, first = data[oldest - first :], oldest
        if first == self._stop and rows == slice(None):
            for columns, part in self._pieces(first, stop):
                self._samples[:, columns] = data[part].T
            self._first, self._stop = max(self._first, oldest), stop
        elif not self._merge(rows, first, data.T):
            return False
        if data.dtype.kind == "i":
            self._note_clips(rows, first, data)
        if self._skews or self._conflicts or self._clips:
            self._forget_marks()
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
        stop = first + out.shape[1]
        low, high = max(first, self._first), min(stop, self._stop)
        if (low, high) != (first, stop):
            out[:] = np.nan
            out = out[:, low - first :]
        for columns, part in self._pieces(low, high):
            out[:, part] = self._samples[:, columns]

    def conflicts(self, first: int, stop: int, out: Mask) -> None:
        """Set ``out`` [channel] for each that has two versions of a sample in this span."""
        for mark in self._conflicts:
            if mark.first < stop and first < mark.stop:
                out[mark.rows] = True

    def limit(self, first: int, stop: int, full_scale: Real) -> None:
        """Lower ``full_scale`` [channel] where integers in this span reach their type's limit."""
        for mark in self._clips:
            if mark.first < stop and first < mark.stop:
                full_scale[mark.rows] = np.minimum(full_scale[mark.rows], mark.limit)

    def _note_clips(self, rows: Rows, first: int, data: NDArray[Any]) -> None:
        limit = np.iinfo(data.dtype).max
        if data.max() >= limit or data.min() <= -limit:
            clipped = (data >= limit) | (data <= -limit)
            for row, column in zip(np.arange(len(self._samples))[rows], clipped.T, strict=True):
                if len(samples := np.flatnonzero(column) + first):
                    self._clips.append(_Mark(samples[0], samples[-1] + 1, [row], limit=limit))

    def _pieces(self, first: int, stop: int) -> Iterator[tuple[slice, slice]]:
        """The columns of some samples, and which of those samples they hold: two if they wrap."""
        done = 0
        while done < stop - first:
            column = (first + done) % self.capacity
            count = min(stop - first - done, self.capacity - column)
            yield slice(column, column + count), slice(done, done + count)
            done += count

    def _make_room(self, first: int, stop: int) -> None:
        """Hold these samples too, as missing, at the cost of the oldest."""
        oldest = max(stop, self._stop) - self.capacity
        for span in (first, self._first), (max(self._stop, oldest), stop):
            for columns, _ in self._pieces(*span):
                self._samples[:, columns] = np.nan
        self._first, self._stop = max(min(self._first, first), oldest), max(self._stop, stop)

    def _merge(self, rows: Rows, first: int, new: NDArray[Any]) -> bool:
        """Store samples [row, sample] that need not follow on from the last."""
        stop, beyond = first + new.shape[1], first >= self._stop
        self._make_room(first, stop)
        changed = False
        for columns, part in self._pieces(first, stop):
            if beyond:
                self._samples[rows, columns] = new[:, part]
            else:
                changed |= self._fill((rows, columns), new[:, part], first + part.start)
        return beyond or changed

    def _fill(self, where: tuple[Rows, slice], new: NDArray[Any], first: int) -> bool:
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

    def _forget_marks(self) -> None:
        for marks in self._skews, self._conflicts, self._clips:
            if marks and marks[0].stop <= self._first:
                marks[:] = [mark for mark in marks if mark.stop > self._first]
