"""Simulated annealing of switch times, many chains at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csemrt._arrays import Index, Real

Sums = NDArray[Any]  # [chain, harmonic], real or complex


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
