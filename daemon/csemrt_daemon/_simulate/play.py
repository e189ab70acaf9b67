"""Put records on the wire, at a chosen multiple of real time."""

import time
from collections.abc import Iterable, Iterator
from itertools import count

from csemrt._records import Block, Fix
from csemrt._utc import NS
from csemrt_drivers._simulator.simulation import Simulation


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
