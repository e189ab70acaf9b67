"""The best doubly symmetric waveform for a criterion (Myer et al. 2011, section 3).

Such a waveform is fixed by the switches tⱼ in its first quarter. For odd n, and tⱼ as fractions
of the period, bₙ = 4/(πn) · [1 + 2 Σⱼ (−1)ʲ cos(2πn tⱼ)]. (The paper's eq. 6 is misprinted.)
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from csemrt._core.arrays import Index, Real
from csemrt._core.errors import CsemrtError
from csemrt.waveforms._builtin import USUAL_CLOCK_HZ, recognised
from csemrt.waveforms._optimise import SwitchingLimits, anneal, pose
from csemrt.waveforms._table import SwitchTable

Criterion = Literal["sum", "weakest"]
Method = Literal["enumerate", "dynamic", "stochastic"]

# Each of these is about what takes a second or two, or some tens of megabytes.
_MAX_ENUMERATED, _MAX_AMPLITUDES = 500_000, 8_000_000
_CHUNK = 1_000_000
_CHAINS, _STEPS = 400, 3000
# Dynamic programming takes twice as long for each harmonic: at this many, minutes.
_MAX_DYNAMIC_HARMONICS = 24


@dataclass(frozen=True)
class Search:
    """What `search` found, and how.

    ``score`` is the criterion's value. ``count`` is how many waveforms besides the square wave
    meet the limits, or None if over 10³⁰⁰.
    """

    table: SwitchTable
    score: float
    method: Method
    count: int | None

    @property
    def exact(self) -> bool:
        """Whether no doubly symmetric waveform within the limits scores higher."""
        return self.method != "stochastic"


def search(
    period_s: float,
    harmonics: Mapping[int, float] | Iterable[int],
    *,
    clock_hz: float = USUAL_CLOCK_HZ,
    min_time_s: float = 0.04,
    gap_s: float = 0.0,
    criterion: Criterion = "sum",
    method: Method | None = None,
    seed: int = 0,
    advance: Callable[[float], None] = lambda fraction: None,
) -> Search:
    """Maximise the sum, or the least, of some odd harmonics' amplitudes, each times its weight.

    No pulse is shorter than ``min_time_s``. With no ``method``, few waveforms are all tried; among
    many, a sum is solved exactly and the weakest harmonic stochastically. ``advance`` is told of
    each fraction of the work done.
    """
    quarter = _Quarter(pose(period_s, harmonics, clock_hz, min_time_s, gap_s), criterion)
    count = quarter.count()
    size = quarter.problem.harmonics.size
    few = count is not None and count <= _MAX_ENUMERATED and count * size <= _MAX_AMPLITUDES
    method = method or ("enumerate" if few else "dynamic" if criterion == "sum" else "stochastic")
    if method == "enumerate":
        if not few:
            raise CsemrtError("there are too many waveforms to enumerate: use another method")
        switches, count = _enumerate(quarter)
    elif method == "dynamic":
        switches = _solve_sum(quarter, advance)
    elif method == "stochastic":
        switches = _anneal(quarter, np.random.default_rng(seed))
    else:
        raise CsemrtError(f"the method is enumerate, dynamic or stochastic, not {method!r}")
    score = float(quarter.score(quarter.sums(switches)))
    return Search(recognised(quarter.table(switches)), score, method, count)


class _Quarter:
    """The first quarter of the period, in which switches lie from ``shortest`` to ``last``."""

    def __init__(self, problem: SwitchingLimits, criterion: Criterion) -> None:
        if criterion not in ("sum", "weakest"):
            raise CsemrtError(f"the criterion is sum or weakest, not {criterion!r}")
        if even := [int(n) for n in problem.harmonics if n % 2 == 0]:
            raise CsemrtError(
                f"a doubly symmetric waveform has no harmonic {even[0]}, nor any even one: "
                "use design for those"
            )
        self.problem, self.criterion, self.shortest = problem, criterion, problem.shortest
        # The quarter's last segment continues in its mirror image.
        self.last = (problem.ticks // 2 - problem.shortest) // 2
        self.gains = 2 * problem.weights * problem.step_amplitude(problem.harmonics)

    def kernel(self, ticks: Index) -> Real:
        """[tick, harmonic]"""
        return np.cos(np.outer(ticks, 2 * np.pi * self.problem.harmonics / self.problem.ticks))

    def sums(self, switches: Index) -> Real:
        return np.asarray((-1.0) ** np.arange(1, len(switches) + 1) @ self.kernel(switches))

    def score(self, sums: Real) -> Real:
        weighted = self.gains * np.abs(1 + 2 * sums)
        return np.asarray(weighted.sum(-1) if self.criterion == "sum" else weighted.min(-1))

    def count(self) -> int | None:
        total = 0
        for switches in range(1, self.last // self.shortest + 1):
            total += math.comb(self.last - switches * (self.shortest - 1), switches)
            if total > 1e300:
                return None
        return total

    def table(self, switches: Index) -> SwitchTable:
        """Unfold, and start mid-pulse, as transmitters send waveform D: phases are 0 or 180°."""
        half = self.problem.ticks // 2
        first_half = [*switches, *(half - switches[::-1])]
        whole = [*first_half, half, *(half + tick for tick in first_half)]
        return self.problem.table(whole, start=0 if half % 2 else half // 2)


def _enumerate(quarter: _Quarter) -> tuple[Index, int]:
    """Try every waveform: those of k switches extend those of k − 1 in every way that fits."""
    kernel = quarter.kernel(np.arange(quarter.last + 1))
    switches = np.zeros((1, 1), dtype=np.int64)  # [waveform, switch], the first at 0
    sums = np.zeros((1, kernel.shape[1]))
    best, best_score, count = switches[0], -1.0, -1
    while len(switches):
        count += len(switches)
        scores = quarter.score(sums)
        if scores.max() > best_score + 1e-12:
            best, best_score = switches[scores.argmax()], scores.max()
        earliest = switches[:, -1] + quarter.shortest
        room = np.maximum(quarter.last + 1 - earliest, 0)
        parent = np.repeat(np.arange(room.size), room)
        added = earliest[parent] + np.arange(parent.size) - (room.cumsum() - room)[parent]
        sums = sums[parent] + (-1) ** switches.shape[1] * kernel[added]
        switches = np.column_stack([switches[parent], added])
    return best[1:], count


def _solve_sum(quarter: _Quarter, advance: Callable[[float], None]) -> Index:
    """Σ |bₙ| is the largest of Σ ±bₙ over the signs, and each of those is linear in the levels."""
    size = quarter.gains.size
    if quarter.criterion != "sum":
        raise CsemrtError("dynamic programming solves sums only: use the stochastic method")
    if size > _MAX_DYNAMIC_HARMONICS:
        raise CsemrtError(
            f"an exact search takes twice as long for each harmonic, and {size} would take hours: "
            f"name at most {_MAX_DYNAMIC_HARMONICS}, or use the stochastic method"
        )
    # Reversing every sign only turns the waveform over, which `_Paths` allows: fix the last.
    patterns, chunk = 2 ** (size - 1), max(_CHUNK // (quarter.last + 1), 1)
    best, best_value = np.zeros(0, dtype=np.int64), -np.inf
    for first in range(0, patterns, chunk):
        numbers = np.arange(first, min(first + chunk, patterns))
        paths = _Paths(quarter, 1.0 - 2 * (numbers[:, None] >> np.arange(size) & 1))
        if paths.values.max() > best_value + 1e-12:
            best, best_value = paths.switches(int(paths.values.argmax())), paths.values.max()
        advance(numbers.size / patterns)
    return best


class _Paths:
    """For each row of ``factors`` [row, harmonic], the switches that maximise Σ factor · gain · b.

    With g(t) = Σ factor · gain · cos(2πn t), starting at level ±1 is worth ±g(0), and a switch to
    level ±1 at t adds ±2 g(t). ``reached`` [level, tick, row] is the most to be had by arriving at
    that level on that tick or before.
    """

    def __init__(self, quarter: _Quarter, factors: Real) -> None:
        self.shortest = shortest = quarter.shortest
        g = quarter.kernel(np.arange(quarter.last + 1)) @ (factors * quarter.gains).T
        self.reached = reached = np.empty((2, *g.shape))
        reached[0, :shortest], reached[1, :shortest] = g[0], -g[0]
        sign = np.array([2.0, -2.0])[:, None, None]
        for start in range(shortest, len(g), shortest):
            stop = min(start + shortest, len(g))
            arrivals = reached[::-1, start - shortest : stop - shortest] + sign * g[start:stop]
            np.maximum(arrivals[:, 0], reached[:, start - 1], out=arrivals[:, 0])
            np.maximum.accumulate(arrivals, axis=1, out=reached[:, start:stop])
        self.values = reached[:, -1].max(axis=0)

    def switches(self, row: int) -> Index:
        reached = self.reached[:, :, row]
        level, limit, found = int(reached[:, -1].argmax()), reached.shape[1] - 1, []
        while tick := int(np.searchsorted(reached[level], reached[level, limit])):
            found.append(tick)
            level, limit = 1 - level, tick - self.shortest
        return np.array(found[::-1], dtype=np.int64)


def _anneal(quarter: _Quarter, rng: np.random.Generator) -> Index:
    """Anneal from the exact optima of randomly weighted sums, and then again from the best.

    The weakest harmonic's optimum is close to that of a sum in which the weak ones weigh most, so
    each start's weights are first nudged that way.
    """
    chains = int(np.clip(8 * _CHUNK // (quarter.last + 1), 16, _CHAINS))
    shape = (chains, quarter.gains.size)
    factors = rng.choice([-1, 1], shape) * rng.exponential(size=shape)
    for nudge in np.geomspace(1, 0.1, 12):
        paths = _Paths(quarter, factors)
        starts = [paths.switches(row) for row in range(chains)]
        if quarter.criterion == "sum":
            break
        reached = quarter.gains * np.abs(1 + 2 * np.array([quarter.sums(s) for s in starts]))
        factors *= np.exp(-nudge * reached / (reached.mean(axis=1, keepdims=True) + 1e-12))
        factors /= np.abs(factors).max(axis=1, keepdims=True)
    scale = quarter.problem.weights.min()
    for heat in (0.02, 0.005):
        found, scores = anneal(
            starts,
            end=quarter.last + quarter.shortest,
            shortest=quarter.shortest,
            kernel=quarter.kernel,
            score=quarter.score,
            heat=(heat * scale, 1e-4 * scale),
            steps=_STEPS // 2,
            rng=rng,
        )
        starts = [found[row] for row in np.repeat(np.argsort(-scores)[: chains // 8], 8)]
    return starts[0]
