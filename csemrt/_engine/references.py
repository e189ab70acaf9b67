"""Synchronises the receivers' stacks with MT references that come early, late or not at all.

A stack waits for the references until they are declared late. It then goes out with those at hand,
and is kept, to be *amended* when the rest arrive. A stack that can no longer be amended from memory
is marked as stale, and recomputed from the store.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from csemrt._core.settings import MtSettings
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL
from csemrt._engine.grid import Grid, Interval
from csemrt._engine.schedule import StackSchedule
from csemrt._engine.stacker import StackJob
from csemrt._engine.subtraction import Subtractor, TrainingProgress
from csemrt._mt.segments import MEMORY_WINDOWS, SEGMENT_CONTEXT, SEGMENT_WINDOWS
from csemrt._mt.selection import ReferenceSelection

_KEPT_WINDOWS = 4096  # how long the references' windows are kept for receivers that lag
_TRAINING_COST = 3.5  # of a channel, in windows stacked
_MOST_RUNS = 64
_MOST_MISSED = 100_000


class MissedSpan(NamedTuple):
    """A span of true time in which a stream may have samples that the engine has not had.

    It is ``opening`` if it lies before the stream's first block.
    """

    station: str
    start_ns: int
    end_ns: int
    opening: bool


class ReferenceReport(NamedTuple):
    """The state of MT subtraction. The first two are by reference, and the others by receiver."""

    selections: dict[str, list[tuple[Interval, ReferenceSelection]]]
    behind_ns: dict[str, int]
    progress: dict[str, TrainingProgress]
    cleaning: set[str]


class _IssuedStacks:
    """Which of a receiver's stacks have gone out, by their numbers on the grid."""

    def __init__(self) -> None:
        self.runs: deque[range] = deque(maxlen=_MOST_RUNS)
        self.kept: set[int] = set()
        """Stacks that went out before a reference came, and can still be amended."""
        self.invalid: deque[range] = deque(maxlen=_MOST_RUNS)
        """Stacks whose training differs from what the stored samples give."""
        self.forgotten = BEFORE_ALL
        """The windows before this window may be gone."""

    def has(self, number: int) -> bool:
        return any(number in run for run in self.runs)


def _add_run(runs: deque[range], numbers: range) -> None:
    """Add to a list of runs, joining the last one if they touch."""
    if runs and numbers.start <= runs[-1].stop and runs[-1].start <= numbers.stop:
        last = runs.pop()
        numbers = range(min(last.start, numbers.start), max(last.stop, numbers.stop))
    runs.append(numbers)


class ReferenceSync:
    """Holds one epoch's stacks until the MT references arrive, and tracks what to amend.

    ``most_waiting`` is how many windows a receiver may hold while it waits.
    """

    def __init__(
        self,
        mt: MtSettings,
        schedules: Mapping[str, StackSchedule],
        subtractor: Subtractor,
        grid: Grid,
        most_waiting: int,
    ) -> None:
        self.mt, self.grid, self._schedules = mt, grid, schedules
        self._most_waiting = min(most_waiting, _KEPT_WINDOWS // 2)
        self.subtractor = subtractor
        self._waited: tuple[int, float] | None = None  # for which window, and how long
        self._issued = {name: _IssuedStacks() for name in schedules if name not in mt.references}
        self._newest = BEFORE_ALL  # the latest stop of a stack that has gone out
        self._ready = dict.fromkeys(mt.stations, BEFORE_ALL)
        self._touched: dict[str, set[int]] = {name: set() for name in mt.stations}
        self._limit = BEFORE_ALL
        self._wanted: dict[str, int] = {}
        self._last_stop = BEFORE_ALL  # the stop of the stack that went out last
        self._dirty = False
        self._paused: set[str] = set()
        """The references that fell silent with the receivers. They are waited for on resuming."""
        self.late: dict[str, int] = {}
        """The references that are not waited for until they catch up, and the window missed."""
        self.missed_spans: deque[MissedSpan] = deque(maxlen=_MOST_MISSED)
        self.selections: dict[str, deque[tuple[Interval, ReferenceSelection]]] = {
            name: deque(maxlen=_MOST_RUNS) for name in mt.stations
        }
        """For each reference, the latest selections that it had come in time for."""

    @property
    def waiting_for(self) -> int | None:
        """The window that the references must reach for all that is held to go out."""
        return max(self._wanted.values(), default=None)

    def reached(self, window_index: int) -> bool:
        return self._limit >= window_index

    def wait(self, seconds: float, most_s: float) -> None:
        """Count time spent waiting for the references, and give up on them after ``most_s``."""
        index, waited_s = self._waited or (None, 0.0)
        if index is None or self.reached(index):
            index, waited_s = self.waiting_for, 0.0
        self._waited = None
        if index is not None and waited_s >= most_s:
            self.give_up(index)
        elif index is not None:
            self._waited = index, waited_s + seconds

    def report(self) -> ReferenceReport:
        """How the references have done since the last report."""
        return ReferenceReport(
            {name: self.take_selections(name) for name in self.mt.stations},
            {name: self.behind_ns(name) for name in self.mt.stations},
            dict(self.subtractor.progress),
            set(self.subtractor.cleaning),
        )

    def behind_ns(self, reference: str) -> int:
        """How far a late reference lags the last stack. Zero if it is on time, or silent."""
        stream = self._schedules[reference].stream
        sending = stream.head_ns != BEFORE_ALL and self._ready[reference] != AFTER_ALL
        windows = (
            max(self._last_stop - stream.settled, 0) if sending and reference in self.late else 0
        )
        return windows * self.grid.period_ns

    @property
    def front_ns(self) -> int:
        """The end of the stack that went out last."""
        return self.grid.start_ns(self._last_stop)

    def give_up(self, window_index: int) -> None:
        """Stop waiting for the references that have not reached a window."""
        self.late |= {name: window_index for name, at in self._ready.items() if at < window_index}
        self._dirty = True

    def take_dirty(self) -> bool:
        """Whether the receivers may have something to do, though no samples have come."""
        dirty, self._dirty = self._dirty, False
        return dirty

    def note_progress(self, silent: Mapping[str, bool]) -> bool:
        """Update how far the references have come. Returns whether the receivers may have work."""
        was, pause = self._limit, self._issued.keys() <= silent.keys()
        paused = self._ready if pause else self._paused
        self._paused = {name for name in paused if name in silent and name not in self.late}
        for name in self._ready:
            settled = self._schedules[name].stream.settled
            given_up = name in silent and (pause or name not in self._paused)
            self._ready[name] = AFTER_ALL if given_up else settled
            if settled >= max(self._last_stop, self.late.get(name, AFTER_ALL)):
                del self.late[name]
        on_time = (ready for name, ready in self._ready.items() if name not in self.late)
        self._limit = min(on_time, default=AFTER_ALL)
        return self._limit != was or any(self._touched.values())

    def changed(self, station: str | None, window_indices: Sequence[int]) -> None:
        """Take note of new or changed windows of a station, or, for None, of the current."""
        span = range(min(window_indices), max(window_indices) + 1)
        self.subtractor.forget(station, span)
        if span.start >= self._newest:
            return
        numbers = self._affected_stacks(span)
        if station in self._touched:
            self._touched[station].update(numbers)
        for name in self._issued if station is None else self._issued.keys() & {station}:
            issued = self._issued[name]
            if span.start - SEGMENT_CONTEXT - SEGMENT_WINDOWS < issued.forgotten:
                _add_run(issued.invalid, self._affected_stacks(span, AFTER_ALL))
            self._schedules[name].stale.update(filter(issued.has, numbers))

    def missed(self, station: str, head_ns: int, start_ns: int, end_ns: int) -> None:
        """Record a span that a stream's jump filter kept out, or that the stream jumped over."""
        if end_ns > head_ns:
            start_ns = max(head_ns, min(start_ns, end_ns - MEMORY_WINDOWS * self.grid.period_ns))
        self.missed_spans.append(MissedSpan(station, start_ns, end_ns, head_ns == BEFORE_ALL))

    def take_missed(self) -> list[MissedSpan]:
        """The spans missed since the last call, joined where they lie within a period."""
        joined: list[MissedSpan] = []
        for missed_span in sorted(self.missed_spans):
            last = joined[-1] if joined else missed_span
            alike = (last.station, last.opening) == (missed_span.station, missed_span.opening)
            if joined and alike and missed_span.start_ns <= last.end_ns + self.grid.period_ns:
                joined[-1] = last._replace(end_ns=max(last.end_ns, missed_span.end_ns))
            else:
                joined.append(missed_span)
        self.missed_spans.clear()
        return joined

    def take_selections(self, reference: str) -> list[tuple[Interval, ReferenceSelection]]:
        selections = list(self.selections[reference])
        self.selections[reference].clear()
        return selections

    def invalidate(self, missed_span: MissedSpan) -> list[tuple[str, Interval]]:
        """Mark as stale the coming stacks that depend on a missed span which the store holds.

        Returns the affected stacks that have gone out already.
        """
        window_indices = self.grid.touching(missed_span.start_ns, missed_span.end_ns)
        own = missed_span.station in self._issued and missed_span.station not in self._ready
        names = [missed_span.station] if own else list(self._issued)
        numbers = self._affected_stacks(window_indices, AFTER_ALL)
        for name in names:
            _add_run(self._issued[name].invalid, numbers)
        return [
            (name, self.grid.stack(number))
            for name in names
            for number in filter(self._issued[name].has, numbers)
        ]

    def train(self, stations: Iterable[str], limit: int, most_windows: float) -> bool:
        """Do a turn of the training that these stations need, to stack up to a window at most.

        Stacking would do it too, but all at once. Returns whether there was any to do.
        """
        due: defaultdict[int, list[str]] = defaultdict(list)
        for name in stations:
            settled = self._schedules[name].stream.settled
            stop = min(settled, limit, self._limit)
            if stop > max(settled - SEGMENT_WINDOWS, BEFORE_ALL):
                due[stop // SEGMENT_WINDOWS].append(name)
        most_rows = most_windows / _TRAINING_COST
        return any(self.subtractor.train(names, up_to, most_rows) for up_to, names in due.items())

    def hold(self, station: str, ready: int, limit: int) -> int:
        """Lower ``limit``, the window that a station may stack up to, while references lag.

        The station's own windows are ready up to ``ready``.
        """
        if station not in self._issued:
            return limit
        self._wanted.pop(station, None)
        if self._limit < min(ready, limit):
            self._wanted[station] = min(ready, limit)
        return min(limit, max(self._limit, ready - self._most_waiting))

    def amendments(self) -> list[StackJob]:
        """The stacks to clean again, now that a reference has come for them."""
        numbers: set[int] = set()
        for name, touched in self._touched.items():
            due = {n for n in touched if self.grid.stack(n).stop <= self._ready[name]}
            numbers |= due
            touched -= due
        jobs = []
        for number in sorted(numbers):
            interval = self.grid.stack(number)
            for name, issued in self._issued.items():
                schedule = self._schedules[name]
                if number in issued.kept and not self._is_invalid(issued, interval, number):
                    jobs.append(
                        StackJob(schedule.stream.station, schedule.stream.spectra, interval)
                    )
                elif issued.has(number):
                    schedule.stale.add(number)
        return jobs

    def sent(self, stacks: Sequence[StackJob], running: Sequence[StackJob]) -> None:
        """Take note of the stacks that go out."""
        slowest = min(self._schedules[name].stream.settled for name in self._ready)
        stops = (j.interval.stop for j in (*stacks, *running) if j.station.name in self._issued)
        self._last_stop = max(stops, default=self._last_stop)
        self._newest = max(self._newest, self._last_stop)
        for station, _, interval in stacks:
            if issued := self._issued.get(station.name):
                number = self.grid.number(interval.start_ns)
                _add_run(issued.runs, range(number, number + 1))
                if self._is_invalid(issued, interval, number):
                    self._schedules[station.name].stale.add(number)
                elif slowest < interval.stop:
                    issued.kept.add(number)
        for name, selections in self.selections.items():
            selections += [v for v in self.subtractor.selections if self._had_data(v[0], name)]
        self.subtractor.selections.clear()

    def _had_data(self, interval: Interval, reference: str) -> bool:
        """Whether a selection reflects a reference's quality.

        It does not if the reference's samples are yet to come, or if all stations paused.
        """
        cut_short = interval.first <= self._schedules[reference].stream.settled + 1 <= interval.stop
        paused = cut_short and reference in self._paused
        return interval.stop <= self._ready[reference] and not paused

    def oldest(self, station: str) -> int:
        """Drop what a station no longer needs, and return the first window that it does."""
        schedule = self._schedules[station]
        oldest, settled = schedule.oldest, schedule.stream.settled
        if issued := self._issued.get(station):
            if issued.kept:
                slowest = min(self._schedules[name].stream.settled for name in self._ready)
                expired = max(slowest, settled - self._most_waiting)
                issued.kept = {n for n in issued.kept if self.grid.stack(n).stop > expired}
                starts = (self.grid.stack(number).first for number in issued.kept)
                oldest = min(oldest, min(starts, default=AFTER_ALL) - 2 * SEGMENT_CONTEXT)
            # Samples may still come for these, and their segments must then be made again.
            open_from = settled - schedule.stream.horizon_ns // self.grid.period_ns - 2
            unmade = self.subtractor.training.prune(station, oldest)
            oldest = min(oldest, unmade, open_from - SEGMENT_CONTEXT - SEGMENT_WINDOWS)
            issued.forgotten = oldest
        return min(oldest, settled - _KEPT_WINDOWS) if station in self._ready else oldest

    def pending_stacks(self, station: str) -> set[int]:
        """The numbers of a station's stacks that have gone out, and are yet to be amended."""
        return self._issued[station].kept if station in self._issued else set()

    def _is_invalid(self, issued: _IssuedStacks, interval: Interval, number: int) -> bool:
        fastest = max(self._schedules[name].stream.settled for name in self._ready)
        forgotten = min(interval.first, interval.stop - MEMORY_WINDOWS) <= fastest - _KEPT_WINDOWS
        return forgotten or any(number in run for run in issued.invalid)

    def _affected_stacks(self, window_indices: range, until: int | None = None) -> range:
        """The stacks whose cleaning depends on these windows, of those that end by ``until``."""
        grid = self.grid
        last = min(window_indices.stop + MEMORY_WINDOWS, self._newest if until is None else until)
        return range(
            grid.number(grid.centre_ns(window_indices.start)),
            grid.number(grid.centre_ns(last - 1)) + 1,
        )
