"""Which of a receiver's stacks are open, due or stale."""

from collections.abc import Iterable, Iterator

from csemrt._core.utc import BEFORE_ALL, NS
from csemrt._engine.grid import Grid, Interval
from csemrt._engine.stacker import context
from csemrt._engine.stream import Stream

# Under a shorter period a running stack goes out once a second: each holds hundreds of windows, and
# no one can use them faster.
_SHORT_PERIOD_NS = 250_000_000


class StackSchedule:
    """Tracks which of a receiver's stacks are open, due or stale, by their numbers on the grid.

    A stack is *open* from its first window until it is handed out. It is *stale* if samples that it
    depends on came too late for that, or may be in the store and not here.
    """

    def __init__(self, stream: Stream, grid: Grid) -> None:
        self.stream = stream
        self.open: set[int] = set()
        self.stale: set[int] = set()
        self._grid = grid
        self._closed = BEFORE_ALL  # the stacks that end before this window have been handed out
        self._begun = False
        self._early: set[int] = set()  # and so have these, because the stream fell silent
        self._running: list[int] = []
        self._next_running = BEFORE_ALL
        self._every = NS // grid.period_ns if grid.period_ns < _SHORT_PERIOD_NS else 1
        self._context = context(grid.stack(grid.number(max(grid.epoch.from_ns, 0)) + 1)) + 1

    @property
    def pending(self) -> int:
        """How many windows have yet to be transformed or stacked, which take a turn each."""
        due = sum(self._grid.stack(number).stop <= self.stream.settled for number in self.open)
        return max(self.stream.pending, len(self._running), due)

    def note_windows(self, window_indices: list[int]) -> None:
        """Take note of the receiver's own new or changed windows."""
        grid = self._grid
        if not self._begun:  # earlier stacks may be in the store, and a late current changes them
            self._begun = True
            first = grid.stack(grid.number(grid.centre_ns(min(window_indices)))).first
            self._closed = max(self._closed, first)
        for number in {grid.number(grid.centre_ns(index)) for index in window_indices}:
            if grid.stack(number).stop > self._closed:
                self.open.add(number)
        self.note_changes(window_indices)
        fresh = sorted({index for index in window_indices if index >= self._next_running})
        self._running = sorted({*self._running, *(i for i in fresh if (i + 1) % self._every == 0)})

    def note_changes(self, window_indices: Iterable[int]) -> None:
        """Take note of changed windows, the receiver's or the current's."""
        for window_index in window_indices:
            if window_index >= self._closed and not self._early:
                continue
            for number in self._affected_stacks(window_index, window_index + 1):
                if self._grid.stack(number).stop <= self._closed:
                    self.stale.add(number)
                elif number in self._early:
                    self.open.add(number)

    def missed(self, start_ns: int, end_ns: int) -> None:
        """Take note of a span of samples that the engine will not see."""
        window_indices = self._grid.touching(start_ns, end_ns)
        self.stale.update(self._affected_stacks(window_indices.start, window_indices.stop))

    def take_due(self, ready: int) -> list[Interval]:
        """Close the stacks that need no window from ``ready`` on."""
        stream, stacks = self.stream, {n: self._grid.stack(n) for n in self.open | self._early}
        self._closed = min(max(self._closed, ready), stream.settled)
        due = sorted(number for number in self.open if stacks[number].stop <= ready)
        # If the stream has gone back, nothing will close the stacks that it left.
        left = {n for n in self.open if stacks[n].start_ns > stream.head_ns + stream.horizon_ns}
        self.stale |= left
        self.open.difference_update(due, left)
        self._early = {n for n in self._early.union(due) - left if stacks[n].stop > self._closed}
        return [stacks[number] for number in due]

    def take_running(self, ready: int) -> list[Interval]:
        if self._next_running > self.stream.settled + self._context:  # the stream went back
            self._next_running = BEFORE_ALL
        due = [window_index for window_index in self._running if window_index < ready]
        if due:
            del self._running[: len(due)]
            self._next_running = due[-1] + 1
        return [self._grid.trailing(window_index) for window_index in due]

    def take_stale(self) -> list[Interval]:
        """Hand over the stale stacks, except those that are still to be handed out."""
        grid, head_ns = self._grid, self.stream.head_ns
        # A stack that the stream is in or about to enter may not be open yet.
        coming = range(grid.number(grid.start_ns(self._closed)), grid.number(head_ns) + 2)
        near = coming if head_ns - grid.start_ns(self._closed) < 2 * grid.stack_ns else ()
        ready = sorted(n for n in self.stale - self.open if n not in near or n in self._early)
        self.stale.difference_update(ready)
        return [i for i in map(grid.stack, ready) if i.first < i.stop]

    @property
    def oldest(self) -> int:
        """The earliest window that a stack still to come needs."""
        firsts = [self._grid.stack(number).first for number in self.open | self._early]
        return min([self.stream.settled, *firsts, *self._running[:1]]) - self._context

    def forget_before(self, oldest: int) -> None:
        newest = max([self.stream.settled, *(self._grid.stack(n).stop for n in self.open)])
        self.stream.spectra.keep(oldest, newest + self._context)

    def _affected_stacks(self, first: int, stop: int) -> Iterator[int]:
        """The stacks that depend on any of these windows."""
        grid = self._grid
        numbers = range(
            grid.number(grid.centre_ns(first)),
            grid.number(grid.centre_ns(stop + self._context)) + 1,
        )
        for number in numbers:
            interval = grid.stack(number)
            if first < interval.stop and interval.stop - context(interval) < stop:
                yield number
