"""Bring the stored stacks up to date with the stored samples: the work of ``csemrt process``."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from csemrt._core.settings import Settings
from csemrt._core.utc import AFTER_ALL, BEFORE_ALL, NS
from csemrt._engine.engine import reach_ns
from csemrt._processing.workers import Workers
from csemrt._store.database import naming
from csemrt._store.reader import StoreReader
from csemrt._store.results import FILE_NAME, ResultsWriter, Retirement, StackRow
from csemrt._store.revisions import is_poorer, revised
from csemrt._survey.keys import SurveyFile
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message, stack_to_message
from csemrt_daemon._mt.ranges import with_ranges
from csemrt_daemon._provenance import Provenance
from csemrt_daemon._reprocess import shortfall, stacks_under

_STATIONS_AT_ONCE = 16
_JOB_STACKS = 60
_JOB_REACHES = 12  # so that little is read twice, where two jobs meet
_MOST_JOBS_IN_A_FILE = 5000  # one wrongly dated block can make a file span a century


@dataclass(slots=True)
class ProcessSummary:
    """``kept`` stacks stay as they were, because their samples are not all in the store."""

    stacks: int = 0
    changed: int = 0
    retired: int = 0
    kept: int = 0
    damaged: dict[Path, str] = field(default_factory=dict)


class _Job(NamedTuple):
    """It goes to another process, so its ``settings`` lack the ranges, which hold a store open."""

    data_dir: Path
    survey: SurveyFile
    settings: Settings
    stations: Sequence[str]
    start_ns: int
    end_ns: int


@dataclass(slots=True)
class _Outcome:
    """``found`` has the station, start and end of every stack; ``news`` those that changed."""

    damaged: dict[Path, str]
    found: list[tuple[str, int, int]] = field(default_factory=list)
    news: list[Message] = field(default_factory=list)
    kept: int = 0


def reprocess(
    survey: Survey,
    stations: Sequence[str],
    advance: Callable[[float], None],
    workers: Workers | None = None,
) -> ProcessSummary:
    """``advance`` is told the seconds that each stack covers."""
    workers = workers or Workers(1)
    with (
        naming(survey.data_dir / FILE_NAME),
        closing(ResultsWriter(survey.data_dir)) as writer,
        StoreReader(survey.data_dir, tolerant=True) as store,
    ):
        settings, provenance = (
            survey.waveforms.stored_settings(survey.settings, store),
            Provenance(),
        )
        tally = ProcessSummary(damaged=store.damaged)
        # What a running daemon adds from now on is not ours to retire.
        unclaimed = {name: store.stack_starts(name) for name in stations}
        for outcome in workers.map(_work, _jobs(survey, settings, store, stations, workers.count)):
            records = provenance.records(survey, settings, outcome.news)
            writer.write([*records, *map(StackRow, outcome.news)])
            tally.stacks += len(outcome.found)
            tally.changed += len(outcome.news)
            tally.kept += outcome.kept
            tally.damaged |= outcome.damaged
            for station, start_ns, end_ns in outcome.found:
                unclaimed[station].discard(start_ns)
                advance((end_ns - start_ns) / NS)
        is_short = shortfall(settings, store)
        left = [Retirement(name, t) for name, starts in unclaimed.items() for t in sorted(starts)]
        retired = [stack for stack in left if not is_short(stack.start_ns)]
        writer.write(retired)
        tally.retired = len(retired)
        tally.kept += len(left) - len(retired)
    return tally


def _jobs(
    survey: Survey, settings: Settings, store: StoreReader, stations: Sequence[str], workers: int
) -> Iterator[_Job]:
    """Groups of stations, over spans that together cover all time."""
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
            yield _Job(survey.data_dir, survey.file, settings, group, *span)


def _work(job: _Job) -> _Outcome:
    with StoreReader(job.data_dir, tolerant=True) as store:
        settings = with_ranges(job.settings, job.survey, store)
        stacks = list(
            stacks_under(job.survey, settings, store, job.stations, job.start_ns, job.end_ns)
        )
        outcome = _Outcome(store.damaged)
        short = cache(lambda: shortfall(job.settings, store))
        for stack in stacks:
            message = stack_to_message(stack)
            old = store.stack_message(stack.station, stack.start_ns)
            outcome.found.append((stack.station, stack.start_ns, stack.end_ns))
            if old and is_poorer(message, old) and short()(stack.start_ns):
                outcome.kept += 1
            elif news := revised(message, old):
                outcome.news.append(news)
    return outcome
