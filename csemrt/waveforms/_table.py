"""One period of a transmitter's output: its notation, and what follows from it."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from csemrt._core.arrays import Complex, Index, Real
from csemrt._core.errors import CsemrtError
from csemrt._core.utc import NS

Segment = tuple[int, int]  # ticks, level

_LETTERS = {1: "H", -1: "L", 0: "O"}
# A zero is what an O looks like.
_LEVELS = {"H": 1, "L": -1, "O": 0, "0": 0}
_HEADING = re.compile(r"^\s*(--\s*)?TRANSMITTER TIMING:")
_SEGMENT = re.compile(r"([HLO0]):([0-9]{1,10})")

# A harmonic number times a tick, each less than this, fits in 64 bits.
MAX_TICKS = 2**31
_MAX_FFT_TICKS = 2**24


def spell(segments: Iterable[Segment]) -> str:
    return " ".join(f"{_LETTERS[level]}:{ticks}" for ticks, level in segments)


def parse(text: str) -> tuple[Segment, ...]:
    """Read a table, also as it stands in a log: after its heading, and ended by ``E``."""
    words = re.sub(r"\s*:\s*", ":", _HEADING.sub("", text.upper()))
    tokens = re.findall(r"[^\s,;]+", words)
    if tokens[-1:] == ["E"]:
        tokens.pop()
    segments = []
    for number, token in enumerate(tokens, 1):
        match = _SEGMENT.fullmatch(token)
        if not match or not int(match[2]):
            raise CsemrtError(
                f"segment {number} of the table is {token[:30]!r}: write H (high), L (low) or "
                "O (off), a colon and a whole number of ticks from 1 up, as in 'H:160 O:8 L:160'"
            )
        segments.append((int(match[2]), _LEVELS[match[1]]))
    if not segments:
        raise CsemrtError("the table has no segments: write them as in 'H:800 L:800'")
    return tuple(segments)


@dataclass(frozen=True)
class SwitchTable:
    """One period of current, as ``(ticks, level)`` segments of a clock, with levels +1, 0, −1.

    Neighbours of equal level are joined, but the last is never joined to the first: the table
    starts where the period does. Equality ignores ``name``.
    """

    segments: tuple[Segment, ...]
    clock_hz: float
    name: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        require_positive(self.clock_hz, "the clock rate")
        for ticks, level in self.segments:
            if level not in (1, 0, -1):
                raise CsemrtError(f"a level must be +1, 0 or -1, not {level}")
            if not 1 <= ticks < MAX_TICKS or ticks != int(ticks):
                raise CsemrtError(f"a segment lasts from 1 to 2^31 whole ticks, not {ticks}")
        object.__setattr__(self, "segments", joined(self.segments))
        object.__setattr__(self, "clock_hz", float(self.clock_hz))
        if not any(level for _, level in self.segments):
            raise CsemrtError("the table is never on: it needs an H or an L segment")
        if self.ticks >= MAX_TICKS:
            raise CsemrtError(f"a period of {self.ticks} ticks is too long: the limit is 2^31")

    def __str__(self) -> str:
        """Spell as ``H:160 L:160 O:40 …``, which `switch_table` reads."""
        return spell(self.segments)

    @cached_property
    def ticks(self) -> int:
        """The length of the period."""
        return sum(ticks for ticks, _ in self.segments)

    @property
    def period_s(self) -> float:
        return self.ticks / self.clock_hz

    @property
    def period_ns(self) -> int:
        return round(self.period_s * NS)

    @property
    def mean(self) -> float:
        """The direct current, as a fraction of the peak. It erodes the electrodes."""
        return sum(ticks * level for ticks, level in self.segments) / self.ticks

    @property
    def duty(self) -> float:
        """The fraction of the time that current flows."""
        return sum(ticks for ticks, level in self.segments if level) / self.ticks

    @property
    def shortest_s(self) -> float:
        """The shortest pulse of current, as the table repeats."""
        return min(ticks for ticks, level in self._ring if level) / self.clock_hz

    @property
    def gap_s(self) -> float:
        """The shortest time off between opposite pulses; infinite if the current never reverses."""
        return min((off for _, off in self._reversals()), default=math.inf) / self.clock_hz

    @property
    def symmetry(self) -> Literal["asymmetric", "mirror", "rotational", "double"]:
        """The class of Myer et al. (2011, section 2), wherever the period is taken to start."""
        twice = f" {spell(self._ring * 2)} "
        mirror, rotational = (
            f" {spell((ticks, sign * level) for ticks, level in self._ring[::-1])} " in twice
            for sign in (1, -1)
        )
        if mirror:
            return "double" if rotational else "mirror"
        return "rotational" if rotational else "asymmetric"

    def spectrum(self, harmonics: ArrayLike) -> Complex:
        """The exact complex amplitude of each harmonic (1, 2, …) for a peak current of 1.

        The current is mean + Σ Re(cₙ exp(+2πi n t / period)), with t = 0 at the table's start.
        Integrating by parts leaves a sum over the steps: cₙ = Σ step exp(−2πi n t / period) / iπn.
        """
        asked = np.asarray(harmonics)
        if not np.all((asked >= 1) & (asked < 2**62) & (asked == np.round(asked))):
            raise CsemrtError("harmonics are whole numbers from 1 up")
        n = asked.astype(np.int64).ravel()
        sums = self._step_sums(n % self.ticks) / (1j * np.pi * n)
        # What symmetry cancels should be zero, and a phase of 180° should not come out as −180°.
        real, imag = (np.where(np.abs(part) < 1e-14, 0.0, part) for part in (sums.real, sums.imag))
        spectrum: Complex = (real + 1j * imag).reshape(asked.shape)
        return spectrum

    def harmonics_above(self, threshold: float) -> Index:
        """Every harmonic whose amplitude exceeds this fraction of the peak current."""
        if not threshold >= 1e-3:
            raise CsemrtError(f"the amplitude threshold must be at least 0.001, not {threshold}")
        # The sums repeat every `ticks` harmonics, and none exceeds the steps' total height.
        bound = np.abs(self._steps).sum()
        if self.ticks <= _MAX_FFT_TICKS:
            bound = np.abs(self._all_step_sums).max()
        n = np.arange(1, int(bound / (np.pi * threshold)) + 2)
        return n[np.abs(self.spectrum(n)) > threshold]

    def coverage(self, threshold: float = 0.1) -> float:
        """Decades from the fundamental to the last harmonic above ``threshold`` (Myer's Fig. 4)."""
        return math.log10(self.harmonics_above(threshold).max(initial=1))

    def level_at(self, t_s: ArrayLike) -> Real:
        """The level at times counted from the start of any period."""
        tick = np.asarray(t_s, dtype=float) * self.clock_hz
        # A time that is meant to be on a switch may have been rounded to just before it.
        index = np.searchsorted(self._starts, (tick + 1e-6) % self.ticks, side="right") - 1
        return np.asarray(self._levels[index])

    def with_gap(self, gap_s: float) -> "SwitchTable":
        """Switch off for ``gap_s`` about each reversal, as a thyristor bridge must."""
        gap = whole_ticks(gap_s, self.clock_hz, "the switching gap")
        lengths = [ticks for ticks, _ in self._ring]
        after = [0] * len(lengths)
        first = 0  # the tick on which the ring starts
        if len(self._ring) < len(self.segments):
            first = -self.segments[-1][0]
        for before, off in self._reversals():
            extra = max(gap - off, 0)
            following = (before + (2 if off else 1)) % len(lengths)
            lengths[before] -= extra // 2
            lengths[following] -= extra - extra // 2
            after[before] = extra
            if following < before:  # this reversal spans the ring's start
                first += extra - extra // 2
        if min(lengths) < 1:
            raise CsemrtError(
                f"a switching gap of {gap_s:g} s leaves nothing of a {self.shortest_s:g} s pulse"
            )
        ring: list[Segment] = []
        for length, extra, (_, level) in zip(lengths, after, self._ring, strict=True):
            ring += [(length, level), (extra, 0)]
        return replace(self, segments=started_at(ring, -first))

    @cached_property
    def _ring(self) -> tuple[Segment, ...]:
        """The segments as they repeat: a last one of the first one's level is joined to it."""
        first, last = self.segments[0], self.segments[-1]
        if len(self.segments) == 1 or first[1] != last[1]:
            return self.segments
        return ((first[0] + last[0], first[1]), *self.segments[1:-1])

    def _reversals(self) -> list[tuple[int, int]]:
        """For each reversal: the ring's index of the pulse before it, and the ticks spent off."""
        ring, found = self._ring, []
        for index, (_, level) in enumerate(ring):
            ticks, following = ring[(index + 1) % len(ring)]
            if level and following == -level:
                found.append((index, 0))
            elif level and following == 0 and ring[(index + 2) % len(ring)][1] == -level:
                found.append((index, ticks))
        return found

    @cached_property
    def _starts(self) -> Index:
        return np.cumsum([0, *(ticks for ticks, _ in self.segments[:-1])])

    @cached_property
    def _levels(self) -> Real:
        return np.array([level for _, level in self.segments], dtype=float)

    @property
    def _steps(self) -> Real:
        return self._levels - np.roll(self._levels, 1)

    @cached_property
    def _all_step_sums(self) -> Complex:
        steps = np.zeros(self.ticks)
        steps[self._starts] = self._steps
        return np.fft.fft(steps)

    def _step_sums(self, n: Index) -> Complex:
        terms = n.size * len(self.segments)
        if self.ticks <= min(terms, _MAX_FFT_TICKS):
            return self._all_step_sums[n]
        return np.concatenate(
            [
                np.exp(-2j * np.pi / self.ticks * (np.outer(part, self._starts) % self.ticks))
                @ self._steps
                for part in np.array_split(n, 1 + terms // 2**20)
            ]
        )


def joined(segments: Iterable[Segment]) -> tuple[Segment, ...]:
    """Drop empty segments, and join neighbours of equal level."""
    runs = groupby((segment for segment in segments if segment[0]), key=lambda segment: segment[1])
    return tuple((sum(int(ticks) for ticks, _ in run), int(level)) for level, run in runs)


def started_at(segments: list[Segment], tick: int) -> tuple[Segment, ...]:
    """The same repeating waveform, with its period starting ``tick`` later."""
    left = tick % sum(ticks for ticks, _ in segments)
    head, tail = [], []
    for ticks, level in segments:
        moved = min(ticks, left)
        left -= moved
        tail.append((moved, level))
        head.append((ticks - moved, level))
    return joined(head + tail)


def require_positive(value: float, what: str) -> None:
    if not 0 < value < math.inf:
        raise CsemrtError(f"{what} must be a positive number, not {value}")


def whole_ticks(seconds: float, clock_hz: float, what: str) -> int:
    """Convert a duration that must be a whole number of ticks."""
    ticks = seconds * clock_hz
    if not 0 <= ticks < MAX_TICKS:
        raise CsemrtError(f"{what} must be from 0 to 2^31 ticks long, not {seconds:g} s")
    if not math.isclose(ticks, round(ticks), rel_tol=1e-9):
        raise CsemrtError(
            f"{what}, {seconds:g} s, is not a whole number of ticks at {clock_hz:g} Hz: "
            f"the nearest is {max(round(ticks), 1) / clock_hz:.10g} s"
        )
    return round(ticks)
