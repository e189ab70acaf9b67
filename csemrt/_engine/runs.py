"""Join blocks that follow on from each other: a long block costs little more than a short one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from csemrt._records import Block
from csemrt._utc import NS

_MOST_SAMPLES = 250_000


def joined(blocks: Iterable[Block], longest_s: float) -> Iterator[Block]:
    """One station's blocks, with every sample at the time that it had, to a nanosecond."""
    run: list[Block] = []
    count = 0
    for block in blocks:
        if run and not _follows(block, run[0], count, longest_s):
            yield _as_one(run)
            run, count = [], 0
        run.append(block)
        count += len(block.data)
    if run:
        yield _as_one(run)


def _follows(block: Block, first: Block, count: int, longest_s: float) -> bool:
    """Whether a block can extend a run that has so many samples."""
    return (
        block.rate_hz == first.rate_hz
        and abs(block.t0_ns - first.t0_ns - count * NS / first.rate_hz) <= 1
        and block.channels == first.channels
        and block.data.dtype == first.data.dtype
        and count + len(block.data) <= longest_s * first.rate_hz
        and count * len(block.channels) < _MOST_SAMPLES
    )


def _as_one(run: list[Block]) -> Block:
    return replace(run[0], data=np.concatenate([b.data for b in run])) if run[1:] else run[0]
