"""What ``search`` and ``design`` share: the hardware's limits, and simulated annealing."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._core.arrays import Index, Real
from csemrt._core.errors import CsemrtError
from csemrt.waveforms._table import SwitchTable, require_positive, started_at, whole_ticks

# Arrays of a period's length are held for each harmonic.
_MAX_TICKS = 2_000_000

Sums = NDArray[Any]  # [chain, harmonic], real or complex


@dataclass(frozen=True, eq=False)
class SwitchingLimits:
    """The hardware's limits and the wanted harmonics, for one period.

    Durations are in ticks. ``shortest`` is from one reversal to the next, gap included.
    """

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
) -> SwitchingLimits:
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
    return SwitchingLimits(
        clock_hz, ticks, shortest, gap, numbers, np.array(list(weights.values()), float)
    )


def anneal(
    starts: Sequence[Index],
    *,
    end: int,
    shortest: int,
    kernel: Callable[[Index], Sums],
    score: Callable[[Sums], Real],
    heat: tuple[float, float],
    steps: int,
    rng: np.random.Generator,
    keep_mean: bool = False,
) -> tuple[list[Index], Real]:
    """Raise ``score(Σⱼ (−1)ʲ kernel(tⱼ))`` by moving switches; return each chain's best.

    A chain is its switch times t₁, t₂, … in ticks. It keeps their number, and keeps them
    ``shortest`` apart from each other, from 0 and from ``end``. ``heat`` is the first and last
    temperature, in the units of the score.
    """
    counts = np.array([len(start) for start in starts])
    times = np.full((len(starts), counts.max() + 3), end)
    times[:, 0] = 0
    for row, start in zip(times, starts, strict=True):
        row[1 : len(start) + 1] = start
    sums = np.array([(-1.0) ** np.arange(1, len(start) + 1) @ kernel(start) for start in starts])
    scores = score(sums)
    best_times, best_scores = times.copy(), scores.copy()
    chain = np.arange(len(starts))

    for temperature in np.geomspace(*heat, steps):
        trial, trial_sums = times.copy(), sums.copy()
        moves = _moves(counts, end, keep_mean, rng)
        for slot, shift in moves:
            old = trial[chain, slot]
            trial[chain, slot] += shift
            trial_sums += (1 - 2 * (slot % 2))[:, None] * (kernel(old + shift) - kernel(old))
        trial_scores = score(trial_sums)
        taken = (trial_scores - scores > -temperature * rng.exponential(size=chain.size)) & (
            counts > 0
        )
        for slot, _ in moves:
            taken &= trial[chain, slot] - trial[chain, slot - 1] >= shortest
            taken &= trial[chain, slot + 1] - trial[chain, slot] >= shortest
        times[taken], sums[taken] = trial[taken], trial_sums[taken]
        scores[taken] = trial_scores[taken]
        better = scores > best_scores
        best_times[better], best_scores[better] = times[better], scores[better]
    return [row[1 : count + 1] for row, count in zip(best_times, counts, strict=True)], best_scores


def _moves(
    counts: Index, end: int, keep_mean: bool, rng: np.random.Generator
) -> list[tuple[Index, Index]]:
    """Two (slot, shift) pairs for each chain. Shifts are of every size, up to a mean segment."""
    first, second = 1 + (rng.random((2, counts.size)) * counts).astype(int)
    sizes = (end / (counts + 1)) ** rng.random((2, counts.size))
    shift, other = sizes.astype(int) * rng.choice([-1, 1], sizes.shape)
    if keep_mean:
        other = np.where((first + second) % 2, shift, -shift)
    else:
        other *= rng.random(counts.size) < 0.5
    return [(first, shift), (second, other)]
