"""Blocks go in, stacks come out."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from csemrt._core.records import Block, Span, Stack
from csemrt._core.settings import Settings
from csemrt._engine.epoch import Results
from csemrt._engine.references import ReferenceSync
from csemrt._engine.succession import Succession
from csemrt._mt.segments import MEMORY_WINDOWS
from csemrt._signal.transients import CONTEXT_WINDOWS

_SAMPLES_PER_ADVANCE = 4_000_000
_PERIODS_PER_ADVANCE = 1000
_BUFFER_ITEMS = 256  # NumPy copies rows that are shorter than its buffer, at twice the time


class Engine:
    """Turns blocks into stacks, by the time in the data alone.

    A stack depends only on the samples within a few periods of it, so it is the same however they
    were cut into blocks, ordered or paced. `push` only buffers; `advance` does the work, for all
    stations at once. Memory is bounded as long as it is called now and then.

    A live engine also gives running stacks, distrusts sudden leaps in time, and names the stacks
    that late samples have made stale. Otherwise, blocks must come in order of time. Unless the
    recording is ``new``, it names each stream's first stacks too: earlier samples may be stored.
    """

    def __init__(self, settings: Settings, live: bool = True, new: bool = False) -> None:
        self.settings = settings
        self._epochs = Succession(settings, live, new)
        self.stations = set(settings.by_name)
        if not all(epoch.nominal and epoch.nominal.current_a for epoch in settings.epochs):
            self.stations.add(settings.transmitter.stream.name)

    @property
    def reference_syncs(self) -> list[ReferenceSync]:
        """With the MT references, one for each epoch at work."""
        return [epoch.mt for epoch in self._epochs if epoch.mt]

    def push(self, block: Block) -> bool:
        """Take a block. Returns False if its rate is too low or too high for the period."""
        return self._epochs.push(block)

    def silence(self, station: str, for_good: bool = False) -> None:
        """Stop waiting for a station, until its next block.

        Its stacks go out if its samples reach their end, or, ``for_good``, even if not.
        """
        self._epochs.silence(station, for_good)

    def advance(self, most_windows: float = math.inf) -> Results:
        """Do all the work, or a turn of it, which costs about as much as so many windows do.

        Take turns until it is no longer `busy`: new windows come first, and put stacking off.
        """
        with np.errstate():  # which restores the buffer's size
            np.setbufsize(_BUFFER_ITEMS)
            return self._epochs.advance(most_windows)

    @property
    def busy(self) -> bool:
        """Whether `advance` has work to do."""
        return self._epochs.busy

    def finish(self) -> Results:
        """Give out every stack that is still open."""
        for station in self.stations:
            self.silence(station, for_good=True)
        return self.advance()

    def pending_stacks(self) -> list[Span]:
        """The stacks that have windows but have not been given out, or are stale."""
        return [span for epoch in self._epochs for span in epoch.pending_stacks()]

    def heads(self) -> list[tuple[str, int]]:
        """How far each station's samples have come, under each waveform that they are not past."""
        return [head for epoch in self._epochs for head in epoch.heads()]

    def held(self) -> list[Span]:
        """The blocks that leapt ahead of their streams, and are not yet believed."""
        return [span for epoch in self._epochs for span in epoch.held()]


def reach_ns(settings: Settings) -> tuple[int, int]:
    """How far before and after its start the samples lie that a stack depends on."""
    period_ns = round(max(epoch.period_ns for epoch in settings.epochs))
    window_indices = MEMORY_WINDOWS if settings.mt else CONTEXT_WINDOWS
    return (window_indices + 2) * period_ns, settings.stack_ns + 2 * period_ns


def stack_all(settings: Settings, blocks: Iterable[Block]) -> Iterator[Stack]:
    """The stacks of a whole recording, whose blocks are in order of true time."""
    engine = Engine(settings, live=False)
    shortest_s = min(epoch.period_s for epoch in settings.epochs)
    samples, since_ns = 0, None
    for block in blocks:
        since_ns = block.t0_ns if since_ns is None else since_ns
        overdue = block.t0_ns - since_ns > _PERIODS_PER_ADVANCE * shortest_s * 1e9
        if overdue or samples > _SAMPLES_PER_ADVANCE:
            yield from engine.advance().stacks
            samples, since_ns = 0, block.t0_ns
        engine.push(block)
        samples += block.data.size
    yield from engine.finish().stacks
