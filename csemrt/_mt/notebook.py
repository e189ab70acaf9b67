"""Keep each station's lessons and what was learnt from them, for as long as they hold.

Everything here is a function of the windows alone, so that it can be forgotten and made again.
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from csemrt._engine.history import windows_before
from csemrt._engine.stacker import Stacker
from csemrt._engine.stream import Stream
from csemrt._mt.lessons import (
    CONTEXT_STEPS,
    LESSON_STEPS,
    MEMORY,
    Drive,
    Lesson,
    Recording,
    lessons_holding,
)
from csemrt._mt.panel import Panel
from csemrt._mt.transfer import Transfer, learn
from csemrt._signal.windows import Layout, Windows

K = TypeVar("K")
V = TypeVar("V")

_MOST_LESSONS = 512
_MOST_PANELS = 4
_MOST_TRANSFERS = 2  # a station: one for the running stack, and one for a late reference


class Notebook:
    """Lesson n is the steps from 15 n. Training *up to* n uses the `MEMORY` lessons before it."""

    def __init__(
        self,
        streams: Mapping[str, Stream],
        references: Sequence[str],
        stacker: Stacker,
        layout: Layout,
    ) -> None:
        self._streams, self._references = streams, references
        self._stacker, self._layout = stacker, layout
        self.owners = np.repeat(np.arange(len(references)), self.sizes(references))
        """[channel]: which of the references each reference channel belongs to."""
        self._recordings: dict[int, Recording] = {}
        self._panels: dict[int, Panel] = {}
        self._lessons: dict[str, dict[int, Lesson]] = {name: {} for name in streams}
        self._transfers: dict[str, dict[tuple[int, tuple[int, ...]], Transfer]] = {
            name: {} for name in streams
        }
        self._newest = -np.inf

    def sizes(self, stations: Sequence[str]) -> list[int]:
        return [len(self._streams[name].station.channels) for name in stations]

    def windows(self, stations: Sequence[str], stop: int, count: int) -> Windows:
        """These stations' last windows before a step."""
        return windows_before([(self._streams[name].history, stop) for name in stations], count)

    def drive(self, stop: int, count: int) -> Drive:
        return Drive.of(self._stacker.judge_current([stop], count), self._layout)

    def panel(self, up_to: int) -> Panel:
        if up_to not in self._panels:
            self._newest = max(self._newest, up_to)
            lessons = [self._recording(number) for number in range(up_to - MEMORY, up_to)]
            _keep(self._panels, up_to, Panel(lessons, self.owners, self._layout), _MOST_PANELS)
        return self._panels[up_to]

    def untaught(self, stations: Sequence[str], up_to: int, channels: tuple[int, ...]) -> list[str]:
        """The stations for which `transfer` has yet to learn."""
        return [s for s in dict.fromkeys(stations) if (up_to, channels) not in self._transfers[s]]

    def transfer(self, stations: Sequence[str], up_to: int, channels: tuple[int, ...]) -> Transfer:
        """How these stations' channels, in a row, follow these reference channels."""
        key = up_to, channels
        if new := self.untaught(stations, up_to, channels):
            lessons = [self._lesson(new, number) for number in range(up_to - MEMORY, up_to)]
            learnt = learn(lessons, self.panel(up_to).field(channels))
            for name, rows in zip(new, self._rows(new), strict=True):
                _keep(self._transfers[name], key, learnt.take(rows), _MOST_TRANSFERS)
        return Transfer.join([self._transfers[name][key] for name in stations])

    def forget(self, station: str | None, steps: range) -> None:
        """Take note that a station's windows have changed, or, for None, the current's."""
        numbers = lessons_holding(steps)
        if numbers.start >= self._newest:
            return
        trainings = range(numbers.start + 1, numbers.stop + MEMORY)
        for name in self._streams if station is None else [station]:
            _drop(self._lessons[name], numbers)
            for key in [key for key in self._transfers[name] if key[0] in trainings]:
                del self._transfers[name][key]
        if station is None or station in self._references:
            _drop(self._recordings, numbers)
            _drop(self._panels, trainings)
        if station in self._references:
            own = set(np.flatnonzero(self.owners == self._references.index(station)).tolist())
            for transfers in self._transfers.values():
                for key in [k for k in transfers if k[0] in trainings and own.intersection(k[1])]:
                    del transfers[key]

    def tidy(self, station: str, oldest: int) -> int:
        """Drop the lessons that no stack from this step on needs.

        Returns the first step of those that may be needed, and have yet to be made.
        """
        lessons, first = self._lessons[station], oldest // LESSON_STEPS - MEMORY
        if len(lessons) > MEMORY:
            for number in [n for n in lessons if not 0 <= n - first < _MOST_LESSONS]:
                del lessons[number]
        while first in lessons:
            first += 1
        return (first + 1) * LESSON_STEPS - CONTEXT_STEPS

    def _rows(self, stations: Sequence[str]) -> list[slice]:
        ends = np.cumsum(self.sizes(stations)).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def _recording(self, number: int) -> Recording:
        if number not in self._recordings:
            stop = (number + 1) * LESSON_STEPS
            windows = self.windows(self._references, stop, CONTEXT_STEPS)
            recording = Recording.of(windows, self.drive(stop, CONTEXT_STEPS), LESSON_STEPS)
            _keep(self._recordings, number, recording, _MOST_LESSONS)
        return self._recordings[number]

    def _lesson(self, stations: Sequence[str], number: int) -> Lesson:
        if new := [name for name in stations if number not in self._lessons[name]]:
            stop = (number + 1) * LESSON_STEPS
            windows = self.windows(new, stop, CONTEXT_STEPS)
            lesson = Lesson.of(windows, self.drive(stop, CONTEXT_STEPS))
            for name, rows in zip(new, self._rows(new), strict=True):
                self._lessons[name][number] = lesson.take(rows)
        return Lesson.join([self._lessons[name][number] for name in stations])


def _keep(cache: dict[K, V], key: K, value: V, most: int) -> None:
    cache[key] = value
    if len(cache) > most:
        del cache[next(iter(cache))]


def _drop(cache: dict[int, V], numbers: range) -> None:
    for number in [number for number in cache if number in numbers]:
        del cache[number]
