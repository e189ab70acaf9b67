"""Cuts windows from the ring buffers, transforms them in batches, and keeps the spectra."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Real
from csemrt._engine.ring import Ring
from csemrt._signal.rows import arranged
from csemrt._signal.transform import WindowCut, transform_samples
from csemrt._signal.windows import SpectraLayout, Windows

_PAGE = 16  # windows

_BATCH_SAMPLES = 400_000  # enough to spread the cost of each call, yet within the processor's cache


class SpectraBuffer:
    """One station's window spectra, by window index.

    They are held in pages [window, channel, value]. A window that was never written reads as a gap.
    """

    def __init__(self, layout: SpectraLayout, channels: int) -> None:
        self.layout, self.channels = layout, channels
        self._blank = np.broadcast_to(layout.blank, (_PAGE, channels, len(layout.blank)))
        self._state = layout.at["state"].start
        self._pages: dict[int, Real] = {}

    def write(self, window_index: int, window_spectra: Real, better_only: bool = False) -> None:
        """Store a window's spectra [channel, value]; if asked, only where they are more usable."""
        number, slot = divmod(window_index, _PAGE)
        page = self._pages.get(number)
        if page is None:
            page = self._pages[number] = self._blank.copy()
        if better_only:
            better = window_spectra[:, self._state] < page[slot, :, self._state]
            page[slot, better] = window_spectra[better]
        else:
            page[slot] = window_spectra

    def erase(self, window_index: int) -> None:
        self.write(window_index, self._blank[0])

    def read(self, first: int, out: Real) -> None:
        """Fill ``out`` [window, channel, value] from a window on."""
        done = 0
        while done < len(out):
            number, slot = divmod(first + done, _PAGE)
            piece = self._pages.get(number, self._blank)[slot : slot + len(out) - done]
            out[done : done + len(piece)] = piece
            done += len(piece)

    def keep(self, first: int, stop: int) -> None:
        """Forget the pages that lie outside these windows."""
        for number in [n for n in self._pages if not first - _PAGE < n * _PAGE < stop]:
            del self._pages[number]


def windows_before(stops: Sequence[tuple[SpectraBuffer, int]], count: int) -> Windows:
    """The ``count`` windows before an index in each buffer, with the channels as rows."""
    layout, row = stops[0][0].layout, 0
    window_spectra = np.empty(
        (count, sum(spectra.channels for spectra, _ in stops), len(layout.blank))
    )
    for spectra, stop in stops:
        spectra.read(stop - count, window_spectra[:, row : row + spectra.channels])
        row += spectra.channels
    return Windows(layout, arranged(window_spectra.transpose(1, 2, 0)))


class WindowJob(NamedTuple):
    """One window of a station to transform. See `transform_samples` for the arrays [channel]."""

    window_index: int
    ring: Ring
    cut: WindowCut
    first: int
    late_periods: Real | float
    full_scale: Real
    spectra: SpectraBuffer
    other_rates: bool


def transform_windows(jobs: Iterable[WindowJob], layout: SpectraLayout) -> None:
    """Transform each job's window, and write the result to its `SpectraBuffer`."""
    alike: defaultdict[WindowCut, list[WindowJob]] = defaultdict(list)
    for job in jobs:
        if job.other_rates:
            job.spectra.erase(job.window_index)
        alike[job.cut].append(job)
    for cut, group in alike.items():
        size = max(1, _BATCH_SAMPLES // (cut.length * len(group[0].full_scale)))
        for start in range(0, len(group), size):
            _transform_batch(group[start : start + size], cut, layout)


def _transform_batch(jobs: list[WindowJob], cut: WindowCut, layout: SpectraLayout) -> None:
    full_scale = np.concatenate([job.full_scale for job in jobs])
    samples = np.empty((len(full_scale), cut.length))
    late_periods = np.empty(len(full_scale))
    conflict = np.zeros(len(full_scale), bool)
    places, stop = [], 0
    for job in jobs:
        rows = slice(stop, stop := stop + len(job.full_scale))
        places.append(rows)
        job.ring.read(job.first, samples[rows])
        job.ring.conflicts(job.first, job.first + cut.length, conflict[rows])
        job.ring.limit(job.first, job.first + cut.length, full_scale[rows])
        late_periods[rows] = job.late_periods
    window_spectra = transform_samples(samples, cut, layout, late_periods, full_scale, conflict)
    for job, rows in zip(jobs, places, strict=True):
        job.spectra.write(job.window_index, window_spectra[rows], better_only=job.other_rates)
