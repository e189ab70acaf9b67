"""Brings all the stored stacks up to date with the stored samples, on several cores."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from csemrt._core.errors import CsemrtError
from csemrt._core.records import StaleSpan, merged
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS
from csemrt._engine.engine import reach_ns
from csemrt._processing.provenance import Provenance
from csemrt._processing.stored import Recomputation, as_stored, shortfall
from csemrt._processing.workers import Workers
from csemrt._store.database import is_recording
from csemrt._store.mirror import CHECKPOINT
from csemrt._store.reader import StoreReader
from csemrt._store.results import Dequeue, ResultsWriter, Retirement, StackRow
from csemrt._survey.load import Survey

_STATIONS_AT_ONCE = 16
_JOB_STACKS = 60
_JOB_REACHES = 12  # so that little is read twice, where two jobs meet
_MOST_JOBS_IN_A_FILE = 5000  # one wrongly dated block can make a file span a century


@dataclass(slots=True)
class ProcessSummary:
    """What `process` did: how many ``stacks`` it made, and how many were new or ``changed``.

    ``retired`` stacks were stored before, and the samples and settings no longer give them.
    ``kept`` ones stay as they were, because a raw file is absent or damaged. ``damaged`` gives the
    reason for each damaged file.
    """

    stacks: int = 0
    changed: int = 0
    retired: int = 0
    kept: int = 0
    damaged: dict[Path, str] = field(default_factory=dict)


class _Job(NamedTuple):
    survey: Survey
    stations: Sequence[str]
    span: tuple[int, int]


class _JobResult(NamedTuple):
    """See `Recomputation`. ``deferred`` are the stacks that are left to a running daemon."""

    rows: list[StackRow]
    deferred: list[StaleSpan]
    found: list[tuple[str, int, int]]
    kept: int
    damaged: dict[Path, str]


def stations_to_process(survey: Survey, wanted: Sequence[str]) -> dict[str, float]:
    """Those of these receivers, or of all, that have samples, and the seconds that they span."""
    for name in wanted:
        if name not in survey.settings.by_name:
            raise CsemrtError(f"{survey.path} has no receiver {name!r}")
    StoreReader.existing(survey.data_dir)
    with StoreReader(survey.data_dir, tolerant=True) as store:
        extents = store.extents()
    names = (name for name in wanted or survey.settings.by_name if name in extents)
    return {name: (extents[name].end_ns - extents[name].start_ns) / NS for name in names}


def reprocess(
    survey: Survey,
    stations: Sequence[str],
    advance: Callable[[float], None],
    workers: Workers | None = None,
) -> ProcessSummary:
    """``advance`` is told the seconds that each stack covers."""
    workers, provenance = workers or Workers(1), Provenance()
    with (
        ResultsWriter(survey.data_dir) as writer,
        StoreReader(survey.data_dir, tolerant=True) as store,
    ):
        queued, survey = store.stale_spans(), as_stored(survey, store)
        # What a running daemon adds from now on is not ours to retire.
        unclaimed = {name: dict(store.stack_revisions(name)) for name in stations}
        summary = ProcessSummary(damaged=store.damaged)
        for result in workers.map(_work, _jobs(survey, store, stations, workers.count)):
            records = provenance.records(survey, (row.message for row in result.rows))
            writer.write([*records, *result.rows, *result.deferred])
            summary.stacks += len(result.found)
            summary.changed += sum(row.stored is not None for row in result.rows)
            summary.kept += result.kept
            summary.damaged |= result.damaged
            for station, start_ns, end_ns in result.found:
                unclaimed[station].pop(start_ns, None)
                advance((end_ns - start_ns) / NS)
        is_short = shortfall(survey.settings, store)
        left = [Retirement(name, t) for name, starts in unclaimed.items() for t in starts]
        retired = [stack for stack in left if not is_short(stack.start_ns)]
        summary.retired = len(retired)
        summary.kept += len(left) - len(retired)
        done = {*stations, *([None] if set(stations) >= _with_samples(survey, store) else [])}
        dequeued = (
            Dequeue(n) for n, s in queued.items() if s.station in done and s.work == "samples"
        )
        writer.write([*retired, *dequeued])
    return summary


def _with_samples(survey: Survey, store: StoreReader) -> set[str]:
    return survey.settings.by_name.keys() & store.extents().keys()


def _jobs(
    survey: Survey, store: StoreReader, stations: Sequence[str], workers: int
) -> Iterator[_Job]:
    """Groups of stations, over spans that together cover all time."""
    settings = survey.settings
    length_ns = max(_JOB_STACKS * settings.stack_ns, _JOB_REACHES * reach_ns(settings)[0])
    cuts: dict[str, set[int]] = {name: set() for name in stations}
    for file in store.raw_files():
        for name, extent in file.extents().items():
            numbers = range(extent.start_ns // length_ns, extent.end_ns // length_ns + 1)
            cuts.get(name, set()).update(numbers[:_MOST_JOBS_IN_A_FILE])
    size = min(_STATIONS_AT_ONCE, math.ceil(len(stations) / workers)) or 1
    for first in range(0, len(stations), size):
        group = stations[first : first + size]
        times = sorted({number * length_ns for name in group for number in cuts[name]})
        for span in pairwise([BEFORE_ALL, *times[1:], AFTER_ALL]):
            yield _Job(survey, group, span)


def _work(job: _Job) -> _JobResult:
    with StoreReader(job.survey.data_dir, tolerant=True) as store:
        heads_ns = _live_heads(store)
        work = Recomputation(job.survey, store, job.stations, job.span)
        rows, deferred = [], []
        for row in work.changed():
            # A stack that the daemon has yet to close would be stored, and published, half full.
            station, _, end_ns = span = row.span
            if row.replaces is None and end_ns > heads_ns.get(station, AFTER_ALL):
                deferred.append(StaleSpan(*span))
            else:
                rows.append(row)
        return _JobResult(rows, merged(deferred), work.found, work.kept, store.damaged)


def _live_heads(store: StoreReader) -> dict[str, int]:
    """For each station that a running daemon hears, the time up to which its stacks are closed."""
    saved = store.state(CHECKPOINT) if is_recording(store.data_dir) else None
    if not saved:
        return {}
    position = saved["pipeline"]
    heads_ns = {name: t_ns for name, t_ns in position["heads"] if not position["silent"].get(name)}
    for name, start_ns, _ in position["owed"]:
        heads_ns[name] = min(start_ns, heads_ns.get(name, start_ns))
    return heads_ns
