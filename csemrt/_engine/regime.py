"""The engine for one waveform: every station's stream, and when their stacks go out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from csemrt._engine.assumed import AssumedCurrent
from csemrt._engine.cutter import transform_windows
from csemrt._engine.gate import Gate
from csemrt._engine.grid import Grid, Interval
from csemrt._engine.lane import Lane
from csemrt._engine.settings import AFTER_ALL, BEFORE_ALL, Regime, Settings, Station
from csemrt._engine.stacker import Stacker, StackJob, context
from csemrt._engine.stream import Stream
from csemrt._mt.lessons import MEMORY_STEPS
from csemrt._mt.liaison import Liaison
from csemrt._records import Block, Stack
from csemrt._signal.windows import Layout
from csemrt._timedomain.responder import harmonic_count
from csemrt._utc import NS

FEWEST_SAMPLES_PER_PERIOD = 4
MOST_SAMPLES_PER_PERIOD = 250_000
_BUFFER_NS = 24 * NS
_BATCH_BUFFER_PERIODS = 48  # enough to transform a lone station's windows in full batches
_CURRENT_STEPS = 4096  # how long the current's windows are kept for receivers that lag
_WAITING_WINDOWS = 200_000  # of all channels together, while the current lags
_MT_COST = 1.35  # of a stack that is cleaned, in raw ones


class Span(NamedTuple):
    """The time that one stack of a station covers."""

    station: str
    start_ns: int
    end_ns: int

    @classmethod
    def of(cls, stack: Stack) -> "Span":
        return cls(stack.station, stack.start_ns, stack.end_ns)


@dataclass(slots=True)
class Output:
    """``stale`` names the stacks to compute again, from all the samples that there now are.

    ``amended`` stacks have gone out before, and are now cleaned with a reference that came late.
    """

    stacks: list[Stack] = field(default_factory=list)
    running: list[Stack] = field(default_factory=list)
    stale: list[Span] = field(default_factory=list)
    amended: list[Stack] = field(default_factory=list)


class RegimeEngine:
    """See `Engine`, which routes blocks here."""

    def __init__(self, settings: Settings, regime: Regime, live: bool, new: bool) -> None:
        self.grid = grid = Grid(regime, settings.stack_ns, settings.tapered)
        self._live, self._new = live, new
        self._layout = Layout(
            regime.harmonics,
            harmonic_count(regime.period_s, settings.bandwidth_hz),
            period_s=regime.period_s,
        )
        buffer_ns = max(_BUFFER_NS, 0 if live else _BATCH_BUFFER_PERIODS * grid.period_ns)

        def stream(station: Station) -> Stream:
            return Stream(station, grid, self._layout, settings.tapered, buffer_ns)

        self._lanes = {r.name: Lane(stream(r), grid) for r in settings.receivers}
        self._current = stream(settings.transmitter.stream)
        self._current_gate = self._gate(self._current, self._missed_current)
        self._inlets = {
            name: [(lane.stream, self._gate(lane.stream, lane.missed))]
            for name, lane in self._lanes.items()
        }
        self._assumed = regime.assumed and AssumedCurrent(
            regime.assumed, settings.transmitter, grid
        )
        own_inlets = self._inlets.setdefault(self._current.station.name, [])
        if not self._assumed:
            own_inlets.append((self._current, self._current_gate))
        self._stacker = Stacker(
            settings, grid, self._layout, self._assumed or self._current.history
        )
        self._silent: dict[str, bool] = {}
        self._stirred: set[str] = set()
        # Every other station's stacks depend on these.
        self._leaders = {self._current.station.name, *(settings.mt.stations if settings.mt else ())}
        self._led: list[str] = []  # leaders whose own stacks go out with the next followers'
        self._current_ready = self._assumed.ready if self._assumed else BEFORE_ALL
        per_stack = context(grid.trailing(max(grid.steps.start, 0) + 2**20))
        rows = sum(len(r.channels) for r in settings.receivers)
        self._patience = max(2 * per_stack, _WAITING_WINDOWS // max(rows, 1))
        self._current_steps = max(_CURRENT_STEPS, 4 * per_stack)
        self.mt: Liaison | None = None
        if mt := settings.mt:
            self.mt = Liaison(mt, self._lanes, self._stacker, grid, self._layout, self._patience)

    def offer(self, block: Block) -> bool:
        """Returns False if its rate is too low or too high for the period."""
        are_readings = self._assumed is not None and self.take_readings(block)
        samples_per_period = block.rate_hz * self.grid.regime.period_s
        fits = FEWEST_SAMPLES_PER_PERIOD <= samples_per_period <= MOST_SAMPLES_PER_PERIOD
        if fits and len(block.data):
            self.push(block)
        return fits or are_readings

    def push(self, block: Block) -> None:
        regime, margin_ns = self.grid.regime, 2 * self.grid.period_ns
        end_ns = block.end_ns
        for stream, gate in self._inlets.get(block.station, ()):
            clock = stream.station.clock
            span = clock.true_ns(block.t0_ns), clock.true_ns(end_ns)
            if span[1] <= regime.from_ns or not stream.wants(block):
                continue
            if min(span[0], stream.head_ns) - margin_ns >= regime.until_ns:
                continue
            if self._live:
                gate.admit(block, *span)
            else:
                stream.write(block, *span)
            if self._silent.pop(block.station, None) is not None or stream.stirred:
                self._stirred.add(block.station)

    def take_readings(self, block: Block) -> bool:
        """Returns whether the block is from a transmitter whose waveform is not recorded."""
        if not self._assumed or block.station != self._current.station.name:
            return False
        steps, unknown = self._assumed.add(block)
        for lane in self._lanes.values() if steps else ():
            lane.note_changes(steps)
        if self.mt and steps:
            self.mt.changed(None, steps)
        for span in unknown if self._live else ():
            self._missed_current(*span)
        self._current_ready = self._assumed.ready
        self._stirred.update(self._lanes)
        return True

    def silence(self, station: str, for_good: bool) -> None:
        if self._assumed and station == self._current.station.name:
            self._current_ready = AFTER_ALL
            self._stirred.update(self._lanes)
        for _, gate in self._inlets.get(station, ()):
            gate.release()
            self._silent[station] = for_good
            self._stirred.add(station)

    @property
    def busy(self) -> bool:
        return bool(self._stirred)

    def advance(self, output: Output, most_windows: float) -> None:
        woken = self.mt is not None and self.mt.take_stirred()
        if woken or self._stirred & self._leaders:
            self._lead(woken)
        followers = self._take_followers(most_windows / _MT_COST if self.mt else most_windows)
        worked = self._transform(followers)
        self._note_windows(followers)
        if most_windows < math.inf and (worked or self._train(followers, most_windows)):
            self._stirred.update(followers)  # they are stacked in a turn of their own
        elif self._led or followers:
            names, self._led = (*self._led, *followers), []
            self._stack([self._lanes[name] for name in names if name in self._lanes], output)

    def owed(self) -> list[Span]:
        return [
            Span(name, *self.grid.stack(number)[:2])
            for name, lane in self._lanes.items()
            for number in sorted(
                lane.open | lane.stale | (self.mt.owed(name) if self.mt else set())
            )
        ]

    def heads(self) -> list[tuple[str, int]]:
        past_ns = self.grid.regime.until_ns + 2 * self.grid.period_ns
        return [
            (name, stream.head_ns)
            for name, inlets in self._inlets.items()
            for stream, _ in inlets
            if BEFORE_ALL < stream.head_ns < past_ns
        ]

    def held(self) -> list[Span]:
        return [
            Span(name, *span)
            for name, inlets in self._inlets.items()
            for _, gate in inlets
            for span in gate.held
        ]

    def _lead(self, woken: bool) -> None:
        """Bring the current and the references up to date, and stir all that wait for them."""
        self._led = [name for name in self._inlets if name in self._leaders]
        self._transform(self._led)
        woken |= not self._assumed and self._note_current()
        self._note_windows(self._led)
        woken |= self.mt is not None and self.mt.note_progress(self._silent)
        self._stirred = self._stirred.union(self._lanes if woken else ()) - self._leaders

    def _take_followers(self, most_windows: float) -> list[str]:
        names, windows = [], 0
        for name in filter(self._stirred.__contains__, self._lanes if self._stirred else ()):
            names.append(name)
            lane = self._lanes[name]
            windows += lane.pending * len(lane.stream.station.channels)
            if windows >= most_windows:
                break
        self._stirred.difference_update(names)
        return names

    def _transform(self, names: list[str]) -> bool:
        """Transform these stations' ready windows. Returns whether there were any."""
        streams = (stream for name in names for stream, _ in self._inlets[name])
        jobs = [job for s in streams for job in s.jobs(everything=s.station.name in self._silent)]
        transform_windows(jobs, self._layout)
        return bool(jobs)

    def _note_windows(self, names: list[str]) -> None:
        for name in names:
            if (lane := self._lanes.get(name)) and (steps := lane.stream.transformed):
                lane.stream.transformed = []
                lane.note_windows(steps)
                if self.mt:
                    self.mt.changed(name, steps)

    def _train(self, names: list[str], most_windows: float) -> bool:
        """Do a turn of these stations' training for MT subtraction, if any is due."""
        return self.mt is not None and self.mt.train(names, self._current_ready, most_windows)

    def _gate(self, stream: Stream, missed: Callable[[int, int], None]) -> Gate:
        def tell(start_ns: int, end_ns: int) -> None:
            missed(start_ns, end_ns)
            self._stirred.add(stream.station.name)
            if self.mt:
                self.mt.missed(stream.station.name, stream.head_ns, start_ns, end_ns)

        return Gate(stream, self.grid, tell, self._new)

    def _note_current(self) -> bool:
        """Tell the lanes of the current's new windows. Returns whether they have anything to do."""
        steps, self._current.transformed = self._current.transformed, []
        for lane in self._lanes.values() if steps else ():
            lane.note_changes(steps)
        if self.mt and steps:
            self.mt.changed(None, steps)
        silent = self._current.station.name in self._silent
        was, self._current_ready = (
            self._current_ready,
            AFTER_ALL if silent else self._current.settled,
        )
        return bool(steps) or was != self._current_ready

    def _missed_current(self, start_ns: int, end_ns: int) -> None:
        self._stirred.update(self._lanes)
        for lane in self._lanes.values():
            lane.missed(start_ns, end_ns)

    def _stack(self, lanes: list[Lane], output: Output) -> None:
        if self.mt:
            output.amended += self._stacker.stack(self.mt.amendments(), with_noise=True)
        stacks: list[StackJob] = []
        running: list[StackJob] = []
        for lane in lanes:
            self._collect(lane, stacks, running)
        finished = self._stacker.stack(stacks, with_noise=True)
        output.stacks += finished
        output.running += self._stacker.running(running, finished)
        if self.mt:
            self.mt.sent(stacks, running)
        for lane in lanes:
            name = lane.stream.station.name
            lane.forget_before(self.mt.oldest(name) if self.mt else lane.oldest)
            if lane.stale:
                output.stale += [Span(name, i.start_ns, i.end_ns) for i in lane.take_stale()]
        settled, reach = self._current.settled, self._current_steps + MEMORY_STEPS
        self._current.history.keep(settled - reach, settled + reach)

    def _collect(self, lane: Lane, stacks: list[StackJob], running: list[StackJob]) -> None:
        stream = lane.stream
        own = ready = stream.settled
        for_good = self._silent.get(stream.station.name)
        if for_good is not None:
            # Whatever the samples reach the end of is as complete as it will get.
            reached = self.grid.step_from(stream.head_ns - self.grid.period_ns // 4)
            own = AFTER_ALL if for_good else max(own, reached)
        limit = max(self._current_ready, ready - self._patience)
        if self.mt:
            limit = self.mt.hold(stream.station.name, ready, limit)
        for interval in lane.take_due(min(own, limit)):
            if self._current_forgotten(interval):
                lane.missed(interval.start_ns, interval.end_ns)
            else:
                stacks.append(StackJob(stream.station, stream.history, interval))
        for interval in lane.take_running(min(ready, limit)):
            if self._live and not self._current_forgotten(interval):
                running.append(StackJob(stream.station, stream.history, interval))

    def _current_forgotten(self, interval: Interval) -> bool:
        """Whether only the store can know the current under a stack."""
        if self._assumed:
            return self._live and interval.end_ns <= (self._assumed.since_ns or BEFORE_ALL)
        since_ns = self._current_gate.since_ns
        if since_ns is None:
            return False
        too_old = interval.stop - context(interval) < self._current.settled - self._current_steps
        return too_old or interval.end_ns <= since_ns
