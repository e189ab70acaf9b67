"""The cache of MT training segments, reference selectors and transfer tensors.

Everything here is a function of the windows alone, so that it can be forgotten and made again.
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from csemrt._engine.spectra import windows_before
from csemrt._engine.stacker import Stacker
from csemrt._engine.stream import Stream
from csemrt._mt.segments import (
    MEMORY,
    SEGMENT_CONTEXT,
    SEGMENT_WINDOWS,
    ReferenceSegment,
    SourceCurrent,
    TrainingSegment,
    segments_holding,
)
from csemrt._mt.selection import ReferenceSelector
from csemrt._mt.transfer import TransferTensor, fit_transfer
from csemrt._signal.windows import SpectraLayout, Windows

K = TypeVar("K")
V = TypeVar("V")

_MOST_SEGMENTS = 512
_MOST_SELECTORS = 4
_MOST_TRANSFERS = 2  # a station: one for the running stack, and one for a late reference


class TrainingCache:
    """Caches each station's training segments, and the transfer tensors fitted to them.

    Segment n is the windows from 15 n. Training *up to* n uses the `MEMORY` segments before it.
    """

    def __init__(
        self,
        streams: Mapping[str, Stream],
        references: Sequence[str],
        stacker: Stacker,
        layout: SpectraLayout,
    ) -> None:
        self._streams, self._references = streams, references
        self._stacker, self._layout = stacker, layout
        self.owners = np.repeat(np.arange(len(references)), self.sizes(references))
        """[channel]: which of the references each reference channel belongs to."""
        self._reference_segments: dict[int, ReferenceSegment] = {}
        self._selectors: dict[int, ReferenceSelector] = {}
        self._segments: dict[str, dict[int, TrainingSegment]] = {name: {} for name in streams}
        self._transfers: dict[str, dict[tuple[int, tuple[int, ...]], TransferTensor]] = {
            name: {} for name in streams
        }
        self._newest = -np.inf

    def sizes(self, stations: Sequence[str]) -> list[int]:
        return [len(self._streams[name].station.channels) for name in stations]

    def windows(self, stations: Sequence[str], stop: int, count: int) -> Windows:
        """These stations' ``count`` windows before window ``stop``."""
        return windows_before([(self._streams[name].spectra, stop) for name in stations], count)

    def source(self, stop: int, count: int) -> SourceCurrent:
        return SourceCurrent.of(self._stacker.measure_current([stop], count), self._layout)

    def selector(self, up_to: int) -> ReferenceSelector:
        if up_to not in self._selectors:
            self._newest = max(self._newest, up_to)
            segments = [self._reference_segment(number) for number in range(up_to - MEMORY, up_to)]
            selector = ReferenceSelector(segments, self.owners, self._layout)
            _keep(self._selectors, up_to, selector, _MOST_SELECTORS)
        return self._selectors[up_to]

    def untrained(
        self, stations: Sequence[str], up_to: int, channels: tuple[int, ...]
    ) -> list[str]:
        """The stations for which `transfer` has yet to fit a tensor."""
        return [s for s in dict.fromkeys(stations) if (up_to, channels) not in self._transfers[s]]

    def transfer(
        self, stations: Sequence[str], up_to: int, channels: tuple[int, ...]
    ) -> TransferTensor:
        """The transfer tensor from these reference channels to these stations' channels."""
        key = up_to, channels
        if new := self.untrained(stations, up_to, channels):
            segments = [self._segment(new, number) for number in range(up_to - MEMORY, up_to)]
            fitted = fit_transfer(segments, self.selector(up_to).modes(channels))
            for name, rows in zip(new, self._rows(new), strict=True):
                _keep(self._transfers[name], key, fitted.take(rows), _MOST_TRANSFERS)
        return TransferTensor.join([self._transfers[name][key] for name in stations])

    def forget(self, station: str | None, window_indices: range) -> None:
        """Take note that a station's windows have changed, or, for None, the current's."""
        numbers = segments_holding(window_indices)
        if numbers.start >= self._newest:
            return
        trainings = range(numbers.start + 1, numbers.stop + MEMORY)
        for name in self._streams if station is None else [station]:
            _drop(self._segments[name], numbers)
            for key in [key for key in self._transfers[name] if key[0] in trainings]:
                del self._transfers[name][key]
        if station is None or station in self._references:
            _drop(self._reference_segments, numbers)
            _drop(self._selectors, trainings)
        if station in self._references:
            own = set(np.flatnonzero(self.owners == self._references.index(station)).tolist())
            for transfers in self._transfers.values():
                for key in [k for k in transfers if k[0] in trainings and own.intersection(k[1])]:
                    del transfers[key]

    def prune(self, station: str, oldest: int) -> int:
        """Drop the segments that no stack from this window on needs.

        Returns the first window of those that may be needed, and have yet to be made.
        """
        segments, first = self._segments[station], oldest // SEGMENT_WINDOWS - MEMORY
        if len(segments) > MEMORY:
            for number in [n for n in segments if not 0 <= n - first < _MOST_SEGMENTS]:
                del segments[number]
        while first in segments:
            first += 1
        return (first + 1) * SEGMENT_WINDOWS - SEGMENT_CONTEXT

    def _rows(self, stations: Sequence[str]) -> list[slice]:
        ends = np.cumsum(self.sizes(stations)).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def _reference_segment(self, number: int) -> ReferenceSegment:
        if number not in self._reference_segments:
            stop = (number + 1) * SEGMENT_WINDOWS
            windows = self.windows(self._references, stop, SEGMENT_CONTEXT)
            segment = ReferenceSegment.of(
                windows, self.source(stop, SEGMENT_CONTEXT), SEGMENT_WINDOWS
            )
            _keep(self._reference_segments, number, segment, _MOST_SEGMENTS)
        return self._reference_segments[number]

    def _segment(self, stations: Sequence[str], number: int) -> TrainingSegment:
        if new := [name for name in stations if number not in self._segments[name]]:
            stop = (number + 1) * SEGMENT_WINDOWS
            windows = self.windows(new, stop, SEGMENT_CONTEXT)
            segment = TrainingSegment.of(windows, self.source(stop, SEGMENT_CONTEXT))
            for name, rows in zip(new, self._rows(new), strict=True):
                self._segments[name][number] = segment.take(rows)
        return TrainingSegment.join([self._segments[name][number] for name in stations])


def _keep(cache: dict[K, V], key: K, value: V, most: int) -> None:
    cache[key] = value
    if len(cache) > most:
        del cache[next(iter(cache))]


def _drop(cache: dict[int, V], numbers: range) -> None:
    for number in [number for number in cache if number in numbers]:
        del cache[number]
