"""A waveform shaped to a wanted spectrum (Mittet & Schaug-Pettersen 2007)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from csemrt._core.arrays import Complex, Index, Real
from csemrt._core.errors import CsemrtError
from csemrt.waveforms._builtin import USUAL_CLOCK_HZ
from csemrt.waveforms._optimise import SwitchingLimits, anneal, pose
from csemrt.waveforms._table import SwitchTable, require_positive

# The paper tries up to 20 switches, and more until the best number is 6 short of the most tried.
_FIRST_MOST, _MARGIN = 20, 6
# Judgements: with these, different seeds agree on the examples in the tests.
_CHAINS, _FINALISTS, _STEPS = 400, 48, 1500


@dataclass(frozen=True)
class Design:
    """What `design` found. ``misfit`` is the paper's eq. 15, for a peak current of 1."""

    table: SwitchTable
    switches: int
    misfit: float


def design(
    period_s: float,
    target: Mapping[int, float],
    *,
    clock_hz: float = USUAL_CLOCK_HZ,
    min_time_s: float = 0.04,
    gap_s: float = 0.0,
    max_freq_hz: float = 15.0,
    switches: int | None = None,
    seed: int = 0,
) -> Design:
    """Find the zero-mean waveform whose amplitudes best match ``target``'s shares.

    Harmonics up to ``max_freq_hz`` that ``target`` leaves out are wanted at zero. No pulse is
    shorter than ``min_time_s``. The number of ``switches`` in a period is chosen unless given.
    """
    problem = pose(period_s, target, clock_hz, min_time_s, gap_s)
    require_positive(max_freq_hz, "the highest frequency")
    highest = max(min(int(max_freq_hz * period_s), problem.ticks // 2), problem.harmonics.max())
    most = problem.ticks // (2 * problem.shortest) * 2
    rng = np.random.default_rng(seed)
    if switches is not None:
        if switches % 2 or not 2 <= switches <= most:
            raise CsemrtError(f"the number of switches must be even, 2 to {most}, not {switches}")
        return _best_of(
            problem, highest, [_random(problem, switches, rng) for _ in range(_CHAINS)], rng
        )

    tried = min(_FIRST_MOST, most)
    starts = [_random(problem, 2 * (1 + row % (tried // 2)), rng) for row in range(_CHAINS)]
    starts += [_clipped(problem, most, rng) for _ in range(_CHAINS // 2)]
    best = _best_of(problem, highest, starts, rng)
    while tried < min(best.switches + _MARGIN, most):
        fewest, tried = max(tried + 2, best.switches - _MARGIN), min(best.switches + _MARGIN, most)
        numbers = np.resize(np.arange(fewest, tried + 1, 2), _CHAINS // 2).tolist()
        rival = _best_of(problem, highest, [_random(problem, n, rng) for n in numbers], rng)
        best = min(best, rival, key=lambda found: found.misfit)
    return best


def _best_of(
    problem: SwitchingLimits, highest: int, starts: list[Index], rng: np.random.Generator
) -> Design:
    """Anneal on the target harmonics alone, and then the best of each size on the whole misfit.

    The number of switches all but fixes the total power, so within one size the misfit is least
    where the target harmonics get the most, and those are far fewer to compute.
    """
    found, scores = _Fit(problem, problem.harmonics, whole=False).improve(starts, 0.02, rng)
    fit = _Fit(problem, np.arange(1, highest + 1), whole=True)
    by_size: dict[int, list[Index]] = {}
    for row in np.argsort(-scores):
        by_size.setdefault(len(found[row]), []).append(found[row])
    best_of_each = [times for alike in by_size.values() for times in alike[:4]]
    finalists = sorted(best_of_each, key=fit.misfit)[:_FINALISTS]
    found, scores = fit.improve(finalists, 0.002, rng)
    times = found[scores.argmax()]
    return Design(problem.table(times), len(times) + 1, fit.misfit(times))


class _Fit:
    """Scores switch times on some harmonics. There is always one more switch at tick 0."""

    def __init__(self, problem: SwitchingLimits, harmonics: Index, *, whole: bool) -> None:
        self.problem, self.harmonics, self.whole = problem, harmonics, whole
        shares = dict(zip(problem.harmonics, problem.weights / problem.weights.max(), strict=True))
        wanted = np.array([shares.get(n, 0.0) for n in harmonics])
        self.wanted = wanted / np.linalg.norm(wanted)
        self.step = problem.step_amplitude(harmonics)
        self.roots = np.exp(-2j * np.pi * np.arange(problem.ticks) / problem.ticks)

    def kernel(self, ticks: Index) -> Complex:
        return self.roots[np.outer(ticks, self.harmonics) % self.problem.ticks]

    def score(self, sums: Complex) -> Real:
        """Minus eq. 15, with eq. 16's scale put in: the power on target, less all the power."""
        amplitudes = self.step * np.abs(1 + sums)
        on_target = (amplitudes @ self.wanted) ** 2
        return np.asarray(on_target - (amplitudes**2).sum(axis=-1) if self.whole else on_target)

    def misfit(self, times: Index) -> float:
        return -float(self.score((-1.0) ** np.arange(1, len(times) + 1) @ self.kernel(times)))

    def improve(
        self, starts: list[Index], heat: float, rng: np.random.Generator
    ) -> tuple[list[Index], Real]:
        return anneal(
            starts,
            end=self.problem.ticks,
            shortest=self.problem.shortest,
            kernel=self.kernel,
            score=self.score,
            heat=(heat, 1e-5),
            steps=_STEPS,
            rng=rng,
            keep_mean=True,
        )


def _random(problem: SwitchingLimits, switches: int, rng: np.random.Generator) -> Index:
    return _fitted(problem, rng.exponential(size=switches))


def _clipped(problem: SwitchingLimits, most: int, rng: np.random.Generator) -> Index:
    """The sign of the wanted spectrum with random phases: a far better start for high harmonics."""
    turns = np.linspace(0, 1, 32 * problem.harmonics.max(), endpoint=False)
    phases = np.outer(turns, problem.harmonics) + rng.random(problem.harmonics.size)
    high = np.cos(2 * np.pi * phases) @ problem.weights > 0
    crossings = turns[high != np.roll(high, 1)]
    lengths = np.diff(crossings, append=crossings[0] + 1) * problem.ticks
    too_short = rng.random() * problem.shortest
    while lengths.size > 2 and (lengths.size > most or lengths.min() < too_short):
        lengths = np.roll(lengths, 1 - lengths.argmin())
        lengths = np.append(lengths[:3].sum(), lengths[3:])
    return _fitted(problem, np.maximum(lengths - problem.shortest, 1e-3))


def _fitted(problem: SwitchingLimits, shares: Real) -> Index:
    """Switch times with zero mean: each segment is the shortest, plus its share of what is left."""
    spare = problem.ticks // 2 - shares.size // 2 * problem.shortest
    by_level = shares.reshape(-1, 2).cumsum(axis=0)
    extra = np.diff(np.round(by_level / by_level[-1] * spare), axis=0, prepend=0)
    return np.asarray((extra.ravel().astype(np.int64) + problem.shortest).cumsum()[:-1])
