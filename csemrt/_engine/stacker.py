"""Stack many stations and intervals at once, and put the results in physical units."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csemrt._core.arrays import Complex, Mask, Real
from csemrt._core.records import ChannelStack, Cleaned, Noise, Source, Stack
from csemrt._core.settings import Settings, Station
from csemrt._engine.flags import channel_flags, indices, rejections
from csemrt._engine.grid import Grid, Interval
from csemrt._engine.nominal import NominalCurrent
from csemrt._engine.spectra import SpectraBuffer, windows_before
from csemrt._signal.current import Current, measure_current
from csemrt._signal.hum import affected_by_hum
from csemrt._signal.kernels import resolved
from csemrt._signal.myer import myer_stack
from csemrt._signal.noise import noise_density
from csemrt._signal.robust import robust_stack
from csemrt._signal.transients import CONTEXT_WINDOWS, Transients
from csemrt._signal.windows import Estimate, SpectraLayout, Windows, WindowState
from csemrt._timedomain.response import with_response

_BATCH_WINDOWS = 10_000  # rows × windows
_FEWEST_WINDOWS = 3


class StackJob(NamedTuple):
    """One stack to compute: a station's spectra over an interval."""

    station: Station
    spectra: SpectraBuffer
    interval: Interval


@dataclass(frozen=True, slots=True)
class Batch:
    """Stack jobs that are computed together. Each job's channels are consecutive rows.

    Their intervals have the same window times. ``windows`` and ``current`` begin with the context.
    ``current`` has an entry for each row, or one for all. ``t`` is the time of each of the stack's
    own windows. ``response`` [row, column] is the sample that a field of one gives.
    """

    jobs: Sequence[StackJob]
    rows: list[slice]
    windows: Windows
    current: Current
    t: Real
    response: Complex


Cleaning = Callable[[Complex], list[Cleaned | None]]
"""Each row less its MT, given the factors [row, harmonic] to physical units."""
Cleaner = Callable[[Batch], tuple[Estimate, Cleaning | None]]
"""Gives a batch's raw estimate, and its `Cleaning` if there is any."""


def context(interval: Interval) -> int:
    """How many windows a stack depends on: its own, and some before."""
    return max(interval.stop - interval.first + 1, CONTEXT_WINDOWS)


def _as_running(stack: Stack) -> Stack:
    """A finished stack as a running one. Its noise stays: the message omits that more cheaply."""
    return replace(stack, response=None) if stack.response else stack


class Stacker:
    """Computes batches of stacks from window spectra, and builds their `Stack` records."""

    def __init__(
        self,
        settings: Settings,
        grid: Grid,
        layout: SpectraLayout,
        current: SpectraBuffer | NominalCurrent,
    ) -> None:
        self._settings, self._grid, self._layout, self._current = settings, grid, layout, current
        self._columns_hz = np.array(layout.columns) / grid.epoch.period_s
        self._freqs_hz = self._columns_hz[: len(layout.harmonics)]
        self._ids = {r.name: settings.identify(r, grid.epoch) for r in settings.receivers}
        self._responses = {r.name: self._response(r) for r in settings.receivers}
        self.is_robust = settings.method == "robust"
        self._last_current: tuple[Real, Current] | None = None

    def stack(
        self, jobs: Sequence[StackJob], clean: Cleaner | None, with_noise: bool
    ) -> list[Stack]:
        """Stacks in order of time. One that holds next to no samples is left out."""
        stacks: list[Stack] = []
        for batch in self._batches(jobs):
            stacks += self._records(batch, *(clean or self.leave_raw)(batch), with_noise)
        return sorted(stacks, key=lambda stack: stack.end_ns)

    def running(
        self, jobs: Sequence[StackJob], clean: Cleaner | None, finished: Sequence[Stack]
    ) -> list[Stack]:
        """Running stacks in order of time. A ``finished`` stack of the same span is reused."""
        known = {(stack.station, stack.start_ns, stack.end_ns): stack for stack in finished}
        matches = [
            known.get((j.station.name, j.interval.start_ns, j.interval.end_ns)) for j in jobs
        ]
        others = [job for job, same in zip(jobs, matches, strict=True) if same is None]
        stacks = [
            *map(_as_running, filter(None, matches)),
            *self.stack(others, clean, with_noise=False),
        ]
        return sorted(stacks, key=lambda stack: stack.end_ns)

    def leave_raw(self, batch: Batch) -> tuple[Estimate, None]:
        return self.estimate(batch.windows, batch.current, batch.t), None

    def estimate(
        self, windows: Windows, current: Current, t: Real, found: Transients | None = None
    ) -> Estimate:
        if self.is_robust:
            return robust_stack(windows, current, t, found)
        return myer_stack(windows, current, t, median=self._settings.method == "myer-median")

    def _response(self, station: Station) -> Complex:
        flat = np.ones(len(self._columns_hz), complex)
        return np.array(
            [
                (c.calibration.at(self._columns_hz) if c.calibration else flat) / c.gain
                for c in station.channels
            ]
        )

    def _batches(self, jobs: Sequence[StackJob]) -> Iterator[Batch]:
        times = {i: self._grid.times(i) for i in {job.interval for job in jobs}}
        alike: defaultdict[bytes, list[StackJob]] = defaultdict(list)
        for job in sorted(jobs, key=lambda job: job.interval.stop):
            if len(times[job.interval]):
                alike[times[job.interval].tobytes()].append(job)
        for group in alike.values():
            first = group[0]
            size = max(1, _BATCH_WINDOWS // (context(first.interval) * len(first.station.channels)))
            for start in range(0, len(group), size):
                yield self._gather(group[start : start + size], times[first.interval])

    def _gather(self, jobs: list[StackJob], t: Real) -> Batch:
        sizes = [len(job.station.channels) for job in jobs]
        ends = np.cumsum(sizes).tolist()
        rows = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        count = context(jobs[0].interval)
        windows = windows_before([(job.spectra, job.interval.stop) for job in jobs], count)
        stops, which = np.unique([job.interval.stop for job in jobs], return_inverse=True)
        current = self.measure_current(stops.tolist(), count)
        if len(stops) > 1:
            current = current.take(np.repeat(which, sizes))
        response = np.concatenate([self._responses[job.station.name] for job in jobs])
        return Batch(jobs, rows, windows, current, t, response)

    def measure_current(self, stops: list[int], count: int) -> Current:
        """The current in the ``count`` windows before each of ``stops``."""
        if isinstance(self._current, NominalCurrent):
            return self._current.measure(stops, count)
        windows = windows_before([(self._current, stop) for stop in stops], count)
        # One batch of stations after another asks about the same windows.
        if self._last_current is None or not np.array_equal(windows.spectra, self._last_current[0]):
            transmitter = self._settings.transmitter
            gain, least_a = transmitter.stream.channels[0].gain, transmitter.least_current_a
            self._last_current = windows.spectra, measure_current(windows, gain, least_a)
        return self._last_current[1]

    def _records(
        self, batch: Batch, estimate: Estimate, cleaning: Cleaning | None, with_noise: bool
    ) -> Iterator[Stack]:
        count = len(batch.t)
        windows, current = batch.windows.last(count), batch.current.last(count)
        used = np.count_nonzero(estimate.weights, axis=1)
        beyond = self._beyond_nyquist(windows)
        wanted = len(self._freqs_hz)
        known = (used >= min(_FEWEST_WINDOWS, count))[:, None] & ~current.weak & ~beyond[:, :wanted]
        length_m = self._settings.transmitter.length_m
        with np.errstate(invalid="ignore"):  # a calibration is NaN beyond its table
            scale = np.where(
                known, 1 / (batch.response[:, :wanted] * length_m), complex(np.nan, np.nan)
            )
        tf, var, dof = estimate.tf * scale, estimate.var * np.abs(scale) ** 2, estimate.dof * known
        cleaned = cleaning(scale) if cleaning else [None] * len(tf)
        astride = self._astride(batch)
        amperes, counts = np.broadcast_to(current.mean(), tf.shape), used.tolist()
        hum = affected_by_hum(windows, estimate.weights > 0, tf, var, dof, amperes)
        flags = channel_flags(windows, current, estimate, beyond[:, :wanted], astride, hum)
        rejected = rejections(windows, current, estimate, astride)
        outliers = indices(estimate.outliers)
        noises = self._noises(batch, windows, estimate, beyond) if with_noise else [None] * len(tf)
        # A fragment at the edge of a recording is no stack; a minute of unusable samples is one.
        whole = np.count_nonzero(windows.state < WindowState.EDGE, axis=1).tolist()
        touched = np.count_nonzero(windows.samples_per_period, axis=1).tolist()

        for job, rows in zip(batch.jobs, batch.rows, strict=True):
            if not any(whole[rows]) and touched[rows.start] < min(count, 5):
                continue
            channels = {
                channel.name: ChannelStack(
                    tf=tf[row],
                    var=var[row],
                    units=channel.tf_units,
                    windows=counts[row],
                    dof=dof[row],
                    outliers=outliers[row],
                    flags=flags[row],
                    rejected=rejected[row],
                    noise=noises[row],
                    cleaned=cleaned[row],
                )
                for row, channel in enumerate(job.station.channels, rows.start)
            }
            stack = self._record(job, amperes[rows.start], channels)
            if with_noise and self._layout.dense:
                stack = self._with_response(stack, job, windows.spectra[rows])
            yield stack

    def _with_response(self, stack: Stack, job: StackJob, spectra: Real) -> Stack:
        if not isinstance(self._current, SpectraBuffer):
            return stack  # there is no measured current to deconvolve
        return with_response(
            stack,
            job.station.channels,
            Windows(self._layout, spectra),
            windows_before([(self._current, job.interval.stop)], spectra.shape[-1]),
            self._settings.transmitter.stream.channels[0].gain,
            self._settings.bandwidth_hz or 0.0,
        )

    def _record(self, job: StackJob, amperes: Complex, channels: dict[str, ChannelStack]) -> Stack:
        epoch = self._grid.epoch
        length_m = self._settings.transmitter.length_m
        return Stack(
            station=job.station.name,
            start_ns=job.interval.start_ns,
            end_ns=job.interval.end_ns,
            freqs_hz=self._freqs_hz,
            period_s=epoch.period_s,
            method=self._settings.method,
            settings_id=self._ids[job.station.name],
            source=Source(
                current_a=amperes.copy(),
                length_m=length_m,
                basis=epoch.nominal.basis if epoch.nominal else "measured",
                waveform=epoch.waveform,
            ),
            channels=channels,
        )

    def _astride(self, batch: Batch) -> Mask:
        """[row, window]: whether it reaches under another waveform."""
        sizes = [rows.stop - rows.start for rows in batch.rows]
        firsts = np.repeat([job.interval.first for job in batch.jobs], sizes)
        window_indices, own = firsts[:, None] + np.arange(len(batch.t)), self._grid.window_indices
        return np.asarray((window_indices < own.start) | (window_indices >= own.stop))

    def _beyond_nyquist(self, windows: Windows) -> Mask:
        """[row, column]: whether it is above the Nyquist frequency of the row's lowest rate."""
        rates = np.where(windows.state == WindowState.GOOD, windows.samples_per_period, 2.0**40)
        lowest, which = np.unique(rates.min(axis=1), return_inverse=True)
        beyond: Mask = ~np.array([resolved(self._layout.columns, n) for n in lowest.tolist()])
        return beyond[which]

    def _noises(
        self, batch: Batch, windows: Windows, estimate: Estimate, beyond: Mask
    ) -> list[Noise | None]:
        """Each row's noise spectrum.

        With the transmitter off there is no TF, but there is noise.
        """
        used = estimate.weights > 0
        quiet = (windows.state == WindowState.GOOD) & ~batch.current.usable[:, -len(batch.t) :]
        used = np.where(used.sum(axis=1, keepdims=True) >= _FEWEST_WINDOWS, used, quiet)
        period_s, tapered = self._grid.epoch.period_s, self._settings.tapered
        asd = noise_density(windows, used, batch.t, period_s, tapered) / np.abs(batch.response)
        rising = np.argsort(self._columns_hz)
        freqs_hz, known = self._columns_hz[rising], (np.isfinite(asd) & ~beyond)[:, rising]
        units = (channel.noise_units for job in batch.jobs for channel in job.station.channels)
        noises: list[Noise | None] = []
        counts = np.count_nonzero(known, axis=1).tolist()
        for row, (values, unit) in enumerate(zip(asd[:, rising], units, strict=True)):
            if counts[row] == len(freqs_hz):
                noises.append(Noise(freqs_hz=freqs_hz, asd=values, units=unit))
            elif counts[row]:
                where = known[row]
                noises.append(Noise(freqs_hz=freqs_hz[where], asd=values[where], units=unit))
            else:
                noises.append(None)
        return noises
