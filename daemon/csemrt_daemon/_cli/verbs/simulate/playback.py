"""Sends simulated or stored samples and fixes, at a chosen multiple of real time."""

import heapq
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import count

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Block, Fix, part_of
from csemrt._core.settings import Clock, Station
from csemrt._core.utc import AFTER_ALL, NS, iso
from csemrt._store.reader import StoreReader
from csemrt_daemon._cli.selection import samples
from csemrt_drivers._simulator.simulation import Simulation

Dated = tuple[int, Block | Fix]

_BLOCK_S = 1.0
_MOST_VALUES = 2**20  # in a block, which keeps it within the largest message
_LONGEST_PAUSE_NS = 60 * NS


class Playback:
    """Plays back every station in the store, with its original times, in order of true time.

    ``clocks`` only put stations in step: a station that has none is taken as on time.
    """

    def __init__(
        self,
        store: StoreReader,
        clocks: Mapping[str, Clock],
        start_ns: int | None = None,
        length_s: float | None = None,
    ) -> None:
        self._store, extents = store, store.extents()
        self._stations = [Station(name, (), clocks.get(name, Clock())) for name in extents]
        if not extents:
            raise CsemrtError(f"{store.data_dir} holds no samples to play")
        first_ns = min(s.clock.true_ns(extents[s.name].start_ns) for s in self._stations)
        last_ns = max(s.clock.true_ns(extents[s.name].end_ns) for s in self._stations)
        if start_ns is not None and start_ns >= last_ns:
            raise CsemrtError(f"--start is after the last sample, at {iso(last_ns)}")
        self.start_ns = max(first_ns, start_ns or 0)
        wanted_ns = AFTER_ALL if length_s is None else self.start_ns + round(length_s * NS)
        self.end_ns = min(last_ns, wanted_ns)

    def play(self, speed: float) -> Iterator[Dated]:
        """Each record when it is due, after its true time. Long silences are not waited out."""
        due_s, last_ns = time.monotonic(), None
        for t_ns, record in self._records():
            if speed and last_ns is not None and t_ns - last_ns <= _LONGEST_PAUSE_NS:
                due_s += (t_ns - last_ns) / NS / speed
                time.sleep(max(due_s - time.monotonic(), 0))
            last_ns = t_ns
            yield t_ns, record

    def _records(self) -> Iterator[Dated]:
        store, span = self._store, (self.start_ns, self.end_ns)
        # A fix on either side of the samples still helps to place them.
        around = self.start_ns - _LONGEST_PAUSE_NS, self.end_ns + _LONGEST_PAUSE_NS
        return heapq.merge(
            *(((f.t_ns, f) for f in store.fixes(name, *around)) for name in store.navigated()),
            *(_pieces(samples(store, s, *span), s.clock) for s in self._stations),
            key=lambda dated: dated[0],
        )


def _pieces(blocks: Iterable[Block], clock: Clock) -> Iterator[Dated]:
    """Cut long blocks, as imports have, into seconds. Each piece is dated by its end."""
    waiting: list[tuple[int, int, Block, Iterator[Block]]] = []
    ranks = count()

    def take(rest: Iterator[Block]) -> None:
        if piece := next(rest, None):
            heapq.heappush(waiting, (piece.end_ns, next(ranks), piece, rest))

    def until(t_ns: int) -> Iterator[Dated]:
        while waiting and waiting[0][0] <= t_ns:
            end_ns, _, piece, rest = heapq.heappop(waiting)
            yield clock.true_ns(end_ns), piece
            take(rest)

    for block in blocks:
        yield from until(block.t0_ns)
        take(_cut(block))
    yield from until(AFTER_ALL)


def _cut(block: Block) -> Iterator[Block]:
    size = min(math.ceil(_BLOCK_S * block.rate_hz), _MOST_VALUES // len(block.channels))
    for first in range(0, len(block.data), size):
        yield part_of(block, first, min(first + size, len(block.data)))


def records_of(simulation: Simulation, seconds: int | None) -> Iterator[Block | Fix]:
    for _ in count() if seconds is None else range(seconds):
        yield from simulation.step()


def paced(records: Iterable[Block | Fix], start_ns: int, speed: float) -> Iterator[Block | Fix]:
    """Give each record when its last sample is due. A speed of 0 never waits."""
    started = time.monotonic()
    for record in records:
        if speed:
            due_ns = record.end_ns if isinstance(record, Block) else record.t_ns
            time.sleep(max(started + (due_ns - start_ns) / NS / speed - time.monotonic(), 0))
        yield record
