"""The absolute grid of periods and stacks, in exact integer arithmetic.

*Step* j is the j-th waveform period since the origin, and the window centred on it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csemrt._arrays import Real
from csemrt._engine.settings import Regime


class Interval(NamedTuple):
    """A stack's ``[start_ns, end_ns)``, and the steps ``[first, stop)`` centred within it."""

    start_ns: int
    end_ns: int
    first: int
    stop: int


class Grid:
    def __init__(self, regime: Regime, stack_ns: int, tapered: bool) -> None:
        self.regime = regime
        self.stack_ns = stack_ns
        self.period_ns = round(regime.period_ns)
        self._top, self._bottom = regime.period_ns.as_integer_ratio()
        # The first time after the centre of step −1, times the bottom of the period's fraction.
        self._lead = regime.origin_ns * self._bottom + -self._top // 2 + 1
        self.reach_ns = self.period_ns if tapered else self.period_ns // 2
        """From a window's centre to either end."""
        # Every station asks for the same few.
        self.stack, self.trailing = map(lru_cache(maxsize=256), (self._stack, self._trailing))
        # A window that reaches into another regime would mix two waveforms.
        self.steps = range(
            self.step_from(regime.from_ns + self.reach_ns - 1),
            self.step_from(regime.until_ns - self.reach_ns + 2),
        )

    def start_ns(self, step: int) -> int:
        return self.regime.origin_ns + step * self._top // self._bottom

    def centre_ns(self, step: int) -> int:
        return self.regime.origin_ns + (2 * step + 1) * self._top // (2 * self._bottom)

    def step_from(self, t_ns: int) -> int:
        """The first step whose centre is at or after a time."""
        return (t_ns * self._bottom - self._lead) // self._top

    def touching(self, start_ns: int, end_ns: int) -> range:
        """The steps whose windows may hold samples from this span."""
        return range(
            self.step_from(start_ns - self.reach_ns), self.step_from(end_ns + self.reach_ns + 1)
        )

    def number(self, t_ns: int) -> int:
        """Which stack holds a time, counted from the origin."""
        return (t_ns - self.regime.origin_ns) // self.stack_ns

    def _stack(self, number: int) -> Interval:
        start_ns = self.regime.origin_ns + number * self.stack_ns
        return self._clipped(start_ns, start_ns + self.stack_ns)

    def _trailing(self, step: int) -> Interval:
        """The running stack that ends with a step."""
        end_ns = self.start_ns(step + 1)
        return self._clipped(end_ns - self.stack_ns, end_ns)

    def times(self, interval: Interval) -> Real:
        """The windows' centres, in periods from the interval's."""
        centre_ns = (interval.start_ns + interval.end_ns) // 2
        lead = (self.centre_ns(interval.first) - centre_ns) / self.period_ns
        return np.arange(interval.stop - interval.first, dtype=np.float64) + round(lead, 6)

    def _clipped(self, start_ns: int, end_ns: int) -> Interval:
        start_ns, end_ns = max(start_ns, self.regime.from_ns), min(end_ns, self.regime.until_ns)
        first = self.step_from(start_ns)
        return Interval(start_ns, end_ns, first, max(self.step_from(end_ns), first))
