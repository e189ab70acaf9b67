"""A model of the part of a transmitter that keeps time, for the emulator and the simulator."""

import time
from collections.abc import Callable, Sequence
from itertools import pairwise

from csemrt._utc import iso
from csemrt_drivers.transmitters._protocol import Change, RefusedError, Report


class Sequencer:
    """Holds the running change and those pending, and moves on by its clock alone."""

    def __init__(
        self,
        clock: Callable[[], int] = time.time_ns,
        current_a: float | None = None,
        running: Change | None = None,
    ) -> None:
        self._clock, self._current_a = clock, current_a
        self._running = running or Change(clock(), None)
        self._pending: tuple[Change, ...] = ()

    def queue(self, changes: Sequence[Change]) -> None:
        now_ns = self.report().t_ns
        if any(first.from_ns >= second.from_ns for first, second in pairwise(changes)):
            raise RefusedError("the changes are not in order of time")
        # A repeat, sent because the reply was lost, may hold a change that has since begun.
        if self._running in changes:
            changes = changes[changes.index(self._running) + 1 :]
        if changes and changes[0].from_ns <= now_ns:
            raise RefusedError(f"too late for {iso(changes[0].from_ns)}: it is {iso(now_ns)}")
        self._pending = tuple(changes)

    def off(self) -> None:
        self._running, self._pending = Change(self._clock(), None), ()

    def report(self) -> Report:
        now_ns = self._clock()
        while self._pending and self._pending[0].from_ns <= now_ns:
            self._running, self._pending = self._pending[0], self._pending[1:]
        current_a = self._current_a
        if current_a is not None and self._running.table is None:
            current_a = 0.0
        return Report(
            t_ns=now_ns, running=self._running, pending=self._pending, current_a=current_a
        )
