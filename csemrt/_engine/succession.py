"""Which epochs have an engine at work. A cruise may have hundreds, of which one or two matter."""

import math
from bisect import bisect_right
from collections.abc import Iterator

from csemrt._core.records import Block
from csemrt._core.settings import Settings
from csemrt._core.utc import BEFORE_ALL
from csemrt._engine.epoch import EpochEngine, Results

_MOST_LIVE = 4
_MARGIN_PERIODS = 3


class Succession:
    """An epoch gets its engine with its first block, and loses it when it is long past.

    Live, what such an engine still owed is named as stale, and so comes from the store.
    """

    def __init__(self, settings: Settings, live: bool, new: bool) -> None:
        self._settings, self._live, self._new = settings, live, new
        self._clocks = {s.name: s.clock for s in (*settings.receivers, settings.transmitter.stream)}
        self._engines: dict[int, EpochEngine] = {}  # by `from_ns`, the longest unused first
        self._silent: dict[str, bool] = {}
        self._last_current: Block | None = None
        self._head_ns = BEFORE_ALL
        self._sole = self._engage(0) if len(settings.epochs) == 1 else None

    def __iter__(self) -> Iterator[EpochEngine]:
        """In order of time."""
        return map(self._engines.__getitem__, sorted(self._engines))

    def push(self, block: Block) -> bool:
        """Returns whether an epoch that the block lies in can use its rate."""
        if self._sole:
            return self._sole.offer(block)
        self._silent.pop(block.station, None)
        within = self._call_up(block)
        if block.station == self._settings.transmitter.stream.name:
            self._last_current = block
        # The others see it too: it may be what ends their last stack.
        taken = [engine for engine in self._engines.values() if engine.offer(block)]
        return any(engine in taken for engine in within)

    def silence(self, station: str, for_good: bool) -> None:
        self._silent[station] = for_good
        for engine in self:
            engine.silence(station, for_good)

    @property
    def busy(self) -> bool:
        return any(engine.busy for engine in self._engines.values())

    def advance(self, most_windows: float) -> Results:
        output = Results()
        for from_ns in sorted(self._engines):
            engine = self._engines[from_ns]
            margin_ns = _MARGIN_PERIODS * engine.grid.period_ns
            if not self._live and self._head_ns - margin_ns > engine.grid.epoch.until_ns:
                for station in self._clocks:
                    engine.silence(station, for_good=True)
                del self._engines[from_ns]
            engine.advance(output, most_windows if self._live else math.inf)
        while self._live and len(self._engines) > _MOST_LIVE and not self.busy:
            output.stale += self._engines.pop(next(iter(self._engines))).pending_stacks()
        return output

    def _call_up(self, block: Block) -> list[EpochEngine]:
        epochs, clock = self._settings.epochs, self._clocks.get(block.station)
        if clock is None:
            return list(self._engines.values())
        self._head_ns = clock.true_ns(block.t0_ns)
        first, last = (
            max(bisect_right(epochs, t_ns, key=lambda epoch: epoch.from_ns) - 1, 0)
            for t_ns in (self._head_ns, clock.true_ns(block.end_ns))
        )
        return [self._engage(index) for index in range(first, last + 1)]

    def _engage(self, index: int) -> EpochEngine:
        epoch = self._settings.epochs[index]
        engine = self._engines.pop(epoch.from_ns, None)
        if engine is None:
            engine = EpochEngine(self._settings, epoch, self._live, self._new)
            self._new = False
            # If the current has gone by, the engine must know to leave its stacks to the store.
            if self._live and self._last_current:
                engine.offer(self._last_current)
            for station, for_good in self._silent.items():
                engine.silence(station, for_good)
        self._engines[epoch.from_ns] = engine
        return engine
