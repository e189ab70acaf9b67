"""The absolute grid of periods and stacks, in exact integer arithmetic.

Window j is centred on the j-th waveform period since the origin.
"""

from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Real
from csemrt._core.settings import Settings, WaveformEpoch


class Interval(NamedTuple):
    """A stack's ``[start_ns, end_ns)``, and the windows ``[first, stop)`` centred within it."""

    start_ns: int
    end_ns: int
    first: int
    stop: int


class Grid:
    """Converts between times, window indices and stack numbers, within one waveform epoch."""

    def __init__(self, epoch: WaveformEpoch, stack_ns: int, tapered: bool) -> None:
        self.epoch = epoch
        self.stack_ns = stack_ns
        self.period_ns = round(epoch.period_ns)
        self._numerator, self._denominator = epoch.period_ns.as_integer_ratio()
        # The first time after the centre of window −1, times the period's denominator.
        self._lead = epoch.origin_ns * self._denominator + -self._numerator // 2 + 1
        self.reach_ns = self.period_ns if tapered else self.period_ns // 2
        """From a window's centre to either end."""
        # Every station asks for the same few.
        self.stack, self.trailing = map(lru_cache(maxsize=256), (self._stack, self._trailing))
        # The epoch's own windows. One that reaches into another would mix two waveforms.
        self.window_indices = range(
            self.window_from(epoch.from_ns + self.reach_ns - 1),
            self.window_from(epoch.until_ns - self.reach_ns + 2),
        )

    def start_ns(self, window_index: int) -> int:
        return self.epoch.origin_ns + window_index * self._numerator // self._denominator

    def centre_ns(self, window_index: int) -> int:
        return self.epoch.origin_ns + (2 * window_index + 1) * self._numerator // (
            2 * self._denominator
        )

    def window_from(self, t_ns: int) -> int:
        """The first window whose centre is at or after a time."""
        return (t_ns * self._denominator - self._lead) // self._numerator

    def touching(self, start_ns: int, end_ns: int) -> range:
        """The windows that may hold samples from this span."""
        return range(
            self.window_from(start_ns - self.reach_ns), self.window_from(end_ns + self.reach_ns + 1)
        )

    def number(self, t_ns: int) -> int:
        """Which stack holds a time, counted from the origin."""
        return (t_ns - self.epoch.origin_ns) // self.stack_ns

    def _stack(self, number: int) -> Interval:
        start_ns = self.epoch.origin_ns + number * self.stack_ns
        return self._clipped(start_ns, start_ns + self.stack_ns)

    def _trailing(self, window_index: int) -> Interval:
        """The running stack that ends with a window."""
        end_ns = self.start_ns(window_index + 1)
        return self._clipped(end_ns - self.stack_ns, end_ns)

    def times(self, interval: Interval) -> Real:
        """The windows' centres, in periods from the interval's."""
        centre_ns = (interval.start_ns + interval.end_ns) // 2
        lead = (self.centre_ns(interval.first) - centre_ns) / self.period_ns
        return np.arange(interval.stop - interval.first, dtype=np.float64) + round(lead, 6)

    def _clipped(self, start_ns: int, end_ns: int) -> Interval:
        start_ns, end_ns = max(start_ns, self.epoch.from_ns), min(end_ns, self.epoch.until_ns)
        first = self.window_from(start_ns)
        return Interval(start_ns, end_ns, first, max(self.window_from(end_ns), first))


def stack_times(settings: Settings, start_ns: int, end_ns: int) -> Iterator[tuple[int, int]]:
    """The start and end of each stack that overlaps a span."""
    epochs, length_ns = settings.epochs, settings.stack_ns
    for epoch in epochs[bisect_right(epochs, start_ns, key=lambda epoch: epoch.until_ns) :]:
        if epoch.from_ns >= end_ns:
            break
        first_ns = max(start_ns, epoch.from_ns)
        first_ns -= (first_ns - epoch.origin_ns) % length_ns
        for t_ns in range(first_ns, min(end_ns, epoch.until_ns), length_ns):
            yield max(t_ns, epoch.from_ns), min(t_ns + length_ns, epoch.until_ns)
