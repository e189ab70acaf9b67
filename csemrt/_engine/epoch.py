"""The engine for one waveform: every station's stream, and when their stacks go out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from csemrt._core.records import Block, Span, Stack
from csemrt._core.settings import Settings, Station, WaveformEpoch
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS
from csemrt._engine.grid import Grid, Interval
from csemrt._engine.nominal import NominalCurrent
from csemrt._engine.references import ReferenceSync
from csemrt._engine.schedule import StackSchedule
from csemrt._engine.spectra import transform_windows
from csemrt._engine.stacker import Cleaner, Stacker, StackJob, context
from csemrt._engine.stream import Stream, TimeJumpFilter
from csemrt._engine.subtraction import Subtractor, TooNear
from csemrt._mt.segments import MEMORY_WINDOWS
from csemrt._signal.windows import SpectraLayout
from csemrt._timedomain.response import harmonic_count

FEWEST_SAMPLES_PER_PERIOD = 4
MOST_SAMPLES_PER_PERIOD = 250_000
_BUFFER_NS = 24 * NS
_BATCH_BUFFER_PERIODS = 48  # enough to transform a lone station's windows in full batches
_CURRENT_WINDOWS = 4096  # how long the current's windows are kept for receivers that lag
_WAITING_WINDOWS = 200_000  # of all channels together, while the current lags
_MT_COST = 1.35  # of a stack that is cleaned, in raw ones


@dataclass(slots=True)
class EngineOutput:
    """The stacks that one call of `Engine.advance` gives.

    ``stale`` names the stacks to compute again, from all the samples that there now are.
    ``amended`` stacks have gone out before, and are now cleaned with a reference that came late.
    """

    stacks: list[Stack] = field(default_factory=list)
    running: list[Stack] = field(default_factory=list)
    stale: list[Span] = field(default_factory=list)
    amended: list[Stack] = field(default_factory=list)


class EpochEngine:
    """Buffers, transforms and stacks every station's samples under one waveform.

    `Engine` routes blocks here, and describes the methods that the two share. The *shared* stations
    are the transmitter and the MT references, on which every other station's stacks depend.
    """

    def __init__(
        self,
        settings: Settings,
        epoch: WaveformEpoch,
        live: bool,
        new: bool,
        too_near: TooNear | None,
    ) -> None:
        self.grid = grid = Grid(epoch, settings.stack_ns, settings.tapered)
        self._live, self._new = live, new
        self._layout = SpectraLayout(
            epoch.harmonics,
            harmonic_count(epoch.period_s, settings.bandwidth_hz),
            period_s=epoch.period_s,
        )
        buffer_ns = max(_BUFFER_NS, 0 if live else _BATCH_BUFFER_PERIODS * grid.period_ns)

        def stream(station: Station) -> Stream:
            return Stream(station, grid, self._layout, settings.tapered, buffer_ns)

        self._schedules = {r.name: StackSchedule(stream(r), grid) for r in settings.receivers}
        self._current = stream(settings.transmitter.stream)
        self._current_filter = self._new_jump_filter(self._current, self._missed_current)
        self._inputs = {
            name: [(schedule.stream, self._new_jump_filter(schedule.stream, schedule.missed))]
            for name, schedule in self._schedules.items()
        }
        self._nominal = epoch.nominal and NominalCurrent(epoch.nominal, settings.transmitter, grid)
        current_inputs = self._inputs.setdefault(self._current.station.name, [])
        if not self._nominal:
            current_inputs.append((self._current, self._current_filter))
        self._stacker = Stacker(
            settings, grid, self._layout, self._nominal or self._current.spectra
        )
        self._silent: dict[str, bool] = {}
        self._dirty: set[str] = set()
        self._shared = {self._current.station.name, *(settings.mt.stations if settings.mt else ())}
        self._shared_pending: list[str] = []  # stacked with the next receivers
        self._current_ready = self._nominal.ready if self._nominal else BEFORE_ALL
        per_stack = context(grid.trailing(max(grid.window_indices.start, 0) + 2**20))
        rows = sum(len(r.channels) for r in settings.receivers)
        self._most_waiting = max(2 * per_stack, _WAITING_WINDOWS // max(rows, 1))
        self._current_windows = max(_CURRENT_WINDOWS, 4 * per_stack)
        self.mt: ReferenceSync | None = None
        self._clean: Cleaner | None = None
        if mt := settings.mt:
            streams = {name: schedule.stream for name, schedule in self._schedules.items()}
            subtractor = Subtractor(mt, streams, self._stacker, self._layout, too_near)
            self.mt = ReferenceSync(mt, self._schedules, subtractor, grid, self._most_waiting)
            self._clean = subtractor.clean

    def offer(self, block: Block) -> bool:
        """Buffer a block. Returns False if its rate is too low or too high for the period."""
        are_readings = self._nominal is not None and self.take_readings(block)
        samples_per_period = block.rate_hz * self.grid.epoch.period_s
        fits = FEWEST_SAMPLES_PER_PERIOD <= samples_per_period <= MOST_SAMPLES_PER_PERIOD
        if fits and len(block.data):
            self.push(block)
        return fits or are_readings

    def push(self, block: Block) -> None:
        epoch, margin_ns = self.grid.epoch, 2 * self.grid.period_ns
        end_ns = block.end_ns
        for stream, jump_filter in self._inputs.get(block.station, ()):
            clock = stream.station.clock
            span = clock.true_ns(block.t0_ns), clock.true_ns(end_ns)
            if span[1] <= epoch.from_ns or not stream.wants(block):
                continue
            if min(span[0], stream.head_ns) - margin_ns >= epoch.until_ns:
                continue
            if self._live:
                jump_filter.admit(block, *span)
            else:
                stream.write(block, *span)
            if self._silent.pop(block.station, None) is not None or stream.dirty:
                self._dirty.add(block.station)

    def take_readings(self, block: Block) -> bool:
        """Pass a block to the nominal current. Returns whether it is one of current readings."""
        if not self._nominal or block.station != self._current.station.name:
            return False
        window_indices, unknown = self._nominal.add(block)
        for schedule in self._schedules.values() if window_indices else ():
            schedule.note_changes(window_indices)
        if self.mt and window_indices:
            self.mt.changed(None, window_indices)
        for span in unknown if self._live else ():
            self._missed_current(*span)
        self._current_ready = self._nominal.ready
        self._dirty.update(self._schedules)
        return True

    def silence(self, station: str, for_good: bool) -> None:
        if self._nominal and station == self._current.station.name:
            self._current_ready = AFTER_ALL
            self._dirty.update(self._schedules)
        for _, jump_filter in self._inputs.get(station, ()):
            jump_filter.release()
            self._silent[station] = for_good
            self._dirty.add(station)

    @property
    def busy(self) -> bool:
        return bool(self._dirty)

    def advance(self, output: EngineOutput, most_windows: float) -> None:
        affects_all = self.mt is not None and self.mt.take_dirty()
        if affects_all or self._dirty & self._shared:
            self._advance_shared(affects_all)
        receivers = self._take_dirty_receivers(most_windows / _MT_COST if self.mt else most_windows)
        worked = self._transform(receivers)
        self._note_windows(receivers)
        if most_windows < math.inf and (worked or self._train(receivers, most_windows)):
            self._dirty.update(receivers)  # they are stacked in a turn of their own
        elif self._shared_pending or receivers:
            names, self._shared_pending = (*self._shared_pending, *receivers), []
            self._stack(
                [self._schedules[name] for name in names if name in self._schedules], output
            )

    def pending_stacks(self) -> list[Span]:
        return [
            Span(name, *self.grid.stack(number)[:2])
            for name, schedule in self._schedules.items()
            for number in sorted(
                schedule.open
                | schedule.stale
                | (self.mt.pending_stacks(name) if self.mt else set())
            )
        ]

    def heads(self) -> list[tuple[str, int]]:
        past_ns = self.grid.epoch.until_ns + 2 * self.grid.period_ns
        return [
            (name, stream.head_ns)
            for name, inputs in self._inputs.items()
            for stream, _ in inputs
            if BEFORE_ALL < stream.head_ns < past_ns
        ]

    def held(self) -> list[Span]:
        return [
            Span(name, *span)
            for name, inputs in self._inputs.items()
            for _, jump_filter in inputs
            for span in jump_filter.held
        ]

    def _advance_shared(self, affects_all: bool) -> None:
        """Transform the shared stations' windows, and mark the receivers that wait as dirty."""
        self._shared_pending = [name for name in self._inputs if name in self._shared]
        self._transform(self._shared_pending)
        affects_all |= not self._nominal and self._note_current()
        self._note_windows(self._shared_pending)
        affects_all |= self.mt is not None and self.mt.note_progress(self._silent)
        self._dirty = self._dirty.union(self._schedules if affects_all else ()) - self._shared

    def _take_dirty_receivers(self, most_windows: float) -> list[str]:
        names, windows = [], 0
        for name in filter(self._dirty.__contains__, self._schedules if self._dirty else ()):
            names.append(name)
            schedule = self._schedules[name]
            windows += schedule.pending * len(schedule.stream.station.channels)
            if windows >= most_windows:
                break
        self._dirty.difference_update(names)
        return names

    def _transform(self, names: list[str]) -> bool:
        """Transform these stations' ready windows. Returns whether there were any."""
        streams = (stream for name in names for stream, _ in self._inputs[name])
        jobs = [job for s in streams for job in s.jobs(everything=s.station.name in self._silent)]
        transform_windows(jobs, self._layout)
        return bool(jobs)

    def _note_windows(self, names: list[str]) -> None:
        for name in names:
            schedule = self._schedules.get(name)
            if schedule and (window_indices := schedule.stream.transformed):
                schedule.stream.transformed = []
                schedule.note_windows(window_indices)
                if self.mt:
                    self.mt.changed(name, window_indices)

    def _train(self, names: list[str], most_windows: float) -> bool:
        """Do a turn of these stations' MT training. Returns whether any was due."""
        return self.mt is not None and self.mt.train(names, self._current_ready, most_windows)

    def _new_jump_filter(
        self, stream: Stream, missed: Callable[[int, int], None]
    ) -> TimeJumpFilter:
        def report_missed(start_ns: int, end_ns: int) -> None:
            missed(start_ns, end_ns)
            self._dirty.add(stream.station.name)
            if self.mt:
                self.mt.missed(stream.station.name, stream.head_ns, start_ns, end_ns)

        return TimeJumpFilter(stream, self.grid, report_missed, self._new)

    def _note_current(self) -> bool:
        """Tell the schedules of the current's new windows. Returns whether they have work."""
        window_indices, self._current.transformed = self._current.transformed, []
        for schedule in self._schedules.values() if window_indices else ():
            schedule.note_changes(window_indices)
        if self.mt and window_indices:
            self.mt.changed(None, window_indices)
        silent = self._current.station.name in self._silent
        was = self._current_ready
        self._current_ready = AFTER_ALL if silent else self._current.settled
        return bool(window_indices) or was != self._current_ready

    def _missed_current(self, start_ns: int, end_ns: int) -> None:
        self._dirty.update(self._schedules)
        for schedule in self._schedules.values():
            schedule.missed(start_ns, end_ns)

    def _stack(self, schedules: list[StackSchedule], output: EngineOutput) -> None:
        if self.mt:
            output.amended += self._stacker.stack(
                self.mt.amendments(), self._clean, with_noise=True
            )
        stacks: list[StackJob] = []
        running: list[StackJob] = []
        for schedule in schedules:
            self._collect(schedule, stacks, running)
        finished = self._stacker.stack(stacks, self._clean, with_noise=True)
        output.stacks += finished
        output.running += self._stacker.running(running, self._clean, finished)
        if self.mt:
            self.mt.sent(stacks, running)
        for schedule in schedules:
            name = schedule.stream.station.name
            schedule.forget_before(self.mt.oldest(name) if self.mt else schedule.oldest)
            if schedule.stale:
                output.stale += [Span(name, i.start_ns, i.end_ns) for i in schedule.take_stale()]
        settled, reach = self._current.settled, self._current_windows + MEMORY_WINDOWS
        self._current.spectra.keep(settled - reach, settled + reach)

    def _collect(
        self, schedule: StackSchedule, stacks: list[StackJob], running: list[StackJob]
    ) -> None:
        stream = schedule.stream
        own = ready = stream.settled
        for_good = self._silent.get(stream.station.name)
        if for_good is not None:
            # Whatever the samples reach the end of is as complete as it will get.
            reached = self.grid.window_from(stream.head_ns - self.grid.period_ns // 4)
            own = AFTER_ALL if for_good else max(own, reached)
        limit = max(self._current_ready, ready - self._most_waiting)
        if self.mt:
            limit = self.mt.hold(stream.station.name, ready, limit)
        for interval in schedule.take_due(min(own, limit)):
            if self._current_forgotten(interval):
                schedule.missed(interval.start_ns, interval.end_ns)
            else:
                stacks.append(StackJob(stream.station, stream.spectra, interval))
        for interval in schedule.take_running(min(ready, limit)):
            if self._live and not self._current_forgotten(interval):
                running.append(StackJob(stream.station, stream.spectra, interval))

    def _current_forgotten(self, interval: Interval) -> bool:
        """Whether only the store can know the current under a stack."""
        if self._nominal:
            return self._live and interval.end_ns <= (self._nominal.since_ns or BEFORE_ALL)
        since_ns = self._current_filter.since_ns
        if since_ns is None:
            return False
        too_old = interval.stop - context(interval) < self._current.settled - self._current_windows
        return too_old or interval.end_ns <= since_ns
