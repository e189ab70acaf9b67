"""What both ways of finding a waveform start from: the hardware's limits and the harmonics."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from csemrt._arrays import Index, Real
from csemrt._errors import CsemrtError
from csemrt.waveforms._table import SwitchTable, require_positive, started_at, whole_ticks

# Arrays of a period's length are held for each harmonic.
_MAX_TICKS = 2_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """Durations are in ticks. ``shortest`` is from one reversal to the next, gap included."""

    clock_hz: float
    ticks: int
    shortest: int
    gap: int
    harmonics: Index
    weights: Real

    def step_amplitude(self, harmonics: Index) -> Real:
        """The amplitude that one reversal contributes. A gap splits it into two half steps."""
        return np.asarray(
            2 / (np.pi * harmonics) * np.abs(np.cos(np.pi * harmonics * self.gap / self.ticks))
        )

    def table(self, switches: Iterable[int], start: int = 0) -> SwitchTable:
        """Reverse at tick 0 and at ``switches``; begin the period at ``start``, and begin high."""
        lengths = np.diff([0, *switches, self.ticks]).tolist()
        segments = started_at(list(zip(lengths, cycle((1, -1)))), start)
        upright = tuple((ticks, level * segments[0][1]) for ticks, level in segments)
        return SwitchTable(upright, self.clock_hz).with_gap(self.gap / self.clock_hz)


def pose(
    period_s: float,
    harmonics: Mapping[int, float] | Iterable[int],
    clock_hz: float,
    min_time_s: float,
    gap_s: float,
) -> Problem:
    """Check the arguments. The two minimum times are rounded up to whole ticks."""
    require_positive(period_s, "the period")
    require_positive(clock_hz, "the clock rate")
    ticks = whole_ticks(period_s, clock_hz, "the period")
    if ticks % 2:
        raise CsemrtError(f"a zero mean needs an even number of ticks, and the period has {ticks}")
    if ticks > _MAX_TICKS:
        raise CsemrtError(f"a period of {ticks} ticks is too many to search: use a slower clock")
    for what, seconds in (("the minimum time", min_time_s), ("the switching gap", gap_s)):
        if not 0 <= seconds < math.inf:
            raise CsemrtError(f"{what} must be zero or more seconds, not {seconds}")
    pulse, gap = (math.ceil(round(seconds * clock_hz, 6)) for seconds in (min_time_s, gap_s))
    shortest = max(pulse, 1) + gap
    if 2 * shortest > ticks:
        raise CsemrtError(
            f"not even a square wave fits: a pulse and its gap take {shortest / clock_hz:g} s, "
            f"more than half of the {period_s:g} s period"
        )
    weights = dict(harmonics) if isinstance(harmonics, Mapping) else dict.fromkeys(harmonics, 1.0)
    if not weights:
        raise CsemrtError("name at least one harmonic")
    for harmonic, weight in weights.items():
        if not 1 <= harmonic <= ticks // 2 or harmonic != int(harmonic):
            raise CsemrtError(f"harmonics run from 1 to {ticks // 2} here, not {harmonic}")
        require_positive(weight, f"the weight of harmonic {harmonic}")
    numbers = np.array(list(weights), dtype=np.int64)
    return Problem(clock_hz, ticks, shortest, gap, numbers, np.array(list(weights.values()), float))
