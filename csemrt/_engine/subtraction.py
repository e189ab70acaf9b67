"""Subtracts MT from stacks (eq. 3 of the paper in `_mt`), where that is a clear gain."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Complex, Index, Mask, Real
from csemrt._core.records import Cleaned
from csemrt._core.settings import MtSettings
from csemrt._engine.grid import Interval
from csemrt._engine.stacker import Batch, Cleaning, Stacker, context
from csemrt._engine.stream import Stream
from csemrt._engine.training import TrainingCache
from csemrt._mt.segments import MEMORY, SEGMENT_WINDOWS
from csemrt._mt.selection import FEWEST_DOF, ReferenceFault, ReferenceSelection
from csemrt._signal.rows import stacked
from csemrt._signal.transients import Transients, find_transients
from csemrt._signal.windows import Estimate, SpectraLayout, Windows, WindowState

_MOST_SELECTIONS = 64
_FEWEST_WINDOWS = 3
_FIRST_TRAINING_COST = 3  # of later ones: it makes all its segments, and they only the newest

TooNear = Callable[[int], Collection[str]]
"""Names the references that lie too near the antenna at a time."""


class TrainingProgress(NamedTuple):
    """How a station's stack that ends before a window was cleaned.

    ``coherence``, ``rank`` and ``removed``, the raw variance over the cleaned, are [channel,
    harmonic]. ``dof`` [channel] is how many windows, less their trends, there were to train on.
    """

    stop: int
    dof: Index
    coherence: Real
    rank: Index
    removed: Real


class _StackGroup(NamedTuple):
    """Stacks that share a selection of references.

    ``itself`` names a spare reference whose own stack this is: it cannot clean that.
    """

    interval: Interval
    itself: str | None


@dataclass(slots=True)
class _Prediction:
    """What training expects of each row of a batch. See `TransferTensor` for the arrays."""

    coherence: Real
    var_inflation: Real
    rank: Index
    dof: Index
    references: dict[int, tuple[str, ...]] = field(default_factory=dict)
    """The references used, by the job's place in the batch, for the jobs that have any."""


class Subtractor:
    """Subtracts MT from the stacks of one waveform epoch.

    ``selections`` collects each interval's choice of references, until it is emptied.
    """

    def __init__(
        self,
        mt: MtSettings,
        streams: Mapping[str, Stream],
        stacker: Stacker,
        layout: SpectraLayout,
        too_near: TooNear | None,
    ) -> None:
        self._too_near = too_near
        self._mt, self._stacker, self._layout = mt, stacker, layout
        self.training = TrainingCache(streams, mt.stations, stacker, layout)
        self._spare = self.training.owners >= len(mt.references)
        self._selected: dict[_StackGroup, ReferenceSelection] = {}
        self._last_channels: tuple[int, ...] = ()
        self.selections: list[tuple[Interval, ReferenceSelection]] = []
        self.progress: dict[str, TrainingProgress] = {}
        self.cleaning: set[str] = set()
        """The stations whose last stack had any reference."""

    def forget_selections(self) -> None:
        self._selected.clear()

    def forget(self, station: str | None, window_indices: range) -> None:
        """Take note that a station's windows have changed, or, for None, the current's."""
        self.training.forget(station, window_indices)
        if station is None or station in self._mt.stations:
            self._selected = {
                group: selection
                for group, selection in self._selected.items()
                if group.interval.stop <= window_indices.start
            }

    def train(self, stations: list[str], up_to: int, most_rows: float) -> bool:
        """Precompute transfer tensors for about ``most_rows`` channels of these stations.

        It uses the reference channels that were selected last. Returns whether any needed it.
        """
        training = self.training
        channels = self._last_channels or tuple(range(len(training.owners)))
        new = training.untrained(stations, up_to, channels)
        if not new or training.selector(up_to).modes(channels).dof < FEWEST_DOF:
            return False
        if new[0] not in self.progress:
            most_rows /= _FIRST_TRAINING_COST
        count = bisect_left(list(accumulate(training.sizes(new))), most_rows) + 1
        training.transfer(new[:count], up_to, channels)
        return True

    def clean(self, batch: Batch) -> tuple[Estimate, Cleaning | None]:
        """The raw estimate, and the cleaned one if there is any."""
        spectra, count = batch.windows.spectra, len(batch.response)
        both = Windows(self._layout, stacked(spectra, spectra))
        prediction = self._subtract(batch, Windows(self._layout, both.spectra[count:]))
        for number, job in enumerate(batch.jobs):
            note = self.cleaning.add if number in prediction.references else self.cleaning.discard
            note(job.station.name)
        if not prediction.references:
            return self._stacker.leave_raw(batch)
        # One estimate of twice the rows is much cheaper than two.
        current = batch.current
        if len(current.weak) > 1:
            current = current.take(np.tile(np.arange(count), 2))
        found = _transients(batch, both.state[count:]) if self._stacker.is_robust else None
        estimate = self._stacker.estimate(both, current, batch.t, found)
        raw, cleaned = estimate.take(slice(count)), estimate.take(slice(count, None))
        return raw, partial(self._choose, batch, prediction, raw, cleaned)

    def _choose(
        self,
        batch: Batch,
        prediction: _Prediction,
        raw: Estimate,
        estimate: Estimate,
        scale: Complex,
    ) -> list[Cleaned | None]:
        """Each row's cleaned TF, which keeps the raw value at harmonics where that is better.

        ``scale`` [row, harmonic] turns an estimate into physical units.
        """
        cleaned: list[Cleaned | None] = [None] * len(scale)
        var = estimate.var * prediction.var_inflation
        better = _is_gain(raw, estimate, prediction.coherence) & (var < raw.var)
        var = np.where(better, var, raw.var)
        removed = np.divide(raw.var, var, out=np.ones_like(var), where=better & (var > 0))
        removed[np.isnan(scale)] = np.nan
        tf, var = np.where(better, estimate.tf, raw.tf) * scale, var * np.abs(scale) ** 2
        wanted = ((prediction.dof >= FEWEST_DOF) & np.isfinite(tf).any(axis=1)).tolist()
        for number, references in prediction.references.items():
            job, rows = batch.jobs[number], batch.rows[number]
            for row in range(rows.start, rows.stop):
                if wanted[row]:
                    cleaned[row] = Cleaned(tf=tf[row], var=var[row], references=references)
            self.progress[job.station.name] = TrainingProgress(
                job.interval.stop,
                prediction.dof[rows],
                prediction.coherence[rows],
                prediction.rank[rows],
                removed[rows],
            )
        return cleaned

    def _subtract(self, batch: Batch, copy: Windows) -> _Prediction:
        """Take the MT out of a copy of the batch's windows."""
        shape = len(batch.response), len(self._layout.harmonics)
        prediction = _Prediction(
            coherence=np.zeros(shape),
            var_inflation=np.ones(shape),
            rank=np.zeros(shape, np.int64),
            dof=np.zeros(shape[0], np.int64),
        )
        groups: defaultdict[_StackGroup, list[int]] = defaultdict(list)
        for number, job in enumerate(batch.jobs):
            name = job.station.name
            if name not in self._mt.references:
                itself = name if name in self._mt.spares else None
                groups[_StackGroup(job.interval, itself)].append(number)
        for group in sorted(groups, key=lambda group: group.interval):
            selection, numbers = self._selection(group), groups[group]
            if not selection.channels:
                continue
            stations = [batch.jobs[number].station.name for number in numbers]
            up_to = group.interval.stop // SEGMENT_WINDOWS
            transfer = self.training.transfer(stations, up_to, selection.channels)
            rows = _joined([batch.rows[number] for number in numbers])
            _subtract_predicted(copy, rows, transfer.tensor, selection)
            prediction.coherence[rows] = transfer.coherence[:, : shape[1]]
            prediction.var_inflation[rows] = transfer.var_inflation[:, : shape[1]]
            prediction.rank[rows] = transfer.rank[:, : shape[1]]
            prediction.dof[rows] = transfer.dof
            owners = np.unique(self.training.owners[list(selection.channels)])
            prediction.references |= dict.fromkeys(
                numbers, tuple(self._mt.stations[n] for n in owners)
            )
        return prediction

    def select(self, interval: Interval) -> ReferenceSelection:
        return self._selection(_StackGroup(interval, None))

    def _selection(self, group: _StackGroup) -> ReferenceSelection:
        if group not in self._selected:
            if len(self._selected) >= _MOST_SELECTIONS:
                del self._selected[next(iter(self._selected))]
            self._selected[group] = self._select_anew(*group)
        return self._selected[group]

    def _select_anew(self, interval: Interval, itself: str | None) -> ReferenceSelection:
        training, stations = self.training, self._mt.stations
        excluded = {}
        if not itself and self._too_near:
            near = [stations.index(name) for name in self._too_near(interval.start_ns)]
            channels = np.flatnonzero(np.isin(training.owners, near)).tolist()
            excluded = dict.fromkeys(channels, ReferenceFault.TOO_NEAR)
        elif itself:
            selection = self.select(interval)
            own = np.flatnonzero(training.owners == stations.index(itself)).tolist()
            if not set(own).intersection(selection.channels):
                return selection
            excluded = selection.faults | dict.fromkeys(own, ReferenceFault.TOO_NEAR)
        count, up_to = context(interval), interval.stop // SEGMENT_WINDOWS
        earlier = max((interval.stop - count + 1) // SEGMENT_WINDOWS - (up_to - MEMORY), 0)
        windows = training.windows(stations, interval.stop, count)
        source = training.source(interval.stop, count)
        selection = training.selector(up_to).select(windows, source, earlier, excluded, self._spare)
        if not itself:
            self.selections.append((interval, selection))
            self._last_channels = selection.channels
        return selection


def _joined(parts: list[slice]) -> slice | Index:
    """The rows of these slices: as one slice if possible, which is far quicker to index by."""
    if all(before.stop == after.start for before, after in pairwise(parts)):
        return slice(parts[0].start, parts[-1].stop)
    return np.asarray(np.r_[tuple(parts)])


def _subtract_predicted(
    windows: Windows, rows: slice | Index, tensor: Complex, selection: ReferenceSelection
) -> None:
    """Subtract what a ``tensor`` [row, column, source] predicts.

    Columns are as `segments.spectra`.
    """
    spectra, at, fitted = windows.spectra, windows.layout.at, len(windows.layout.fitted)
    predicted = (selection.sources.mT @ tensor.transpose(1, 2, 0)).transpose(2, 0, 1)
    for re, im, part in (
        ("re", "im", predicted[:, :fitted]),
        ("ramp_re", "ramp_im", predicted[:, fitted:]),
    ):
        spectra[rows, at[re].start : at[re].start + part.shape[1]] -= part.real
        spectra[rows, at[im].start : at[im].start + part.shape[1]] -= part.imag
    state = rows, at["state"].start
    spectra[state] = np.where(selection.sound, spectra[state], WindowState.GAP)


def _transients(batch: Batch, state: Index) -> Transients:
    """The transients of the raw rows, then of the cleaned ones, whose windows have this ``state``.

    They show in the samples, which stay as they were, unless whole windows are lost.
    """

    def find(state: Index) -> Transients:
        usable = (state == WindowState.GOOD) & batch.current.usable
        return find_transients(batch.windows, usable, batch.current.ripple)

    raw = find(batch.windows.state)
    return raw.joined(raw if np.array_equal(state, batch.windows.state) else find(state))


def _is_gain(raw: Estimate, cleaned: Estimate, coherence: Real) -> Mask:
    """[row, harmonic]: whether the expected gain outweighs the windows that cleaning loses."""
    had, has = (np.count_nonzero(each.weights, axis=1)[:, None] for each in (raw, cleaned))
    enough = has >= np.clip(had / 2, np.minimum(had, _FEWEST_WINDOWS), None)
    gains: Mask = enough & (coherence > 0) & ((1 - coherence) * had**3 < has**3)
    return gains
