"""Take out of a block the samples that the store already holds.

A recovered file usually overlaps what came live, with the same samples rounded another way. Stored
twice, they would be two versions in conflict. So only what is missing goes in.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from csemrt._arrays import Mask, Real
from csemrt._records import Block
from csemrt._utc import NS
from csemrt_daemon._files.selection import index_at, part_of

# Judgements. Two copies of a recording differ by rounding, to four digits at the worst. Another
# station's samples, or the same ones at another time, differ by about as much as they vary.
_OF_SPREAD, _OF_SIZE = 1e-2, 1e-5


class Overlap(NamedTuple):
    """``held`` is [sample, channel]. ``differs`` is a channel and a time at which it disagrees."""

    held: Mask
    differs: tuple[str, int] | None


def compare(block: Block, stored: Iterable[Block]) -> Overlap:
    """Samples at another rate cover their span, and count as different."""
    old = np.full(block.data.shape, np.nan)
    covered = np.zeros(block.data.shape, bool)
    for other in stored:
        names = [name for name in block.channels if name in other.channels]
        ours = [block.channels.index(name) for name in names]
        if abs(other.rate_hz / block.rate_hz - 1) > 1e-6:
            covered[index_at(block, other.t0_ns) : index_at(block, other.end_ns), ours] = True
            continue
        shift = round((other.t0_ns - block.t0_ns) * block.rate_hz / NS)
        first, stop = max(shift, 0), min(shift + len(other.data), len(block.data))
        if first < stop:
            theirs = [other.channels.index(name) for name in names]
            values = other.data[first - shift : stop - shift, theirs]
            old[first:stop, ours] = np.where(np.isnan(values), old[first:stop, ours], values)
    known = ~np.isnan(old)
    for column, name in enumerate(block.channels):
        wrong = covered[:, column] & ~known[:, column]
        wrong |= _disagree(block.data[:, column].astype(float), old[:, column])
        if wrong.any():
            t_ns = block.t0_ns + round(int(np.argmax(wrong)) * NS / block.rate_hz)
            return Overlap(known | covered, (name, t_ns))
    return Overlap(known, None)


def _disagree(new: Real, old: Real) -> Mask:
    finite = new[np.isfinite(new)]
    if not len(finite):
        return np.zeros(len(new), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        allowed = _OF_SPREAD * finite.std() + _OF_SIZE * np.abs(new)
        return np.asarray(np.abs(new - old) > allowed)


def missing_parts(block: Block, held: Mask) -> Iterator[Block]:
    """What is not held, cut wherever the set of wanted channels changes."""
    wanted = ~held & ~np.isnan(block.data)
    if not wanted.any():
        return
    changes = np.flatnonzero((held[1:] != held[:-1]).any(axis=1)) + 1
    for first, stop in pairwise([0, *changes.tolist(), len(held)]):
        if wanted[first:stop].any():
            part, columns = part_of(block, first, stop), np.flatnonzero(~held[first])
            names = tuple(block.channels[column] for column in columns)
            yield replace(part, channels=names, data=np.ascontiguousarray(part.data[:, columns]))
