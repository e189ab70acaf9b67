"""The engine's front: routes blocks to one `EpochEngine` for each waveform."""

import math
from bisect import bisect_right

import numpy as np

from csemrt._core.records import Block, Span
from csemrt._core.settings import Settings
from csemrt._core.utc import BEFORE_ALL
from csemrt._engine.epoch import EngineOutput, EpochEngine
from csemrt._engine.references import ReferenceSync
from csemrt._engine.subtraction import TooNear
from csemrt._mt.segments import MEMORY_WINDOWS
from csemrt._signal.transients import CONTEXT_WINDOWS

_BUFFER_ITEMS = 256  # NumPy copies rows that are shorter than its buffer, at twice the time
_MOST_LIVE_EPOCHS = 4
_MARGIN_PERIODS = 3


class Engine:
    """Turns blocks into stacks, by the time in the data alone.

    A stack depends only on the samples within a few periods of it, so it is the same however they
    were cut into blocks, ordered or paced. `push` only buffers; `advance` does the work, for all
    stations at once. Memory is bounded as long as it is called now and then.

    A live engine also gives running stacks, filters out sudden jumps in time, and names the stacks
    that late samples have made stale. Otherwise, blocks must come in order of time. Unless the
    recording is ``new``, it names each stream's first stacks too: earlier samples may be stored.

    Each waveform epoch gets an `EpochEngine` with its first block, and loses it when it is long
    past. Live, the stacks that such an engine had yet to give are named as stale.
    """

    def __init__(
        self,
        settings: Settings,
        live: bool = True,
        new: bool = False,
        too_near: TooNear | None = None,
    ) -> None:
        self.settings, self._live, self._new, self._too_near = settings, live, new, too_near
        self.stations = set(settings.by_name)
        if not all(epoch.nominal and epoch.nominal.current_a for epoch in settings.epochs):
            self.stations.add(settings.transmitter.stream.name)
        self.silent: dict[str, bool] = {}
        """The stations that are not waited for, and whether for good."""
        self._clocks = {s.name: s.clock for s in (*settings.receivers, settings.transmitter.stream)}
        self._engines: dict[int, EpochEngine] = {}  # by `from_ns`, the longest unused first
        self._last_current: Block | None = None
        self._head_ns = BEFORE_ALL
        self._only_engine = self._engine_of(0) if len(settings.epochs) == 1 else None

    def push(self, block: Block) -> bool:
        """Buffer a block. Returns False if its rate is too low or too high for the period."""
        self.silent.pop(block.station, None)
        if self._only_engine:
            return self._only_engine.offer(block)
        within = self._engines_under(block)
        if block.station == self.settings.transmitter.stream.name:
            self._last_current = block
        # The others see it too: it may be what ends their last stack.
        taken = [engine for engine in self._engines.values() if engine.offer(block)]
        return any(engine in taken for engine in within)

    def silence(self, station: str, for_good: bool = False) -> None:
        """Stop waiting for a station, until its next block.

        Its stacks go out if its samples reach their end, or, ``for_good``, even if not.
        """
        self.silent[station] = for_good
        for engine in self._in_order():
            engine.silence(station, for_good)

    def advance(self, most_windows: float = math.inf) -> EngineOutput:
        """Transform the ready windows and compute the due stacks.

        ``most_windows`` limits one call to about the cost of so many windows. Then call it until
        the engine is no longer `busy`: new windows come first, and put stacking off.
        """
        output = EngineOutput()
        with np.errstate():  # which restores the buffer's size
            np.setbufsize(_BUFFER_ITEMS)
            for engine in self._in_order():
                epoch, margin_ns = engine.grid.epoch, _MARGIN_PERIODS * engine.grid.period_ns
                if not self._live and self._head_ns - margin_ns > epoch.until_ns:
                    for station in self._clocks:
                        engine.silence(station, for_good=True)
                    del self._engines[epoch.from_ns]
                engine.advance(output, most_windows if self._live else math.inf)
        while self._live and len(self._engines) > _MOST_LIVE_EPOCHS and not self.busy:
            output.stale += self._engines.pop(next(iter(self._engines))).pending_stacks()
        return output

    @property
    def busy(self) -> bool:
        """Whether `advance` has work to do."""
        return any(engine.busy for engine in self._engines.values())

    def finish(self) -> EngineOutput:
        """Compute every stack that is still open."""
        for station in self.stations:
            self.silence(station, for_good=True)
        return self.advance()

    @property
    def reference_syncs(self) -> list[ReferenceSync]:
        """The `ReferenceSync` of each active epoch, if MT is subtracted."""
        return [engine.mt for engine in self._in_order() if engine.mt]

    def pending_stacks(self) -> list[Span]:
        """The stacks that have windows but have not been given out, or are stale."""
        return [span for engine in self._in_order() for span in engine.pending_stacks()]

    def heads(self) -> list[tuple[str, int]]:
        """How far each station's samples have come, under each waveform that they are not past."""
        return [head for engine in self._in_order() for head in engine.heads()]

    def held(self) -> list[Span]:
        """The spans of the blocks that jumped ahead of their streams, and await confirmation."""
        return [span for engine in self._in_order() for span in engine.held()]

    def _in_order(self) -> list[EpochEngine]:
        return [self._engines[from_ns] for from_ns in sorted(self._engines)]

    def _engines_under(self, block: Block) -> list[EpochEngine]:
        epochs, clock = self.settings.epochs, self._clocks.get(block.station)
        if clock is None:
            return list(self._engines.values())
        self._head_ns = clock.true_ns(block.t0_ns)
        first, last = (
            max(bisect_right(epochs, t_ns, key=lambda epoch: epoch.from_ns) - 1, 0)
            for t_ns in (self._head_ns, clock.true_ns(block.end_ns))
        )
        return [self._engine_of(index) for index in range(first, last + 1)]

    def _engine_of(self, index: int) -> EpochEngine:
        epoch = self.settings.epochs[index]
        engine = self._engines.pop(epoch.from_ns, None)
        if engine is None:
            engine = EpochEngine(self.settings, epoch, self._live, self._new, self._too_near)
            self._new = False
            # If the current has gone by, the engine must know to leave its stacks to the store.
            if self._live and self._last_current:
                engine.offer(self._last_current)
            for station, for_good in self.silent.items():
                engine.silence(station, for_good)
        self._engines[epoch.from_ns] = engine
        return engine


def reach_ns(settings: Settings) -> tuple[int, int]:
    """How far before and after its start the samples lie that a stack depends on."""
    period_ns = round(max(epoch.period_ns for epoch in settings.epochs))
    windows = MEMORY_WINDOWS if settings.mt else CONTEXT_WINDOWS
    return (windows + 2) * period_ns, settings.stack_ns + 2 * period_ns
