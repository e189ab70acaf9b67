"""Keep the receivers' stacks in step with references that come sooner, later or not at all.

A stack waits for the references until they are declared late. It then goes out with those at
hand, and is kept, to be *amended* when the rest arrive. What can no longer be put right from
memory is named as stale, for the store to decide.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from csemrt._engine.grid import Grid, Interval
from csemrt._engine.lane import Lane
from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL, Mt
from csemrt._engine.stacker import Stacker, StackJob
from csemrt._mt.lessons import CONTEXT_STEPS, LESSON_STEPS, MEMORY_STEPS
from csemrt._mt.panel import Verdict
from csemrt._mt.subtraction import Subtractor
from csemrt._signal.windows import Layout

_KEPT_STEPS = 4096  # how long the references' windows are kept for receivers that lag
_TRAINING_COST = 3.5  # of a channel, in windows stacked
_MOST_RUNS = 64
_MOST_DOUBTS = 100_000


class Unseen(NamedTuple):
    """A span of true time in which a stream may have samples that the engine has not had.

    It is ``opening`` if it lies before the stream's first block.
    """

    station: str
    start_ns: int
    end_ns: int
    opening: bool


class _Account:
    """Which of a receiver's stacks have gone out, by their numbers on the grid."""

    def __init__(self) -> None:
        self.runs: deque[range] = deque(maxlen=_MOST_RUNS)
        self.kept: set[int] = set()
        """Went out before a reference came, and can still be amended."""
        self.spoilt: deque[range] = deque(maxlen=_MOST_RUNS)
        """Their training differs from what the stored samples give."""
        self.forgotten = BEFORE_ALL
        """The windows before this step may be gone."""

    def issued(self, number: int) -> bool:
        return any(number in run for run in self.runs)


def _note(runs: deque[range], numbers: range) -> None:
    """Add to a list of runs, joining the last one if they touch."""
    if runs and numbers.start <= runs[-1].stop and runs[-1].start <= numbers.stop:
        last = runs.pop()
        numbers = range(min(last.start, numbers.start), max(last.stop, numbers.stop))
    runs.append(numbers)


class Liaison:
    """The engine's part in MT subtraction. ``patience`` is how many steps a receiver may hold."""

    def __init__(
        self,
        mt: Mt,
        lanes: Mapping[str, Lane],
        stacker: Stacker,
        grid: Grid,
        layout: Layout,
        patience: int,
    ) -> None:
        self.mt, self.grid, self._lanes = mt, grid, lanes
        self._patience = min(patience, _KEPT_STEPS // 2)
        streams = {name: lane.stream for name, lane in lanes.items()}
        self.subtractor = Subtractor(mt, streams, stacker, layout)
        stacker.clean = self.subtractor.clean
        self._accounts = {name: _Account() for name in lanes if name not in mt.references}
        self._newest = BEFORE_ALL  # the latest stop of a stack that has gone out
        self._ready = dict.fromkeys(mt.stations, BEFORE_ALL)
        self._touched: dict[str, set[int]] = {name: set() for name in mt.stations}
        self._limit = BEFORE_ALL
        self._wanted: dict[str, int] = {}
        self._front = BEFORE_ALL  # the stop of the stack that went out last
        self._stirred = False
        self._paused: set[str] = set()
        """Fell silent with the receivers, so they are waited for again when those resume."""
        self.late: dict[str, int] = {}
        """The references that are not waited for until they catch up, and the step they missed."""
        self._unseen: deque[Unseen] = deque(maxlen=_MOST_DOUBTS)
        self.verdicts: dict[str, deque[tuple[Interval, Verdict]]] = {
            name: deque(maxlen=_MOST_RUNS) for name in mt.stations
        }
        """For each reference, the latest verdicts that it had come in time for."""

    @property
    def waiting_for(self) -> int | None:
        """The step that the references must reach for all that is held to go out."""
        return max(self._wanted.values(), default=None)

    def reached(self, step: int) -> bool:
        return self._limit >= step

    def behind_ns(self, reference: str) -> int:
        """How far a late reference lags the last stack. Zero if it is on time, or silent."""
        stream = self._lanes[reference].stream
        sending = stream.head_ns != BEFORE_ALL and self._ready[reference] != AFTER_ALL
        steps = max(self._front - stream.settled, 0) if sending and reference in self.late else 0
        return steps * self.grid.period_ns

    @property
    def front_ns(self) -> int:
        """The end of the stack that went out last."""
        return self.grid.start_ns(self._front)

    def give_up(self, step: int) -> None:
        """Stop waiting for the references that have not reached a step."""
        self.late |= {name: step for name, ready in self._ready.items() if ready < step}
        self._stirred = True

    def take_stirred(self) -> bool:
        """Whether the receivers may have something to do, though no samples have come."""
        stirred, self._stirred = self._stirred, False
        return stirred

    def note_progress(self, silent: Mapping[str, bool]) -> bool:
        """See how far the references have come. Returns whether all may have something to do."""
        was, pause = self._limit, self._accounts.keys() <= silent.keys()
        paused = self._ready if pause else self._paused
        self._paused = {name for name in paused if name in silent and name not in self.late}
        for name in self._ready:
            settled = self._lanes[name].stream.settled
            given_up = name in silent and (pause or name not in self._paused)
            self._ready[name] = AFTER_ALL if given_up else settled
            if settled >= max(self._front, self.late.get(name, AFTER_ALL)):
                del self.late[name]
        on_time = (ready for name, ready in self._ready.items() if name not in self.late)
        self._limit = min(on_time, default=AFTER_ALL)
        return self._limit != was or any(self._touched.values())

    def changed(self, station: str | None, steps: Sequence[int]) -> None:
        """Take note of new or changed windows of a station, or, for None, of the current."""
        span = range(min(steps), max(steps) + 1)
        self.subtractor.forget(station, span)
        if span.start >= self._newest:
            return
        numbers = self._bearing(span)
        if station in self._touched:
            self._touched[station].update(numbers)
        for name in self._accounts if station is None else self._accounts.keys() & {station}:
            account = self._accounts[name]
            if span.start - CONTEXT_STEPS - LESSON_STEPS < account.forgotten:
                _note(account.spoilt, self._bearing(span, AFTER_ALL))
            self._lanes[name].stale.update(filter(account.issued, numbers))

    def missed(self, station: str, head_ns: int, start_ns: int, end_ns: int) -> None:
        """Take note of a span that a stream's gate kept out, or leapt over from its head."""
        if end_ns > head_ns:
            start_ns = max(head_ns, min(start_ns, end_ns - MEMORY_STEPS * self.grid.period_ns))
        self._unseen.append(Unseen(station, start_ns, end_ns, head_ns == BEFORE_ALL))

    def take_unseen(self) -> list[Unseen]:
        """The spans missed since the last call, joined where they lie within a period."""
        joined: list[Unseen] = []
        for unseen in sorted(self._unseen):
            last = joined[-1] if joined else unseen
            alike = (last.station, last.opening) == (unseen.station, unseen.opening)
            if joined and alike and unseen.start_ns <= last.end_ns + self.grid.period_ns:
                joined[-1] = last._replace(end_ns=max(last.end_ns, unseen.end_ns))
            else:
                joined.append(unseen)
        self._unseen.clear()
        return joined

    def take_verdicts(self, reference: str) -> list[tuple[Interval, Verdict]]:
        verdicts = list(self.verdicts[reference])
        self.verdicts[reference].clear()
        return verdicts

    def spoil(self, unseen: Unseen) -> list[tuple[str, Interval]]:
        """Learn that there are such samples. The stacks to come that they bear on will be stale.

        Returns those that have gone out already.
        """
        steps = self.grid.touching(unseen.start_ns, unseen.end_ns)
        own = unseen.station in self._accounts and unseen.station not in self._ready
        names = [unseen.station] if own else list(self._accounts)
        numbers = self._bearing(steps, AFTER_ALL)
        for name in names:
            _note(self._accounts[name].spoilt, numbers)
        return [
            (name, self.grid.stack(number))
            for name in names
            for number in filter(self._accounts[name].issued, numbers)
        ]

    def train(self, stations: Iterable[str], limit: int, most_windows: float) -> bool:
        """Do a turn of the training that these stations need, to stack up to a step at most.

        Stacking would do it too, but all at once. Returns whether there was any to do.
        """
        due: defaultdict[int, list[str]] = defaultdict(list)
        for name in stations:
            settled = self._lanes[name].stream.settled
            stop = min(settled, limit, self._limit)
            if stop > max(settled - LESSON_STEPS, BEFORE_ALL):
                due[stop // LESSON_STEPS].append(name)
        most_rows = most_windows / _TRAINING_COST
        return any(self.subtractor.train(names, up_to, most_rows) for up_to, names in due.items())

    def hold(self, station: str, ready: int, limit: int) -> int:
        """Lower the step that a station may stack up to. Its windows are ``ready`` up to one."""
        if station not in self._accounts:
            return limit
        self._wanted.pop(station, None)
        if self._limit < min(ready, limit):
            self._wanted[station] = min(ready, limit)
        return min(limit, max(self._limit, ready - self._patience))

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
            for name, account in self._accounts.items():
                lane = self._lanes[name]
                if number in account.kept and not self._spoilt(account, interval, number):
                    jobs.append(StackJob(lane.stream.station, lane.stream.history, interval))
                elif account.issued(number):
                    lane.stale.add(number)
        return jobs

    def sent(self, stacks: Sequence[StackJob], running: Sequence[StackJob]) -> None:
        """Take note of the stacks that go out."""
        slowest = min(self._lanes[name].stream.settled for name in self._ready)
        stops = (j.interval.stop for j in (*stacks, *running) if j.station.name in self._accounts)
        self._front = max(stops, default=self._front)
        self._newest = max(self._newest, self._front)
        for station, _, interval in stacks:
            if account := self._accounts.get(station.name):
                number = self.grid.number(interval.start_ns)
                _note(account.runs, range(number, number + 1))
                if self._spoilt(account, interval, number):
                    self._lanes[station.name].stale.add(number)
                elif slowest < interval.stop:
                    account.kept.add(number)
        for name, verdicts in self.verdicts.items():
            verdicts += [v for v in self.subtractor.verdicts if self._is_fair(v[0], name)]
        self.subtractor.verdicts.clear()

    def _is_fair(self, interval: Interval, reference: str) -> bool:
        """A reference is not to blame for what is yet to come, or for a pause of all stations."""
        cut_short = interval.first <= self._lanes[reference].stream.settled + 1 <= interval.stop
        paused = cut_short and reference in self._paused
        return interval.stop <= self._ready[reference] and not paused

    def oldest(self, station: str) -> int:
        """Let go of what a station no longer needs, and return the first step that it does."""
        lane = self._lanes[station]
        oldest, settled = lane.oldest, lane.stream.settled
        if account := self._accounts.get(station):
            if account.kept:
                slowest = min(self._lanes[name].stream.settled for name in self._ready)
                expired = max(slowest, settled - self._patience)
                account.kept = {n for n in account.kept if self.grid.stack(n).stop > expired}
                starts = (self.grid.stack(number).first for number in account.kept)
                oldest = min(oldest, min(starts, default=AFTER_ALL) - 2 * CONTEXT_STEPS)
            # Samples may still come for these, and their lessons must then be made again.
            open_from = settled - lane.stream.horizon_ns // self.grid.period_ns - 2
            unmade = self.subtractor.notebook.tidy(station, oldest)
            oldest = min(oldest, unmade, open_from - CONTEXT_STEPS - LESSON_STEPS)
            account.forgotten = oldest
        return min(oldest, settled - _KEPT_STEPS) if station in self._ready else oldest

    def owed(self, station: str) -> set[int]:
        """The numbers of a station's stacks that have gone out, and are yet to be amended."""
        return self._accounts[station].kept if station in self._accounts else set()

    def _spoilt(self, account: _Account, interval: Interval, number: int) -> bool:
        fastest = max(self._lanes[name].stream.settled for name in self._ready)
        forgotten = min(interval.first, interval.stop - MEMORY_STEPS) <= fastest - _KEPT_STEPS
        return forgotten or any(number in run for run in account.spoilt)

    def _bearing(self, steps: range, until: int | None = None) -> range:
        """The stacks whose cleaning depends on these steps, of those that end by ``until``."""
        grid = self.grid
        last = min(steps.stop + MEMORY_STEPS, self._newest if until is None else until)
        return range(
            grid.number(grid.centre_ns(steps.start)), grid.number(grid.centre_ns(last - 1)) + 1
        )
